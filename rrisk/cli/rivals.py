"""Rival models from `problem.rivals`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from rrisk.cli.config import as_config, plain, read_sample
from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.distributions.sample import Sample

Model = Callable[[Any], tuple[str, Any] | None]


def build_rivals(config: DictConfig, model: Model = lambda entry: None) -> dict[str, Any] | None:
    """By name, or None if the key is null. `model` gives the name and the rival for an entry that is not a file."""
    entries = plain(config.problem.get("rivals"))
    if entries is None:
        return None
    if entries is False:
        return {}
    rivals: dict[str, Any] = {}
    for place, entry in enumerate(entries if isinstance(entries, list) else [entries], 1):
        own_name = entry.pop("name", None) if isinstance(entry, dict) else None
        name, rival = model(entry) or _table(entry, config)
        name = name if own_name is None else str(own_name)
        rivals[f"{name} ({place})" if name in rivals else name] = rival
    return rivals


def _table(entry: Any, config: DictConfig) -> tuple[str, Sample]:
    """It is read with the reference's `data` keys, unless the entry has its own."""
    keys = {"file": entry} if isinstance(entry, str) else entry
    if not isinstance(keys, dict) or keys.get("file") is None:
        raise InputError(f"{entry!r} is not a rival model. Name a file, as in 'problem.rivals=[last_year.csv]'.")
    data = plain(config.data)
    for key in keys:
        choice("A key of a rival table", key, [*data, "name"])
    name = Path(str(keys["file"])).name
    try:
        return name, read_sample(as_config({"data": data | keys, "seed": config.seed, "problem": {"name": name}}))
    except InputError as error:
        remedy = "A rival takes the data keys in its own entry, as in 'problem.rivals=[{file: F, weights: null}]'."
        raise InputError(f"The rival {name} cannot be read. {error} {remedy}") from None
