"""Refuse the slips that a config would let through, and that would change a run without a word."""

from collections.abc import Mapping
from typing import Any

import yaml

from rrisk.cli.config_folders import BUILT_IN
from rrisk.core.checks import choice, count, switch
from rrisk.core.errors import InputError


def check_config(config: Mapping[str, Any]) -> None:
    _check_section("data", config["data"], _defaults("config.yaml")["data"])
    if (own := BUILT_IN / f"problem/{config['problem']['name']}.yaml").is_file():
        known = _defaults(str(own))["problem"]
        _check_section("problem", config["problem"], known)
        if stray := sorted(config.keys() & known.keys() - _defaults(str(own)).keys() - {"reference"}):
            raise InputError(f"{stray[0]} is a setting of the problem. Write problem.{stray[0]}=VALUE.")
    count("seed", config["seed"], at_least=0)
    for name in ("overwrite", "progress", "compare_exact"):
        switch(name, config[name])
    switch("logger.upload_data", config["logger"].get("upload_data", False))
    for name in ("columns", "weights", "scenario", "scenarios", "risk", "rates", "values"):
        if config["data"].get(name) is not None and config["data"]["file"] is None:
            raise InputError(f"data.{name} chooses from a file, and there is none. Add data.file=FILE, or drop it.")


def _check_section(name: str, given: Any, defaults: Mapping[str, Any]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{name} is a group of settings. Write {name}.{next(iter(defaults))}=VALUE, and so on.")
    for key, value in given.items():
        default = defaults[choice(f"A key of {name}", key, defaults)]
        if isinstance(default, Mapping) and default:
            _check_section(f"{name}.{key}", value, default)


def _defaults(file: str) -> dict[str, Any]:
    return yaml.safe_load((BUILT_IN / file).read_text(encoding="utf-8"))
