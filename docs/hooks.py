"""What `mkdocs build` adds to the pages: the README as the front page, and the API reference."""

import os
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
OUTSIDE_PAGES = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}


def public_names():
    """By module, from the table in python.md, which the tests hold against the package."""
    table = (DOCS / "python.md").read_text(encoding="utf-8").partition("## Public names")[2]
    rows = [line.split("`")[1::2] for line in table.splitlines() if line.startswith("| `")]
    return {module: names for module, *names in rows}


def on_config(config):
    config.nav.append({"API reference": [{module: f"api/{module}.md"} for module in public_names()]})


def on_files(files, config):
    for source, name in OUTSIDE_PAGES.items():
        files.append(File.generated(config, name, content=source.read_text(encoding="utf-8")))
    for module, names in public_names().items():
        entries = [f"::: {module}.{name}" for name in names]
        files.append(File.generated(config, f"api/{module}.md", content="\n\n".join([f"# `{module}`", *entries])))


def on_page_markdown(markdown, page, config, files):
    """The pages link as they do in the repository. A link to its code or configs becomes plain text."""
    folder = ROOT if page.file.src_uri in OUTSIDE_PAGES.values() else DOCS

    def moved(link):
        text, target, anchor = link.groups(default="")
        file = (folder / target).resolve()
        name = OUTSIDE_PAGES.get(file, Path(os.path.relpath(file, DOCS)).as_posix())
        if file.exists() and (name.startswith("..") or file.is_dir() or name.startswith("example_")):
            return text
        return f"[{text}]({name}{anchor})"

    return re.sub(r"\[([^\]]+)\]\((?!http|#)([^)#\s]+)(#[^)]*)?\)", moved, markdown)


class FencedDoctests(griffe.Extension):
    """Markdown would read `>>>` as a quotation."""

    def on_instance(self, *, obj, **context):
        if obj.docstring is not None and not re.search(r"^Examples:", obj.docstring.value, re.M):
            obj.docstring.value = re.sub(r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value, flags=re.M)
