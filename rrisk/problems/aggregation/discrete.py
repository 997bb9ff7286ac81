"""An aggregation problem on the one sample that every solver certifies on.

The reference is n scenarios x_j of d risks, with weights p_j. A model moves them to combinations of the table's own
values, so that every block of risks keeps its law. It costs the mean of c(place(y) - place(x)), where `place` scales
each risk, or its rank, by the cost's weight. Tables have the shape (scenarios, risks).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from rrisk.core.checks import Array, require_memory
from rrisk.distributions.copulas import REPLICATES, Joint
from rrisk.functions.budgets import Budget, TransportPenalty, as_penalty
from rrisk.functions.checked import checked_loss
from rrisk.functions.costs import Cost, checked_cost
from rrisk.functions.losses import Loss
from rrisk.functions.structure import Structure, StructuredLoss, SumForm, structure_of
from rrisk.functions.sums import total
from rrisk.functions.tails import tail_mass, tail_mean, upper_tail
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.tables.origin import Origin

if TYPE_CHECKING:
    from torch import Tensor

SIGNS = {"worst": 1, "best": -1}
MASS_ROUNDING = 1e-9  # A probability within this share of 1 - level counts as equal to it.


@dataclass(frozen=True, eq=False)
class DiscreteProblem:
    """The scenarios of positive weight; `rows` are their places in the reference.

    `mass` is 1 - level for ES and VaR, and else None. `loss` and `cost` carry only structure that describes them, and
    `form` is the loss as a function of a sum, if it is one. `sampled` says that the scenarios were drawn here, in
    replicates; those of a table may have been drawn too, which its `origin` says. `asked` is the exceedance that a
    `learnable` problem stands for.
    """

    values: Array
    weights: Array
    rows: np.ndarray
    names: tuple[str, ...]
    blocks: tuple[tuple[int, ...], ...]
    loss: Loss
    form: SumForm | None
    measure: str
    mass: float | None
    threshold: float | None
    cost: Cost
    cost_weights: Array
    means: Array
    deviations: Array
    sampled: bool
    seed: int
    origin: Origin
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    asked: DiscreteProblem | None = None

    @classmethod
    def of(
        cls, problem: Aggregation, seed: int, bytes_per_value: int = 100, remedy: str = "Use fewer scenarios or risks."
    ) -> Self:
        """Refused at once if the solver, which needs so much memory for each scenario and risk, would not fit."""
        count = scenario_count(problem)
        values = count * (problem.reference.dimension + 1)  # The loss and the weight come to about one more risk.
        require_memory(bytes_per_value * values, f"Solving on {count:,} scenarios", remedy)
        mass = tail_mass(problem.level) if problem.measure in ("es", "var") else None
        joint = problem.reference if isinstance(problem.reference, Joint) else None
        sample = problem.reference if joint is None else joint.sample(count, seed)
        rows = np.flatnonzero(sample.weights)
        whole = len(rows) == len(sample)
        values = sample.values if whole else np.asfortranarray(sample.values[rows])
        weights = sample.weights if whole else sample.weights[rows]
        means = weights @ values
        deviations = np.array([_deviation(column, mean, weights) for column, mean in zip(values.T, means, strict=True)])
        spreads = deviations.copy()
        notes = list(sample.notes)
        warnings = []
        if mass is not None and mass > 0.5:
            reading = "ES averages the largest" if problem.measure == "es" else "VaR is passed by"
            warnings.append(f"level is a confidence level: this {reading} {mass:.1%} of the losses.")
        if joint is not None:
            notes.append(f"Drew {len(sample):,} scenarios of {', '.join(sample.names)} from the reference model.")
            known = np.array([law.std for law in joint.marginals.values()])
            spreads = np.where(np.isfinite(known), known, deviations)
            if wild := [name for name, std in zip(sample.names, known, strict=True) if not math.isfinite(std)]:
                warnings.append(
                    f"{', '.join(wild)}: the variance is infinite, so a sample tends to understate the figure and its "
                    "Monte Carlo error, and a default cost weight depends on the sample. Set cost.weights."
                )
        elif not notes:
            notes.append(f"Used {len(sample):,} rows of {', '.join(sample.names)}.")
        cost = checked_cost(problem.cost, sample.dimension)
        given = cost.given_weights(sample.names)
        loss = checked_loss(problem.loss, values, weights, "marginals")
        return cls(
            values=values,
            weights=weights,
            rows=rows,
            names=sample.names,
            blocks=problem.blocks,
            loss=loss,
            form=_form(loss, values, problem.measure),
            measure=problem.measure,
            mass=mass,
            threshold=problem.threshold,
            cost=cost,
            cost_weights=1 / np.where(spreads > 0, spreads, 1.0) if given is None else given,
            means=means,
            deviations=deviations,
            sampled=joint is not None,
            seed=seed,
            origin=sample.origin,
            notes=tuple(notes),
            warnings=tuple(warnings),
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def dimension(self) -> int:
        return self.values.shape[1]

    @property
    def univariate(self) -> bool:
        """Whether every block is a single risk."""
        return len(self.blocks) == self.dimension

    @property
    def is_l1(self) -> bool:
        """Whether each risk moves alone, at a cost that is a weighted sum of the moves, in values or in ranks."""
        return self.univariate and self.cost.separable and self.cost.exponent == 1

    @property
    def tail(self) -> float:
        """`mass`, where the measure is known to have a level."""
        assert self.mass is not None
        return self.mass

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.loss, self.dimension)

    @cached_property
    def block_of(self) -> np.ndarray:
        owner = {column: index for index, block in enumerate(self.blocks) for column in block}
        return np.array([owner[column] for column in range(self.dimension)])

    @cached_property
    def extremes(self) -> tuple[Array, Array]:
        return self.values.min(0), self.values.max(0)

    @cached_property
    def orders(self) -> np.ndarray:
        """For each risk, the rows in ascending order."""
        return np.argsort(self.values.T, axis=1, kind="stable")

    @cached_property
    def places(self) -> Array:
        """The scenarios in the cost's coordinates."""
        return self.place(self.values)

    @cached_property
    def losses(self) -> Array:
        return self.losses_at(self.values)

    @cached_property
    def reference(self) -> float:
        return self.risk(self.losses, self.weights)

    @cached_property
    def scale(self) -> float:
        """The size of a typical change in the loss, under the reference or with all risks in step."""
        in_step = self.loss.values(self.quantiles(np.linspace(0, 1, 1026)[1:-1]))
        spread = _deviation(self.losses, float(self.weights @ self.losses), self.weights)
        return max(spread, float(in_step.std())) or self._scale_off_the_reference()

    def _scale_off_the_reference(self) -> float:
        """For a loss that changes only on other combinations of the risks' values. It may still be in any unit."""
        donors = np.random.default_rng(0).integers(len(self), size=(4096, self.dimension))
        span = float(np.ptp(self.loss.values(np.take_along_axis(self.values, donors, 0))))
        steepness = self.structure.steepness(*self.extremes)
        return span or (0.0 if steepness is None else float(steepness @ self.deviations)) or 1.0

    @cached_property
    def largest_cost(self) -> float:
        """No coupling costs more than this, by the triangle inequality through the mean."""
        return 2**self.cost.exponent * float(self.weights @ self.cost.of(self.places - self.weights @ self.places))

    @cached_property
    def _distributions(self) -> list[tuple[Array, Array]]:
        return [(self.values[order, i], np.cumsum(self.weights[order])) for i, order in enumerate(self.orders)]

    def losses_at(self, risks: Array) -> Array:
        """For an exceedance, less what rounding may have added to each row's own terms."""
        if self.measure == "exceedance" and self.form is not None:
            return self.form.outer(total(self.form.terms(risks)))
        return self.loss.values(risks)

    def combined(self, table: Array, donors: np.ndarray) -> Array:
        """The rows of `values` or `places` whose block b is that of the scenario `donors[:, b]`."""
        return np.take_along_axis(table, donors[:, self.block_of], 0)

    def place(self, risks: Array) -> Array:
        if not self.cost.on_ranks:
            # From the value nearest to 0. The mean would do for an offset, but one huge cell would blur all others.
            return (risks - np.clip(0.0, *self.extremes)) * self.cost_weights
        ranks = [
            levels[np.maximum(np.searchsorted(ascending, column, side="right") - 1, 0)]
            for column, (ascending, levels) in zip(risks.T, self._distributions, strict=True)
        ]
        return np.column_stack(ranks) * self.cost_weights

    def quantile_rows(self, levels: Array) -> np.ndarray:
        """For each risk, the rows that hold its quantiles."""
        found = [np.searchsorted(cumulative, levels).clip(max=len(self) - 1) for _, cumulative in self._distributions]
        return np.take_along_axis(self.orders, np.array(found), 1)

    def quantiles(self, levels: Array) -> Array:
        """With the shape (levels, risks)."""
        return np.take_along_axis(self.values, self.quantile_rows(levels).T, 0)

    def rounding(self, figure: float) -> float:
        """How far rounding may take a loss of about this size, so that 0.1 + 0.2 does not exceed 0.3."""
        return 4e-15 * abs(figure)

    def passes(self, score: float, bound: float) -> bool:
        """Whether a score is above a bound by more than rounding, in the bound or in an ordinary scenario's loss."""
        excess = score - bound - 1e-9 * abs(bound)
        if excess <= 0 or self.measure == "exceedance":
            return excess > 1e-12
        sizes = np.abs(self.losses[self.losses != 0])
        return excess > 1e-9 * (float(np.median(sizes)) if len(sizes) else self.scale)

    @cached_property
    def cutoff(self) -> float:
        """A loss above this exceeds the threshold."""
        assert self.threshold is not None
        return self.threshold + self.rounding(self.threshold)

    def risk(self, losses: Array, weights: Array) -> float:
        """The problem's measure of these losses."""
        if self.measure == "exceedance":
            return min(float(weights @ (losses > self.cutoff)), 1.0)
        if self.mass is None:
            return float(weights @ losses)
        if self.measure == "var":
            return upper_tail(losses, weights, self.mass * (1 + MASS_ROUNDING)).threshold
        return tail_mean(losses, weights, self.mass)

    @property
    def has_knapsack(self) -> bool:
        """Whether the knapsack's proofs apply."""
        return (self.asked or self).form is not None and self.is_l1

    def exceeding(self, threshold: float) -> Self:
        """The question of the probability that the same loss exceeds this."""
        return replace(self, measure="exceedance", mass=None, threshold=threshold)

    def reaching(self, figure: float) -> Self:
        """The question of the probability that the same loss is at least this."""
        return self.exceeding(min(figure - 2 * self.rounding(figure), math.nextafter(figure, -math.inf)))

    def learnable(self) -> Self:
        """The problem as an ES or a mean."""
        if self.measure != "exceedance":
            return self
        return replace(self, loss=Indicator(self), form=None, measure="mean", threshold=None, asked=self)

    def without_blocks(self) -> Self:
        """The same question with only the single risks' laws known. It has more models, so its bounds hold here too."""
        singles = tuple((risk,) for risk in range(self.dimension))
        return replace(self, blocks=singles, asked=self.asked and self.asked.without_blocks())

    def with_loss(self, loss: Loss) -> Self:
        """The same question about a built-in loss."""
        fitted = loss.fitted(self.means)
        return replace(self, loss=fitted, form=_form(fitted, self.values, self.measure))

    def penalty(self, budget: Budget) -> TransportPenalty:
        """The limit on the distance as solvers use it, free of infinities."""
        return as_penalty(budget, self.largest_cost)

    @property
    def drawn(self) -> bool:
        """Whether the figures have a Monte Carlo error."""
        return self.sampled or self.origin.drawn

    def stderr(self, influence: Array) -> float | None:
        """The Monte Carlo error of a figure that moves like the mean of `influence`, or None if nothing was drawn."""
        if not self.sampled:
            return self.origin.stderr(influence)
        return float(np.std([part.mean() for part in np.array_split(influence, REPLICATES)], ddof=1) / REPLICATES**0.5)

    def reference_influence(self) -> Array:
        """Each scenario's part in the reference figure, up to a constant."""
        if self.measure == "exceedance":
            return (self.losses > self.cutoff).astype(float)
        if self.mass is None:
            return self.losses
        if self.measure == "var":
            return np.where(self.losses >= self.reference, self.sparsity(self.losses, self.weights), 0.0)
        return np.maximum(self.losses - upper_tail(self.losses, self.weights, self.mass).threshold, 0) / self.mass

    def sparsity(self, losses: Array, weights: Array) -> float:
        """1 / density at VaR, from the quantiles that lie two standard errors of the tail's mass to either side."""
        nearer_end = min(self.tail, 1 - self.tail)
        step = min(2 * math.sqrt(nearer_end * (self.weights @ self.weights)), 0.9 * nearer_end)
        low, high = (upper_tail(losses, weights, self.tail + offset).threshold for offset in (step, -step))
        return (high - low) / (2 * step)

    def thinned(self, size: int) -> Self:
        """At most `size` scenarios, spread evenly over the range of the loss."""
        if len(self) <= size:
            return self
        order = np.argsort(self.losses, kind="stable")
        kept = order[np.searchsorted(np.cumsum(self.weights[order]), (np.arange(size) + 0.5) / size)]
        values, weights = np.asfortranarray(self.values[kept]), np.full(size, 1 / size)
        return replace(self, values=values, weights=weights, rows=self.rows[kept], sampled=False, origin=Origin())


