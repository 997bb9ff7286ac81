"""The words of a command line, made ready for Hydra, and Hydra's complaints made ready for a person."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from rrisk.core.errors import InputError

DEFAULT_EXPERIMENT = "aggregation/bank"


def prepared(overrides: list[str]) -> list[str]:
    """Quote what Hydra's grammar would trip on, and fall back on the main job if nothing else is named."""
    for word in overrides:
        if "=" not in word and not word.startswith("~"):
            hint = f"data.file={word}" if Path(word).is_file() else "KEY=VALUE"
            raise InputError(f"{word!r} is neither a command nor a setting. Write {hint}, or see rrisk --help.")
    named = {key_of(word).partition(".")[0] for word in overrides} & {"experiment"}
    named |= {key_of(word) for word in overrides} & {"problem", "data.file"}
    return [*([] if named else [f"experiment={DEFAULT_EXPERIMENT}"]), *map(_quoted_if_needed, overrides)]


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
        raise InputError(f"Cannot read {error.override!r}. Write KEY=VALUE, a list as [A,B], text in quotes.") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        if unknown := re.match(r"Could not override '(.+?)'", str(error)):
            raise InputError(
                f"This problem has no setting {unknown[1]!r}. {_hint(unknown[1])}Add --cfg job to see its settings."
            ) from None
        cause = f" ({error.__cause__})" if error.__cause__ else ""
        raise InputError(" ".join(f"The configuration cannot be used: {error}{cause}".split())) from None


def _hint(key: str) -> str:
    if key.startswith(("marginals.", "marginal.", "trainer.")):
        return "Put + before a new key, and ~ before one to remove. "
    return "" if "." in key else f"Did you mean problem.{key} or data.{key}? "


def _quoted_if_needed(override: str) -> str:
    """File and column names may hold accents, brackets and other marks that the grammar reserves."""
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        key, _, value = override.partition("=")
        if key.lstrip("+") == "data.columns" and value.startswith("[") and value.endswith("]"):
            return f"{key}=[{','.join(_quoted(name.strip()) for name in value[1:-1].split(','))}]"
        if key.lstrip("+") == "output" or key.lstrip("+").startswith("data.") or key.endswith("file"):
            return f"{key}={_quoted(value)}"
    return override


def _quoted(text: str) -> str:
    return QuotedString(text.strip("'\""), Quote.single).with_quotes()
