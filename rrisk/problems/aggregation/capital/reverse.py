"""Reverse stress: the least radius at which the worst case reaches a target.

The worst ES, mean or probability is concave in the radius. So each dual line rules out the radii at which it is below
the target, and a mixture of two models reaches the target no later than the chord between them. VaR reaches t exactly
when the probability of a loss of at least t passes 1 - level.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol

from rrisk.functions.budgets import Budget
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.frontier import Frontier, Line, Vertex
from rrisk.problems.aggregation.models import Attained, Found
from rrisk.problems.aggregation.plans import mixture
from rrisk.problems.aggregation.result import Bracket, measured_bracket

_SURPLUS = 1e-7  # By this share a model's probability passes 1 - level, so that no recheck turns on rounding.
_WIDEST_RADIUS = 0.05


class Search(Protocol):
    """The worst case within a ball, if possible with a gap of at most `widest`."""

    def __call__(self, penalty: TransportPenalty, widest: float = ...) -> Found: ...


@dataclass(frozen=True)
class Effort:
    """Stop when the radius is known to this share of itself, or after so many searches."""

    precision: float
    searches: int


class ReverseStress:
    """Answers targets for one problem. `search_for` gives the search for a variant of it."""

    def __init__(self, discrete: DiscreteProblem, search_for: Callable[[DiscreteProblem], Search], effort: Effort):
        self.discrete = discrete
        self._search_for = search_for
        self._effort = effort
        self._search = search_for(discrete)
        self._curve = _Curve(discrete, self._search, effort)

    def bracket(self, target: float) -> Bracket:
        """The worst case at the least radius found, or under any dependence if none reaches the target."""
        discrete = self.discrete
        if discrete.reference >= target - 1e-12 * abs(target):
            return self._bracket(target, 0.0, self._search(Ball(1.0, 0.0)), None, 0.0)
        known = self._curve
        needed = aim = target
        if discrete.measure == "var":
            assert discrete.mass is not None
            threshold = target - 2 * discrete.rounding(target)
            event = replace(discrete, measure="exceedance", mass=None, threshold=threshold)
            known = _Curve(event, self._search_for(event), self._effort)
            needed = discrete.mass
            aim = needed * (1 + _SURPLUS)
        model = known.reaching(aim)
        ruled_out, line = known.ruled_out(needed)
        radius = math.inf if model is None else model.cost
        ball = Ball(1.0, discrete.largest_cost if model is None else radius)
        found = self._search(ball) if discrete.measure == "var" else known.at(ball)
        if model is not None:
            found = replace(found, model=Attained.of(discrete, "worst", Ball(1.0, radius * (1 + 1e-12)), model.plan))
        elif found.model.score >= target:
            radius = found.model.cost
        elif found.bound is not None and found.bound < target:
            ruled_out = math.inf
        return self._bracket(target, radius, found, line, min(ruled_out, radius))

    def _bracket(self, target: float, radius: float, found: Found, line: Line | None, ruled_out: float) -> Bracket:
        bracket = measured_bracket(self.discrete, "worst", {"radius": radius, "target": target}, found)
        extra = {**bracket.extra, "radius_lower": ruled_out, "reached": math.isfinite(radius)}
        evidence = bracket.evidence
        if evidence is not None and line is not None:
            evidence = {**evidence, "radius_lower": line.evidence}
        return replace(bracket, extra=extra, evidence=evidence)


def curve(discrete: DiscreteProblem, side: str, search: Search, budgets: Sequence[Budget]) -> list[Bracket]:
    """The forward question, asked in rising order so that each search builds on the last."""
    rising = sorted(set(budgets), key=lambda budget: tuple(budget.at.values()))
    found = {budget: measured_bracket(discrete, side, budget.at, search(discrete.penalty(budget))) for budget in rising}
    return [found[budget] for budget in budgets]


def target_warning(bracket: Bracket) -> str | None:
    """What the reader must know beyond the radius."""
    target = bracket.at["target"]
    radius = bracket.at["radius"]
    ruled_out = bracket.extra["radius_lower"]
    if math.isinf(ruled_out):
        return (
            f"The target {target:,.7g} is unreachable: no dependence reaches it. The largest possible figure is at "
            f"least {bracket.attained:,.7g} and at most {bracket.dual:,.7g}."
        )
    if math.isinf(radius):
        return (
            f"No model was found that reaches the target {target:,.7g}, but it is not proven unreachable. The largest "
            f"figure found is {bracket.attained:,.7g}."
        )
    if radius - ruled_out > _WIDEST_RADIUS * radius:
        return f"The target {target:,.7g} is reached at radius {radius:.4g}, but may be from {ruled_out:.4g} on."
    return None


class _Curve:
    """What is known of a worst case that is concave in the radius."""

    def __init__(self, discrete: DiscreteProblem, search: Search, effort: Effort) -> None:
        self.discrete = discrete
        self._search = search
        self._effort = effort
        unmoved = Attained.unmoved(discrete, "worst")
        self._frontier = Frontier(Vertex(0.0, unmoved.score, unmoved))
        self._lines: list[Line] = []

    def reaching(self, target: float) -> Attained | None:
        """The cheapest model found that reaches the target, by Newton's method on the dual lines."""
        largest = self.discrete.largest_cost
        gap = 0.0
        radius = 0.0
        for _ in range(self._effort.searches):
            low, line = self.ruled_out(target)
            high = self._chord(target)[0]
            if low >= high * (1 - self._effort.precision) or (low >= largest and radius == largest):
                break
            if math.isinf(high) and radius == largest and line is None:
                break
            slope = line.multiplier if line is not None and line.multiplier > 0 else math.inf
            if math.isfinite(high):
                wanted = max(low + min(1.2 * gap / slope, (high - low) / 2), high / 4) if self._lines else 0.9 * high
            else:
                wanted = low + 1.2 * gap / slope if line is not None else max(8 * radius, 2e-3 * largest)
            radius = min(wanted, largest)
            widest = 0.7 * self._effort.precision * slope * radius
            if radius == largest and self._lines:  # Is the target within reach at all?
                widest = max(gap / 4, abs(target - self._frontier.vertices[-1].score) / 2)
            found = self._search(Ball(1.0, radius), widest)
            self._frontier.add(Vertex(found.model.cost, found.model.score, found.model))
            if found.line is not None:
                self._lines.append(found.line)
                gap = max(found.line.bound(Ball(1.0, radius)) - found.model.score, 0.0)
        _, parts = self._chord(target)
        return Attained.of(self.discrete, "worst", Ball(1.0, 2 * largest), mixture(*parts)) if parts else None

    def ruled_out(self, target: float) -> tuple[float, Line | None]:
        """The radius below which no model reaches the target, and the line that proves it."""
        below = [line for line in self._lines if line.intercept < target]
        radii = [(target - line.intercept) / line.multiplier if line.multiplier > 0 else math.inf for line in below]
        return max(zip(radii, below, strict=True), key=lambda pair: pair[0], default=(0.0, None))

    def at(self, ball: Ball) -> Found:
        """The best model found at any radius, and the best bound at this one."""
        model = self._frontier.vertices[-1].model
        line = min(self._lines, key=lambda line: line.bound(ball), default=None)
        return Found(model, None) if line is None else Found.below(line, ball, model)

    def _chord(self, target: float) -> tuple[float, list]:
        """The cost at which the models' hull reaches the target, and the shares of the two plans that do so."""
        for left, right in pairwise(self._frontier.vertices):
            if right.score >= target - 1e-13 * abs(target):
                share = min((target + 1e-13 * abs(target) - left.score) / (right.score - left.score), 1.0)
                parts = [(1 - share, left.model.plan), (share, right.model.plan)]
                return left.cost + share * (right.cost - left.cost), parts
        return math.inf, []
