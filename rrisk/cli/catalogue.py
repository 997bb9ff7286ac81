"""`rrisk list`: each experiment with the first comment of its file."""

from pathlib import Path

from rrisk.cli.config_folders import BUILT_IN, installed_families, take_user_folder
from rrisk.core.errors import InputError


def command(arguments: list[str]) -> None:
    rest, user_folder = take_user_folder(arguments)
    if rest:
        raise InputError(f"rrisk list takes only --config-dir DIR, not {' '.join(rest)}.")
    folders = [BUILT_IN, *installed_families().values()]
    if user_folder is not None:
        folders.append(user_folder)
    found = {}
    for folder in folders:
        for file in sorted((folder / "experiment").rglob("[!_]*.yaml")):
            name = file.relative_to(folder / "experiment").with_suffix("").as_posix()
            found[name] = _first_comment(file)
    width = max(map(len, found))
    for name, about in found.items():
        print(f"{name:<{width}}  {about}")


def _first_comment(file: Path) -> str:
    for line in file.read_text(encoding="utf-8").splitlines():
        if line.startswith("#") and "@package" not in line:
            return line.lstrip("# ")
    return ""
