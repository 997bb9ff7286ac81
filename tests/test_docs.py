"""Each page's ```python blocks and the `rrisk` commands in its ```sh blocks run, in order, in an empty folder."""

import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import pytest

import rrisk

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
        if language == "python":
            if not re.match(r"#.*\.py\b", block):  # Such a block shows a file.
                yield block
        else:
            lines = block.replace("\\\n", " ").splitlines()
            yield from (shlex.split(line, comments=True)[1:] for line in lines if line.split()[:1] == ["rrisk"])


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(True for _ in examples(page))], ids=lambda page: page.name
)
def test_examples_run(page, cli):
    shutil.copytree(ROOT / "docs/example_desk", "docs/example_desk")
    names = {"__name__": "example"}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), names)
        else:
            done = cli(*example)
            assert done.stdout and "could not be drawn" not in done.stderr, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_built_in_experiment_is_listed_and_builds(cli):
    from experiments.measure import config_of
    from rrisk.cli.config import plain
    from rrisk.cli.job_config import build_problem, check_config

    lines = cli("list").stdout.splitlines()
    assert len(lines) == len(list((ROOT / "conf/experiment").rglob("[!_]*.yaml")))
    for line in lines:
        name, about = line.split(maxsplit=1)
        config = config_of(f"experiment={name}")
        check_config(plain(config))
        assert about and build_problem(config).family


def test_the_documented_names_are_the_public_ones():
    table = (ROOT / "docs/python.md").read_text(encoding="utf-8").partition("## Public names")[2]
    listed = {row[0]: row[1:] for line in table.splitlines() if line[:3] == "| `" and (row := line.split("`")[1::2])}
    assert sorted(listed["rrisk"]) == sorted(rrisk.__all__)
    for module, names in listed.items():
        assert all(callable(getattr(import_module(module), name)) for name in names)
    assert sorted(listed["rrisk.modules"]) == sorted(import_module("rrisk.modules").__all__)
    # The API reference leaves out a name with no docstring. A dataclass without one shows its signature instead.
    texts = {
        (module, name): getattr(import_module(module), name).__doc__ for module in listed for name in listed[module]
    }
    assert [key for key, text in texts.items() if not text or text.startswith(f"{key[1]}(")] == []
