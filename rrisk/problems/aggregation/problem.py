"""Risk aggregation: known marginals, and dependence within a transport distance of a reference."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, is_dataclass
from functools import partial
from typing import Any, ClassVar, TypeAlias

from rrisk.core.checks import choice, confidence_level, measure_name, number, numbers, sides
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.conversions import as_scenarios
from rrisk.distributions.copulas import Comonotone, Copula, Independent, Joint, checked_copula
from rrisk.distributions.marginals import require_finite_means
from rrisk.distributions.sample import Sample, TableLike, matching_columns, named_rivals, rival_sample
from rrisk.functions.budgets import Penalty, Radius
from rrisk.functions.costs import L1, Cost, checked_cost
from rrisk.functions.losses import Sum, as_loss

DEFAULT_RADIUS = 0.1
MEASURES = ("es", "var", "mean", "exceedance")

RivalLike: TypeAlias = str | Copula | Joint | TableLike
Rivals: TypeAlias = Mapping[str, RivalLike] | Sequence[RivalLike]
Rival: TypeAlias = str | Copula | Joint | Sample

# The standard rivals, and what the report calls them.
STANDARD = {
    "independent": "independence",
    "student_t": "t copula (4 df, same rank correlation)",
    "comonotone": "comonotonicity",
}


@dataclass(frozen=True, eq=False)
class Aggregation(Problem):
    """The extreme risk of `loss` over all laws with the reference's marginals, within `radius` of it.

    `reference` is a table (a Sample, a DataFrame or an array of scenarios by risks), or a law to draw from (a Joint, a
    market model or a scipy law). The distance is the smallest mean `cost` of moving the reference to the other law.
    A `penalty` on that distance may replace the radius; both take a list, which gives a curve.
    `blocks` lists groups of risks, by name or position, whose joint law is known too. The dual side is then that
    of the question without them.
    `measure` is "es" or "var" (the lower quantile) at `level`, "mean", or "exceedance": P(loss > `threshold`). `side`
    is "worst", "best" or "both".

    A `target`, or a list of them, turns the question round: which is the least radius at which the worst case reaches
    this figure? The answer is the point's `at["radius"]`.

    `rivals` are other models, as a list or by name: tables, copulas, or "independent", "student_t" and "comonotone",
    which are the default. The result's table `rivals` gives a radius that covers each, and each one's own figure.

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
    threshold: float | None = None
    target: Any = None
    rivals: Rivals | None = None

    def __post_init__(self) -> None:
        self._set_measure()
        sides(self.side)
        self._set(level=confidence_level(self.level))
        self._set_budget()
        reference = as_scenarios(self.reference)
        if isinstance(reference, Joint):
            require_finite_means(reference.marginals)
        loss = as_loss(self.loss).named(reference.names)
        loss.check_dimension(reference.dimension)
        checked_cost(self.cost, reference.dimension).given_weights(reference.names)
        self._set(reference=reference, loss=loss, blocks=_partition(self.blocks, reference.names))
        if self.rivals is not None:
            self._set(rivals=named_rivals(self.rivals, partial(_checked_rival, risks=reference.names), described))

    @property
    def budgets(self) -> tuple[Radius | Penalty, ...]:
        return self.penalty or tuple(map(Radius, self.radius or ()))

    def _set_measure(self) -> None:
        self._set(measure=measure_name(self.measure, MEASURES))
        if self.measure == "exceedance":
            if self.threshold is None:
                raise InputError(
                    "An exceedance is P(loss > threshold). Give the threshold, as in problem.threshold=50."
                )
            self._set(threshold=number("threshold", self.threshold))
        elif self.threshold is not None:
            raise InputError(f"measure={self.measure} has no threshold. Drop it, or set problem.measure=exceedance.")
        if self.measure == "var" and self.penalty is not None:
            raise InputError("VaR is not offered with a penalty. Give a list of radii, and take the penalty off each.")

    def _set_target(self) -> None:
        if self.radius is not None or self.penalty is not None:
            raise InputError(
                "A target asks for the radius, so it cannot go with a radius or a penalty. Drop them: "
                "problem.radius=null drops an experiment's radius."
            )
        if self.side != "worst":
            raise InputError("A target is a figure for the worst case to reach. Set problem.side=worst.")
        limits = {"at_least": 0, "at_most": 1} if self.measure == "exceedance" else {}
        self._set(target=numbers("A target probability" if limits else "target", self.target, **limits))

    def _set_budget(self) -> None:
        if self.target is not None:
            self._set_target()
            return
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


def described(rival: object) -> str | None:
    """The name of a standard rival or a copula."""
    if isinstance(rival, str):
        return STANDARD.get(rival, rival)
    if not isinstance(rival, Copula):
        return None
    values: dict[str, object] = (
        {entry.name: getattr(rival, entry.name) for entry in fields(rival)} if is_dataclass(rival) else {}
    )
    numbers = ", ".join(f"{key} {value:g}" for key, value in values.items() if isinstance(value, int | float))
    return f"{type(rival).__name__} copula" + (f" ({numbers})" if numbers else "")


def _checked_rival(rival: RivalLike, risks: tuple[str, ...]) -> Rival:
    """A table gets its columns in the order of `risks`."""
    if isinstance(rival, str) and rival.isidentifier():
        return choice("A standard rival", rival, STANDARD)
    if type(rival) in (Independent, Comonotone):
        return "independent" if type(rival) is Independent else "comonotone"
    if isinstance(rival, Copula):
        return checked_copula(rival, risks)
    if isinstance(rival, Joint):
        matching_columns(rival.names, risks)
        return rival
    return rival_sample(rival, risks)