class Indicator(StructuredLoss):
    """1 where the loss of an exceedance passes its threshold, and else 0: the learned solvers take the mean of this."""

    def __init__(self, event: DiscreteProblem) -> None:
        self.event = event
        self.name = event.loss.name
        self.structure = Structure(event.dimension, extremes=(0.0, 1.0), growth=0.0)

    def __call__(self, risks: Tensor) -> Tensor:
        return (self.event.loss(risks) > self.event.cutoff).to(risks.dtype)

    def values(self, risks: Array) -> Array:
        return (self.event.losses_at(risks) > self.event.cutoff).astype(float)


def scenario_count(problem: Aggregation) -> int:
    """How many scenarios the reference has, or will have once it is drawn."""
    if not isinstance(problem.reference, Joint):
        return len(problem.reference)
    # About 4,000 scenarios in the tail. An exceedance is usually rare.
    wanted = {"mean": 2**14, "exceedance": 2**17}.get(problem.measure) or 4000 / tail_mass(problem.level)
    return problem.reference.scenarios or 2 ** min(max(math.ceil(math.log2(wanted)), 14), 21)


def _form(loss: Loss, values: Array, measure: str) -> SumForm | None:
    form = structure_of(loss, values.shape[1]).sum_form
    if form is None:
        return None
    return form.examined(values).rounded_down() if measure == "exceedance" else form.examined(values)


def _deviation(column: Array, mean: float, weights: Array) -> float:
    """Exactly 0 for a constant column, whose mean may be off by rounding."""
    if column[0] == column[-1] and column.min() == column.max():
        return 0.0
    centred = column - mean
    return math.sqrt(weights @ np.square(centred, out=centred))
