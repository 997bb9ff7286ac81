"""`rrisk list`: each experiment with the first comment of its file."""

from rrisk.cli.config_folders import BUILT_IN, take_user_folder
from rrisk.core.errors import InputError


def command(arguments: list[str]) -> None:
    rest, user_folder = take_user_folder(arguments)
    if rest:
        raise InputError(f"rrisk list takes only --config-dir DIR, not {' '.join(rest)}.")
    found = {}
    for root in (folder / "experiment" for folder in (BUILT_IN, user_folder) if folder is not None):
        for file in sorted(root.rglob("[!_]*.yaml")):
            lines = file.read_text(encoding="utf-8").splitlines()
            comments = (line.lstrip("# ") for line in lines if line.startswith("#") and "@package" not in line)
            found[file.relative_to(root).with_suffix("").as_posix()] = next(comments, "")
    width = max(map(len, found))
    print(*(f"{name:<{width}}  {about}" for name, about in found.items()), sep="\n")
