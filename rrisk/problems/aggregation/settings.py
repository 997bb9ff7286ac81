"""The settings of aggregation's learned solvers."""

from dataclasses import dataclass, fields

from rrisk.core.checks import choice, count, number
from rrisk.training.settings import Settings


@dataclass(frozen=True, kw_only=True)
class DualSettings(Settings):
    """`method` is "transform" (take the supremum over y) or "penalised" (the paper's relaxation).

    The fields from `penalty` on belong to the penalised dual. With `standardise`, γ, λ and τ are on the scales of the
    loss and the cost; without it, in the problem's own units. The rates decay from step `decay_from`, by default for
    the last quarter.
    """

    method: str
    width: int
    penalty: str = "quadratic"
    sampling: str = "half"
    gamma: float
    gamma_start: float | None = None
    standardise: bool = True
    decay_from: int | None = None
    lambda_start: float = 0.75
    lambda_every: int
    lambda_wait: int
    lambda_rate: float
    tau_every: int
    tau_wait: int
    tau_rate: float

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("solver.method", self.method, ("transform", "penalised"))
        choice("solver.penalty", self.penalty, ("quadratic", "exponential"))
        choice("solver.sampling", self.sampling, ("product", "half", "third"))
        for name, least in {"width": 1, "lambda_every": 1, "tau_every": 1, "lambda_wait": 0, "tau_wait": 0}.items():
            object.__setattr__(self, name, count(f"solver.{name}", getattr(self, name), at_least=least))
        if self.decay_from is not None:
            object.__setattr__(self, "decay_from", count("solver.decay_from", self.decay_from, at_least=0))
        for name in ("gamma", "gamma_start", "lambda_start", "lambda_rate", "tau_rate"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, number(f"solver.{name}", getattr(self, name), above=0))

    def unused(self) -> list[str]:
        """The penalised dual's settings that were changed from both presets, though that dual is not trained."""
        names = [entry.name for entry in fields(self)]
        theirs = names[names.index("penalty") :] if self.method == "transform" else []
        presets = PRESETS.values()
        return [f"solver.{name}" for name in theirs if all(getattr(self, name) != getattr(p, name) for p in presets)]


PRESETS = {
    "neural": DualSettings(
        steps=500,
        batch_size=2048,
        learning_rate=0.01,
        method="transform",
        width=32,
        gamma=300.0,
        lambda_every=10,
        lambda_wait=100,
        lambda_rate=0.05,
        tau_every=10,
        tau_wait=100,
        tau_rate=0.02,
    ),
    "paper": DualSettings(
        steps=20_000,
        batch_size=128,
        learning_rate=1e-4,
        method="penalised",
        width=64,
        gamma=1280.0,
        lambda_every=200,
        lambda_wait=2500,
        lambda_rate=0.1,
        tau_every=1000,
        tau_wait=5000,
        tau_rate=0.1,
    ),
}
