"""File names on the command line, kept as typed.

Hydra's grammar reads a comma as a sweep, `007` as a number and two backslashes as one, and refuses accents and most
brackets. A name is therefore quoted before Hydra sees it.
"""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from rrisk.core.errors import InputError

_WINDOWS_PATH = re.compile(r"\\\\[^\\]|[A-Za-z]:\\(?!\\)")
_HYDRA_ESCAPE = re.compile(r"\\[\\,\s=:()\[\]{}]")
# An unquoted `file: NAME` in a dict. The name runs to the next key, or to the closing brace.
_FILE_ENTRY = re.compile(r"""([{,]\s*\w*file\s*:\s*)(?![\s'"])([^{}]+?)(?=\s*(?:,\s*\w+\s*:(?!\\)|\}))""")


def with_paths_quoted(key: str, value: str, sweeping: bool) -> str:
    """The value of an override, such that Hydra reads each path in it as typed.

    `output` and keys that end in `file` always hold a path. Any other key does if its value names a file.
    In a sweep, a comma parts two files unless it belongs to the name of one that exists.
    """
    read = parsed(f"key={value}")
    is_output = key == "output"
    holds_path = is_output or key.endswith("file")
    files = None if is_output or value == "null" else _existing_files(value.split(","))
    if files is not None and (holds_path or _is_misread(files, read)):
        if len(files) > 1 and not sweeping:
            raise InputError(f"{key} names {len(files)} files, and takes one. To run each of them, add -m.")
        return ",".join(map(_spelled, files))
    if value.startswith(("[", "{")):
        nested = _FILE_ENTRY.sub(lambda entry: entry[1] + with_paths_quoted("file", entry[2], False), value)
        if not holds_path or parsed(f"key={nested}") is not None:
            return nested
    if not (holds_path or _WINDOWS_PATH.match(value)) or _is_hydra_syntax(value, read):
        return value
    names = [name.strip() for name in value.split(",")] if sweeping and not is_output else [value]
    return ",".join(map(_spelled, names))


def parsed(override: str) -> Override | None:
    """What Hydra makes of an override, or None if its grammar refuses it."""
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException:
        return None


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _spelled(name: str) -> str:
    read = parsed(f"key={name}")
    return name if read is not None and read.value() == name else quoted(name)


def _is_misread(files: list[str], read: Override | None) -> bool:
    """Whether Hydra would lose these names. Numbers stay numbers, even beside a sweep's folders named 0 and 1."""
    if read is None:
        return True
    values = getattr(read.value(), "list", [read.value()])
    return any(isinstance(value, str) for value in values) and values != files


def _is_hydra_syntax(value: str, read: Override | None) -> bool:
    """Whether the user wrote for Hydra's grammar: null, quotes, escapes, an interpolation or a sweep's function."""
    if read is None:
        return False
    if value.lower() in ("", "null", "???") or "${" in value or re.search(r"""(^|,)\s*['"]|^\w+\(.*\)$""", value):
        return True
    if _WINDOWS_PATH.match(value):
        return isinstance(read.value(), str) and _exists(str(read.value()))
    return _HYDRA_ESCAPE.search(value) is not None


def _existing_files(pieces: list[str]) -> list[str] | None:
    """The pieces between commas, joined again into names that all exist. Longer names are tried first."""
    if not pieces:
        return []
    for end in range(len(pieces), 0, -1):
        name = ",".join(pieces[:end])
        found = next(filter(_exists, (name, name.strip())), None)
        if found is not None and (rest := _existing_files(pieces[end:])) is not None:
            return [found, *rest]
    return None


def _exists(name: str) -> bool:
    return os.path.exists(os.path.expanduser(name))
