"""The words of a command line, made ready for Hydra, and Hydra's complaints made ready for a person."""

import os
import re
import secrets
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from rrisk.cli.paths import parsed, quoted, with_paths_quoted
from rrisk.core.errors import InputError

DEFAULT_EXPERIMENT = "aggregation/bank"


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
