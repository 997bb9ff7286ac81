"""Risk aggregation: known marginals, and dependence within a transport distance of a reference."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np

from rrisk.core.checks import choice, confidence_level, numbers, sides
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.joint import Joint, require_finite_means
from rrisk.distributions.sample import as_sample
from rrisk.functions.budgets import Penalty, Radius
from rrisk.functions.costs import L1, Cost
from rrisk.functions.losses import Custom, Loss, Sum

DEFAULT_RADIUS = 0.1


@dataclass(frozen=True, eq=False)
class Aggregation(Problem):
    """The extreme ES or mean of `loss` over all laws with the reference's marginals, within `radius` of it.

    `reference` is a Joint, a Sample, a DataFrame or an array (scenarios, risks). The distance is the smallest mean
    `cost` of moving the reference to the other law. A `penalty` on that distance may replace the radius; both take a
    list, which gives a curve. `blocks` lists groups of risks, by name or position, whose joint law is known too.
    `measure` is "es" at `level`, or "mean". `side` is "worst", "best" or "both".

    Source: Eckstein, Kupper and Pohl, Robust risk aggregation with neural networks (2020).
    """

    family: ClassVar[str] = "aggregation"

    reference: Any
    _: KW_ONLY
    level: float = 0.95
    radius: Any = None
    side: str = "worst"
    measure: str = "es"
    loss: Any = field(default_factory=Sum)
    cost: Cost = field(default_factory=L1)
    penalty: Any = None
    blocks: Any = None

    def __post_init__(self) -> None:
        self._set(measure=str(self.measure).lower())
        if self.measure == "var":
            raise InputError(
                "VaR is not offered with a radius: it is not concave in the law, so the dual bounds nothing. Use "
                "measure=es, which bounds VaR from above, or problem=marginals_only for VaR under any dependence."
            )
        choice("measure", self.measure, ("es", "mean"))
        sides(self.side)
        self._set(level=confidence_level(self.level))
        self._set_budget()
        reference = self.reference if isinstance(self.reference, Joint) else as_sample(self.reference)
        if isinstance(reference, Joint):
            require_finite_means(reference.marginals)
        loss = self.loss if isinstance(self.loss, Loss) else Custom(self.loss)
        loss.fitted(np.zeros(reference.dimension))
        if not isinstance(self.cost, Cost):
            raise InputError(f"{self.cost!r} is not a cost. Use one from rrisk.functions.costs, such as L1().")
        self.cost.given_weights(reference.names)
        self._set(reference=reference, loss=loss, blocks=_partition(self.blocks, reference.names))

    @property
    def budgets(self) -> tuple[Radius | Penalty, ...]:
        return self.penalty or tuple(map(Radius, self.radius))

    def _set_budget(self) -> None:
        if self.penalty is None:
            radius = DEFAULT_RADIUS if self.radius is None else self.radius
            self._set(radius=numbers("radius", radius, at_least=0, infinite=True))
            return
        if self.radius is not None:
            raise InputError("Both a radius and a penalty are given. Keep one: problem.radius=null drops the radius.")
        penalties = tuple(self.penalty) if isinstance(self.penalty, Sequence) else (self.penalty,)
        if not penalties or not all(isinstance(penalty, Penalty) for penalty in penalties):
            raise InputError("Give the penalty as rrisk.functions.budgets.Penalty(power, scale), or a list of them.")
        self._set(penalty=penalties)


def _partition(blocks: Any, names: tuple[str, ...]) -> tuple[tuple[int, ...], ...]:
    """All blocks by position: the given ones, and each other risk alone."""
    given = [] if blocks is None else blocks
    if not isinstance(given, list | tuple) or not all(isinstance(block, list | tuple) and block for block in given):
        raise InputError(f"Give blocks as a list of lists of risks, such as [[{', '.join(names[:2])}]].")

    def position(risk: Any) -> int:
        if isinstance(risk, int) and 0 <= risk < len(names):
            return risk
        return names.index(choice("A risk in a block", str(risk), names))

    found = [tuple(sorted(map(position, block))) for block in given]
    used = [column for block in found for column in block]
    if twice := [names[column] for column in used if used.count(column) > 1]:
        raise InputError(f"{twice[0]!r} is in two blocks. Merge them, or keep it in one.")
    return tuple(sorted([*found, *((column,) for column in range(len(names)) if column not in used)]))
