"""The words of a command line, made ready for Hydra, and Hydra's complaints made ready for a person.

Hydra's grammar reads a comma as a sweep, `007` as a number and two backslashes as one, and refuses accents and most
brackets. The name of a file or a column is therefore quoted before Hydra sees it.
"""

import os
import re
import secrets
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from rrisk.core.errors import InputError

DEFAULT_EXPERIMENT = "aggregation/bank"
_WINDOWS_PATH = re.compile(r"\\\\[^\\]|[A-Za-z]:\\(?!\\)")
_HYDRA_ESCAPE = re.compile(r"\\[\\,\s=:()\[\]{}]")
# An unquoted `file: NAME` in a dict. The name runs to the next key, or to the closing brace.
_FILE_ENTRY = re.compile(r"""([{,]\s*\w*file\s*:\s*)(?![\s'"])([^{}]+?)(?=\s*(?:,\s*\w+\s*:(?!\\)|\}))""")


def prepared(overrides: list[str], sweeping: bool = False) -> list[str]:
    """Quote what Hydra's grammar would trip on, and fall back on the main job if nothing else is named."""
    for word in overrides:
        if "=" not in word and not word.startswith("~"):
            hint = shlex.quote(f"data.file={word}") if os.path.isfile(word) else "KEY=VALUE"
            raise InputError(f"{word!r} is neither a command nor a setting. Write {hint}, or see rrisk --help.")
    words = [_as_typed(word, sweeping) for word in overrides]
    names_a_job = any(
        key in ("problem", "data.file") or key.partition(".")[0] == "experiment" for key in map(key_of, words)
    )
    return words if names_a_job else [f"experiment={DEFAULT_EXPERIMENT}", *words]


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def fresh_output() -> str:
    return f"outputs/{datetime.now():%Y-%m-%d_%H-%M-%S}_{secrets.token_hex(2)}"


@contextmanager
def plain_config_errors() -> Iterator[None]:
    try:
        yield
    except MissingConfigException as error:
        options = f" Choose from: {', '.join(error.options)}." if error.options else " See rrisk list."
        raise InputError(f"There is no config {error.missing_cfg_file!r}.{options}") from None
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} has no default. Add {error.full_key}=VALUE.") from None
    except OverrideParseException as error:
        remedy = """Write KEY=VALUE, a list as 'KEY=[A,B]', and text as "KEY='TEXT'"."""
        raise InputError(f"Cannot read {error.override!r}. {remedy}") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        if unknown := re.match(r"Could not override '(.+?)'", str(error)):
            raise InputError(
                f"This problem has no setting {unknown[1]!r}. {_hint(unknown[1])}Add --cfg job to see its settings."
            ) from None
        cause = f" ({error.__cause__})" if error.__cause__ else ""
        raise InputError(" ".join(f"The configuration cannot be used: {error}{cause}".split())) from None


def _hint(key: str) -> str:
    if key.startswith(("marginals.", "marginal.", "trainer.")):
        return "Add a new key with +KEY=VALUE, and remove one with '~KEY'. "
    return "" if "." in key else f"Did you mean problem.{key} or data.{key}? "


def _as_typed(override: str, sweeping: bool) -> str:
    """File and column names may hold accents, brackets and other marks that the grammar reserves."""
    prefix, sign, value = override.partition("=")
    key = key_of(override)
    if not sign:
        return override
    value = with_paths_quoted(key, value, sweeping)
    if key.startswith("data.") and parsed(f"{prefix}={value}") is None:
        if key == "data.columns" and value.startswith("[") and value.endswith("]"):
            names = [quoted(name.strip().strip("'\"")) for name in value[1:-1].split(",")]
            value = f"[{','.join(names)}]"
        else:
            value = quoted(value.strip("'\""))
    return f"{prefix}={value}"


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
