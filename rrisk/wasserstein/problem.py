"""What a shift and a martingale problem have in common, and how it is checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from torch import Tensor

from rrisk.core.checks import count, number, numbers, require_memory, sides
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.conversions import ReferenceLike, as_reference, typical_scenarios
from rrisk.distributions.markets import Atoms, Reference
from rrisk.functions.base import Loss
from rrisk.functions.checked import Region, checked_loss
from rrisk.functions.payoffs import Custom
from rrisk.wasserstein.scenarios import Scenarios, scenarios_of

LossLike: TypeAlias = Loss | Callable[[Tensor], Tensor]
Numbers: TypeAlias = float | Sequence[float]
Item = TypeVar("Item")

OWN_COLUMNS = ("point", "source_row", "weight", "payoff", "transform")
MOST_COORDINATES = 1000
MOST_SAMPLES = 2**24


@dataclass(frozen=True, eq=False, init=False)
class WassersteinProblem(Problem):
    """The fields that both families have."""

    payoff: Loss
    reference: Reference
    h: tuple[float, ...]
    order: float
    weight: float
    power: float | None
    side: str
    samples: int | None

    def __init__(
        self,
        payoff: LossLike,
        reference: ReferenceLike,
        h: Numbers,
        weight: float,
        power: float | None,
        side: str,
        samples: int | None,
    ) -> None:
        sides(side)
        self._set(
            payoff=payoff if isinstance(payoff, Loss) else Custom(payoff),
            reference=as_reference(reference),
            h=distinct(numbers("h", h, at_least=0)),
            weight=number("weight", weight, above=0),
            power=None if power is None else number("power", power, at_least=1),
            side=side,
            samples=None if samples is None else count("samples", samples, at_least=256, at_most=MOST_SAMPLES),
            _checked={},
        )

    def checked_payoff(self, columns: int) -> Loss:
        """The payoff of the first so many coordinates, with only the structure that describes it."""
        return vars(self)["_checked"][columns]

    def _check_columns(self, columns: int, region: Region = "anywhere", reserved: Sequence[str] = OWN_COLUMNS) -> None:
        """The first so many coordinates fit in the exported tables, and suit the payoff."""
        if columns > MOST_COORDINATES:
            raise InputError(f"{columns:,} coordinates are more than the limit of {MOST_COORDINATES:,}. Group them.")
        if len({*self.reference.names[:columns], *reserved}) < columns + len(reserved):
            raise InputError(f"The columns need different names, and none of {', '.join(reserved)}. Rename them.")
        points, weights = typical_scenarios(self.reference)
        vars(self)["_checked"][columns] = checked_loss(self.payoff, points[:, :columns], weights, region)


def distinct(values: Sequence[Item]) -> tuple[Item, ...]:
    return tuple(dict.fromkeys(values))


def affordable_scenarios(
    problem: WassersteinProblem, seed: int, columns: int, usual_samples: int, copies: int, nonnegative: bool = False
) -> Scenarios:
    """The problem's scenarios, unless so many `copies` of their moves would not fit in memory."""
    samples = problem.samples or usual_samples
    rows = len(problem.reference.values) if isinstance(problem.reference, Atoms) else samples
    require_memory(
        8.0 * rows * (columns + 3) * copies,
        f"Moving {rows:,} scenarios of {columns} coordinate(s)",
        "Lower samples, use fewer rows, or give fewer values of h.",
    )
    return scenarios_of(problem.reference, problem.checked_payoff(columns), samples, seed, columns, nonnegative)
