"""What a shift and a martingale problem have in common, and how it is checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from rrisk.core.checks import count, number, numbers, require_memory, sides
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.markets import Atoms, Reference, as_reference
from rrisk.functions.payoffs import Payoff, as_payoff
from rrisk.wasserstein.scenarios import Scenarios, scenarios_of

if TYPE_CHECKING:
    from torch import Tensor

PayoffLike: TypeAlias = "Payoff | Callable[[Tensor], Tensor]"
Numbers: TypeAlias = float | Sequence[float]

OWN_COLUMNS = ("point", "source_row", "weight", "payoff", "transform")
MOST_COORDINATES = 1000
MOST_SAMPLES = 2**24


class WassersteinProblem(Problem):
    """The fields that both families have, as they are once checked."""

    payoff: Any
    reference: Any
    h: Any
    order: float
    weight: float
    power: float | None
    radius: Any
    side: str
    samples: int | None

    def _check_shared_fields(self) -> None:
        self._set(
            payoff=as_payoff(self.payoff),
            reference=as_reference(self.reference),
            h=distinct(numbers("h", self.h, at_least=0)),
            weight=number("weight", self.weight, above=0),
        )
        sides(self.side)
        if self.power is not None:
            self._set(power=number("power", self.power, at_least=1))
        if self.samples is not None:
            self._set(samples=count("samples", self.samples, at_least=256, at_most=MOST_SAMPLES))

    def _check_columns(self, columns: int, reserved: Sequence[str] = OWN_COLUMNS) -> None:
        """The first so many coordinates suit the payoff, and fit in the exported tables."""
        self.payoff.check_dimension(columns)
        if columns > MOST_COORDINATES:
            raise InputError(f"{columns:,} coordinates are more than the limit of {MOST_COORDINATES:,}. Group them.")
        if len({*self.reference.names[:columns], *reserved}) < columns + len(reserved):
            raise InputError(f"The columns need different names, and none of {', '.join(reserved)}. Rename them.")


def distinct(values: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(values))


def affordable_scenarios(
    problem: WassersteinProblem, seed: int, columns: int, usual_samples: int, copies: int, nonnegative: bool = False
) -> Scenarios:
    """The problem's scenarios, unless so many `copies` of their moves would not fit in memory."""
    reference: Reference = problem.reference
    samples = problem.samples or usual_samples
    rows = len(reference.values) if isinstance(reference, Atoms) else samples
    require_memory(
        8.0 * rows * (columns + 3) * copies,
        f"Moving {rows:,} scenarios of {columns} coordinate(s)",
        "Lower samples, use fewer rows, or give fewer values of h.",
    )
    return scenarios_of(reference, problem.payoff, samples, seed, columns, nonnegative)
