"""How to train, as plain data. Importing this loads neither torch nor Lightning."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from rrisk.core.checks import choice, count, number

if TYPE_CHECKING:
    from torch import nn, optim

NetworkFactory: TypeAlias = Callable[[int, int], "nn.Module"]
OptimizerFactory: TypeAlias = Callable[..., "optim.Optimizer"]
SchedulerFactory: TypeAlias = Callable[..., "optim.lr_scheduler.LRScheduler"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings that every learned solver has. A family's subclass adds its own, and calls this `__post_init__`.

    `batch_size` is the global batch, shared out over the devices. A fit stops early once its relative gap is at most
    `target_gap`, and all fits of a run share `max_seconds`.
    """

    steps: int
    batch_size: int
    learning_rate: float
    target_gap: float | None = None
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size"):
            object.__setattr__(self, name, count(f"solver.{name}", getattr(self, name)))
        for name in ("learning_rate", "target_gap", "max_seconds"):
            if name == "learning_rate" or getattr(self, name) is not None:
                object.__setattr__(self, name, number(f"solver.{name}", getattr(self, name), above=0))


@dataclass(frozen=True, kw_only=True)
class Runtime:
    """Where a run trains and who watches it. `parts` holds the user's `network`, `optimizer` and `scheduler`."""

    seed: int = 0
    trainer: Any = field(default_factory=dict)  # A Trainer, or arguments for one.
    parts: Mapping[str, Any] = field(default_factory=dict)
    progress: bool = False
    checkpoints: Path | None = None
    checkpoint_seconds: float = 5.0
    keeps_sigterm: bool = False  # Whether the process's own handler of SIGTERM stays, in place of Lightning's.
    on_history: Callable[[list[dict[str, Any]]], None] | None = None


AnySettings = TypeVar("AnySettings", bound=Settings)


def chosen_settings(presets: Mapping[str, AnySettings], solver: str, overrides: Mapping[str, Any]) -> AnySettings:
    """The solver's preset with the user's settings in place of its own."""
    preset = presets[choice("solver", solver, presets)]
    known = [entry.name for entry in fields(preset)]
    for name in overrides:
        choice("A solver setting", name, known)
    return replace(preset, **overrides)
