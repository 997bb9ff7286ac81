"""From a job's config to its problem, and to the user's network, optimiser, scheduler and callbacks."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from omegaconf import DictConfig

from rrisk.cli.config import create, plain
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
