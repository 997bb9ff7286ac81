"""The settings of the two learned sharing solvers."""

from dataclasses import dataclass

from rrisk.core.checks import choice, count
from rrisk.training.settings import Settings

ACTIVATIONS = ("relu", "tanh", "linear")


@dataclass(frozen=True, kw_only=True)
class AllocatorSettings(Settings):
    """The shares are linear between at most `knots` losses. A batch has one loss from each of its strata."""

    knots: int
    width: int
    depth: int
    polish_steps: int

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in {"batch_size": 16, "knots": 16, "width": 1, "depth": 1, "polish_steps": 0}.items():
            object.__setattr__(self, name, count(f"solver.{name}", getattr(self, name), at_least=least))


@dataclass(frozen=True, kw_only=True)
class PaperSettings(Settings):
    """`ensemble` sets of networks are trained from different starts, and their allocations averaged."""

    activation: str
    ensemble: int
    width: int
    depth: int

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("solver.activation", self.activation, ACTIVATIONS)
        for name in ("ensemble", "width", "depth"):
            object.__setattr__(self, name, count(f"solver.{name}", getattr(self, name)))


PRESETS = {
    "neural": AllocatorSettings(
        steps=600, batch_size=2048, learning_rate=0.01, knots=384, width=32, depth=2, polish_steps=600
    ),
    # Appendix A of the paper: 300 epochs of 100 batches.
    "paper": PaperSettings(
        steps=30_000, batch_size=1000, learning_rate=1e-6, activation="relu", ensemble=3, width=100, depth=3
    ),
}
