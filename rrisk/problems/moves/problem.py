"""What a shift and a martingale problem have in common, and how it is checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias, TypeVar

from torch import Tensor

from rrisk.core.checks import count, number, numbers, require_memory, sides
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.conversions import ReferenceLike, as_reference, typical_scenarios
from rrisk.distributions.markets import Atoms, Reference
from rrisk.functions.base import Loss
from rrisk.functions.budgets import Ball
from rrisk.functions.checked import Region, checked_loss
from rrisk.functions.payoffs import Custom
from rrisk.problems.moves.scenarios import Scenarios, scenarios_of
from rrisk.problems.moves.task import Task

LossLike: TypeAlias = Loss | Callable[[Tensor], Tensor]
Numbers: TypeAlias = float | Sequence[float]
Item = TypeVar("Item")

OWN_COLUMNS = ("point", "source_row", "weight", "payoff", "transform")
MOST_COORDINATES = 1000


@dataclass(frozen=True, eq=False, init=False)
class WassersteinProblem(Problem):
    """The fields that both families have, and what the route asks of them."""

    heading: ClassVar[str]  # The result's title, with a place for the payoff.
    is_timed: ClassVar[bool] = False  # Whether each point reports its seconds.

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
            samples=None if samples is None else count("samples", samples, at_least=256, at_most=2**24),
            _checked={},
        )

    def tasks(self, seed: int) -> Sequence[Task]:
        """One for each asked point, with its scenarios and its rough sizes."""
        raise NotImplementedError

    @property
    def point_count(self) -> int:
        raise NotImplementedError

    @property
    def columns(self) -> Sequence[str]:
        """The names of the coordinates that move."""
        raise NotImplementedError

    @property
    def details(self) -> dict[str, Any]:
        """What the result keeps of the question, for the report."""
        raise NotImplementedError

    def warnings(self, task: Task) -> list[str]:
        """About the question. On prices in the thousands, the default weight makes the band look reassuringly thin."""
        warnings = [*self.reference.warnings, *task.scenarios.warnings]
        size = float(task.scenarios.weights @ abs(task.scenarios.x).mean(1))
        is_default = self.weight == 1 and getattr(self, "norm", "euclidean") == "euclidean"
        if is_default and not isinstance(task.penalty, Ball) and size and not 0.1 <= size <= 10:
            warnings.append(
                f"The penalty's weight of 1 suits prices near 1, and these are near {size:.2g}. Check that the model's "
                "distance is a plausible move, or give a radius in the scenarios' units."
            )
        return warnings

    @property
    def checked_payoffs(self) -> dict[int, Loss]:
        """By the number of coordinates: the payoff of the first so many, with only the structure that describes it."""
        return vars(self)["_checked"]

    def checked_payoff(self, columns: int) -> Loss:
        return self.checked_payoffs[columns]

    def _scenarios(self, seed: int, columns: int, samples: int, copies: int, nonnegative: bool = False) -> Scenarios:
        """By default so many `samples`. They are refused if so many `copies` of their moves would not fit in memory."""
        samples = self.samples or samples
        rows = len(self.reference.values) if isinstance(self.reference, Atoms) else samples
        require_memory(
            8.0 * rows * (columns + 3) * copies,
            f"Moving {rows:,} scenarios of {columns} coordinate(s)",
            "Lower samples, use fewer rows, or give fewer values of h.",
        )
        return scenarios_of(self.reference, self.checked_payoff(columns), samples, seed, columns, nonnegative)

    def _check_columns(self, columns: int, region: Region = "anywhere", reserved: Sequence[str] = OWN_COLUMNS) -> None:
        """The first so many coordinates fit in the exported tables, and suit the payoff."""
        if columns > MOST_COORDINATES:
            raise InputError(f"{columns:,} coordinates are more than the limit of {MOST_COORDINATES:,}. Group them.")
        if len({*self.reference.names[:columns], *reserved}) < columns + len(reserved):
            raise InputError(f"The columns need different names, and none of {', '.join(reserved)}. Rename them.")
        points, weights = typical_scenarios(self.reference)
        payoff = self.payoff.named(self.reference.names[:columns])
        self.checked_payoffs[columns] = checked_loss(payoff, points[:, :columns], weights, region)


def distinct(values: Sequence[Item]) -> tuple[Item, ...]:
    return tuple(dict.fromkeys(values))
