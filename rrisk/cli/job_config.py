"""From a job's whole config, once it is checked, to its problem and the user's network, optimiser and callbacks."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import yaml
from omegaconf import DictConfig

from rrisk.cli.config import create, plain
from rrisk.cli.config_folders import BUILT_IN
from rrisk.core.checks import choice, count, switch
from rrisk.core.errors import InputError
from rrisk.core.families import part, require_family
from rrisk.core.problem import Problem


def build_problem(config: DictConfig) -> Problem:
    """The modules under `imports` are imported first, so that a user's family can register itself."""
    modules = plain(config.get("imports")) or []
    for name in [modules] if isinstance(modules, str) else modules:
        try:
            import_module(name)
        except ImportError as error:
            raise InputError(f"Cannot import {name!r}: {error}. Give its folder with --config-dir.") from None
    require_family(config.problem.name)
    build = part(config.problem.name, "build")
    if build is None:
        raise InputError(f"The family {config.problem.name!r} has no `build`, which the command line needs. Add one.")
    return build(config)


def training_parts(config: Mapping[str, Any]) -> dict[str, Any]:
    return {role: _created(role, config.get(role)) for role in ("network", "optimizer", "scheduler")}


def training_callbacks(config: Mapping[str, Any]) -> list[Any]:
    return [_created(f"callbacks.{name}", node) for name, node in config["callbacks"].items() if node is not None]


def _created(key: str, node: Any) -> Any:
    if node is not None and not (isinstance(node, Mapping) and "_target_" in node):
        raise InputError(f"{key} has no _target_. Choose a config first, such as network=mlp or optimizer=adam.")
    return create(node)


def check_config(config: Mapping[str, Any]) -> None:
    """Refuse the slips that Hydra would let through, and that would change a run without a word."""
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
    for name in ("columns", "weights", "scenario", "scenarios", "risk", "rates", "periods", "values"):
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
