"""What the knapsack's searches share: one side of a problem, turned so that more is always better."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.functions.tails import tail_mean
from rrisk.problems.aggregation.discrete import MASS_ROUNDING, SIGNS, DiscreteProblem
from rrisk.problems.aggregation.knapsack.atoms import Atoms
from rrisk.problems.aggregation.knapsack.curve import Curve, curve_above
from rrisk.problems.aggregation.knapsack.generation import Effort, Generation
from rrisk.problems.aggregation.knapsack.queues import UNIT, Rows
from rrisk.problems.aggregation.knapsack.repair import Repair
from rrisk.problems.aggregation.models import Attained

_LONG_WORK = 6e9


@dataclass(frozen=True, eq=False)
class Draft:
    """Repaired members. `promise` is about their model's score, and far quicker to find."""

    repair: Repair
    members: Rows
    promise: float


class Side:
    """The loss for the worst case, and the negated loss for the best. A gap above `widest` is never close enough."""

    def __init__(self, discrete: DiscreteProblem, name: str) -> None:
        assert discrete.form is not None
        self.discrete = discrete
        self.name = name
        self.form = discrete.form if name == "worst" else discrete.form.mirrored()
        self.atoms = Atoms.of(discrete, self.form.terms(discrete.values))
        self.reference = SIGNS[name] * discrete.reference
        self.widest = math.inf
        self.effort = Effort()

    @cached_property
    def curve(self) -> Curve:
        """What a scenario pays: the loss, or whether it exceeds the threshold."""
        if self.discrete.measure != "exceedance":
            return curve_above(self.form, self.atoms)
        worst = self.name == "worst"
        level = self.discrete.cutoff if worst else np.nextafter(-self.discrete.cutoff, -np.inf)
        least, largest = self.atoms.sum_range
        start = self.form.least_sum_above(level, least, largest)
        floor = 0.0 if worst else -1.0
        if least < start <= largest:
            return Curve.step(self.atoms.rounded_up(start), floor)
        return Curve(np.array([least]), np.array([floor + (start <= least)]))

    @property
    def is_fixed(self) -> bool:
        """Whether the marginals alone fix the figure: one term varies, or it is the mean of a linear function."""
        varying = sum(np.ptp(self.atoms.true_terms[span]) > 0 for span in self.atoms.spans)
        curve = self.curve
        spans_all = (curve.sums[0], curve.sums[-1]) == self.atoms.sum_range
        linear = self.form.kinks is not None and spans_all and len(curve.sums) == 2
        return bool(varying <= 1 or len(curve.sums) == 1 or (linear and self.discrete.measure == "mean"))

    @cached_property
    def needed_mass(self) -> float:
        """For VaR: the figure reaches a sum if that sum has more than this probability."""
        assert self.discrete.mass is not None
        allowed = self.discrete.mass * (1 + MASS_ROUNDING)
        return allowed if self.name == "worst" else 1 - allowed

    @cached_property
    def ceiling(self) -> float:
        """For VaR: a quantile is at most the mean beyond it, which is largest with all terms in step."""
        atoms = self.atoms
        means = [tail_mean(atoms.terms[span], atoms.masses[span], self.needed_mass) for span in atoms.spans]
        return -float(atoms.rounded_up(-sum(means) - 1e-12 * sum(map(abs, means))))

    def quantile(self, sums: Array, masses: Array) -> float:
        """For VaR: the largest of these sums that is reached with more than the needed mass."""
        order = np.argsort(-sums)
        place = np.searchsorted(np.cumsum(masses[order], dtype=np.longdouble), self.needed_mass, side="right")
        return float(sums[order[min(int(place), len(order) - 1)]])

    def generation(self, curve: Curve, mass: float | None = None) -> Generation:
        """A search for the mean of the curve, or for its ES on a tail of `mass`."""
        weights = self.atoms.weights
        paid = curve(self.atoms.sums)
        paying = float(weights @ (paid > curve.floor))
        most_count = mass is None and paying > 0.5
        focus = mass or (float(weights @ (paid < curve.heights[-1])) if most_count else paying)
        focus = min(max(focus, 10 / len(weights)), mass or 0.25)
        spread = float(weights @ np.abs(paid - weights @ paid)) / focus
        height = float(curve.heights[-1] - curve.floor)
        return Generation(
            self.atoms, mass, min(focus, 1.0), most_count, min(spread or height, height) or 1.0, self.effort
        )

    def goal(self, score: float, of_margin: float = 0.015, of_figure: float = 0.003) -> float:
        """A gap that is small beside both the margin and the figure, or negligible beside one of them.

        It widens a little as the search grows long.
        """
        margin = abs(score - self.reference)
        size = abs(score)
        usual = max(min(of_margin * margin, of_figure * size), 0.1 * of_margin * margin, 0.05 * of_figure * size)
        patience = self.effort.work / _LONG_WORK
        return min(usual * min(1 + patience, 1.6), max(self.widest * (1 + patience), usual / 30))

    def repaired(self, generation: Generation, curve: Curve, penalty: TransportPenalty) -> Draft:
        """The better of the repairs of the LP's present solution."""
        repair = Repair(self.atoms, curve, *generation.members())
        radius = penalty.radius if isinstance(penalty, Ball) else math.inf
        ways = [repair.reaching(float(curve.sums[0]), radius)] if curve.is_step else [repair.nearest(), repair.aiming()]
        paid = curve(self.atoms.sums)
        mass = generation.mass
        unmoved = float(self.atoms.weights @ paid) if mass is None else tail_mean(paid, self.atoms.weights, mass)
        drafts = []
        for members in ways:
            payments = curve(self.atoms.true_terms[members.atoms].sum(1)) - curve.floor
            score = curve.floor + members.masses @ payments * UNIT / (mass or 1.0)
            promise = unmoved + repair.share_within(members, radius) * (score - unmoved) - penalty(repair.cost(members))
            drafts.append(Draft(repair, members, float(promise)))
        return max(drafts, key=lambda draft: draft.promise)

    def model(self, draft: Draft, penalty: TransportPenalty) -> Attained:
        radius = penalty.radius if isinstance(penalty, Ball) else math.inf
        return Attained.of(self.discrete, self.name, penalty, draft.repair.plan(draft.members, radius))
