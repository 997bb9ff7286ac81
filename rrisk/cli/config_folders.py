"""Where configs live: the built-in folder, and a user's own. `rrisk list` shows their experiments."""

import hashlib
import os
import re
import sys
from importlib.util import find_spec
from pathlib import Path

from rrisk.core import families
from rrisk.core.atomic import write_text
from rrisk.core.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the configs inside the package, a checkout beside it.
BUILT_IN = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
USER_FOLDER_VARIABLE = "RRISK_CONFIG_DIR"


def take_user_folder(arguments: list[str]) -> tuple[list[str], Path | None]:
    """The arguments without `--config-dir DIR`, and a folder from which Hydra can read that folder's configs.

    An installed family's own folder stands in if none is given.
    """
    rest = []
    folder = os.environ.get(USER_FOLDER_VARIABLE)
    words = iter(arguments)
    for word in words:
        if word in ("--config-dir", "-cd"):
            folder = next(words, "")
        elif word.startswith("--config-dir="):
            folder = word.partition("=")[2]
        else:
            rest.append(word)
    if folder is None:
        folder = _installed_folder(rest)
    if folder is None:
        return rest, None
    path = Path(folder).expanduser().resolve()
    if not folder or not path.is_dir():
        raise InputError(f"--config-dir {folder} is not a folder. Give the one that holds your experiment/ folder.")
    add_user_code(path)
    return rest, _readable(path)


def installed_families() -> dict[str, Path]:
    """The `conf` folder of each installed package with an entry point `FAMILY = "package"` in `rrisk.families`."""
    from importlib.metadata import entry_points

    folders = {}
    for entry in entry_points(group="rrisk.families"):
        top, *inner = entry.module.split(".")
        package = find_spec(top)  # Finding a top-level package runs none of its code.
        for place in getattr(package, "submodule_search_locations", None) or ():
            if Path(place, *inner, "conf").is_dir():
                folders[entry.name] = Path(place, *inner, "conf")
    return folders


def _installed_folder(arguments: list[str]) -> str | None:
    """The configs of the installed family that `problem=NAME` or `experiment=NAME/...` asks for."""
    for word in arguments:
        asked = re.match(r"(?:problem|experiment)=([\w-]+)", word)
        if asked and asked[1] not in families.BUILT_IN and (folder := installed_families().get(asked[1])):
            return str(folder)
    return None


def add_user_code(folder: Path) -> None:
    """Let configs name the Python modules in `folder`, here and in every process that this one starts."""
    os.environ[USER_FOLDER_VARIABLE] = str(folder)
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _readable(folder: Path) -> Path:
    from rrisk.tables.files import read_text

    texts = {}
    for file in sorted(folder.glob("*/**/*.yaml")):
        name = file.relative_to(folder)
        if not (BUILT_IN / name.parts[0]).is_dir():
            continue
        if (BUILT_IN / name).exists():
            raise InputError(f"{file} has the name of a built-in config, and would be ignored. Rename it.")
        texts[name] = read_text(file).replace("\r\n", "\n")
    if all((folder / name).read_bytes().replace(b"\r\n", b"\n") == text.encode() for name, text in texts.items()):
        return folder
    # Hydra reads plain UTF-8 only, and a byte-order mark hides the "# @package" line from it. The copy sits in the
    # working folder, where a cluster's other nodes see it too.
    copy = Path("outputs/.configs", hashlib.sha256(repr(texts).encode()).hexdigest()[:12]).resolve()
    for name, text in texts.items():
        write_text(copy / name, text)
    return copy


def list_experiments(arguments: list[str]) -> None:
    """`rrisk list`: each experiment with the first comment of its file."""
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
