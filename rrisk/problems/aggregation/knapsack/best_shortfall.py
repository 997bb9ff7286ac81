"""Best-case ES, by branch and bound on its threshold.

ES is the least F(τ) = τ + E (loss - τ)⁺ / m, and for each τ the best case of F is a mean. F rises no faster than τ, so
a bound at τ = b is also one on [a, b], less b - a. The best τ is a VaR, so it lies between the least loss and ES.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from rrisk.core.checks import Array
from rrisk.functions.penalties import TransportPenalty
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.exact.closed_form import best_es_lines
from rrisk.problems.aggregation.knapsack.curve import Curve
from rrisk.problems.aggregation.knapsack.side import Side
from rrisk.problems.aggregation.models import Attained, Found

_MOST_TRIALS = 1500
_TRIAL_WORK = 2e7
_MOST_WORK = 2e11  # Each threshold is a problem of its own, in which nearly every scenario counts.


@dataclass(frozen=True, eq=False)
class _Trial:
    """No model has F below `least` at this threshold. The LP, with `knots` knots, reached `reached`."""

    least: float
    reached: float
    knots: int
    solution: dict[str, Any]


class BestShortfallSearch:
    def __init__(self, side: Side) -> None:
        discrete = side.discrete
        assert discrete.mass is not None
        self.side = side
        self.mass = discrete.mass
        side.effort.most = _MOST_WORK
        self.lowest = -float(side.curve.heights[-1])
        self.threshold = upper_tail(discrete.losses, discrete.weights, self.mass).threshold
        self.generation = side.generation(curve_at(side.curve, self.threshold, self.mass))

    def bracket(self, penalty: TransportPenalty, best: Attained) -> Found:
        side = self.side
        generation = self.generation
        trials: dict[float, _Trial] = {}
        influence: Array | None = None
        multiplier = 0.0
        gap = 0.0
        threshold = self.threshold
        for _ in range(_MOST_TRIALS):
            side.effort.work += _TRIAL_WORK
            goal = self._goal(best.score)
            curve = curve_at(side.curve, threshold, self.mass)
            value, proof = generation.optimise(curve, penalty, partial(self._tolerance, best.score, gap))
            least = max(-proof.line.bound(penalty), trials[threshold].least if threshold in trials else -math.inf)
            if least == -proof.line.bound(penalty):
                trials[threshold] = _Trial(least, -value, len(generation.knots), proof.solution)
            refined = False
            if influence is None or value > best.score + goal / 8:
                draft = side.repaired(generation, curve, penalty)
                model = side.model(draft, penalty)
                if influence is None or model.score > best.score:
                    influence, multiplier = proof.line.influence, proof.line.multiplier
                    losses = side.discrete.loss.values(model.plan.risks(side.discrete))
                    self.threshold = upper_tail(losses, model.plan.weights, self.mass).threshold
                best = best.better(model)
                refined = value - best.score > max(goal / 3, 0.1 * gap) and generation.refine(draft.repair)
            bound, start, end = self._weakest(trials, -best.score)
            goal = self._goal(best.score)
            gap = -best.score - bound
            if gap <= goal or generation.exhausted:
                break
            following = self._next_threshold(trials, start, end, -best.score, goal)
            if min(abs(self.threshold - tried) for tried in trials) > goal:
                following = self.threshold  # The best model's own VaR, at which F can only be lower.
            if following == threshold and not refined and trials[threshold].reached - least <= goal / 4:
                break
            threshold = following
        duals = [trials[tau].solution | {"shortfall_threshold": tau} for tau in sorted(trials)]
        evidence = {"kind": "knapsack_best_es", "duals": duals}
        # The bound that needs no search may be the better one after a search that was cut short.
        rough = (
            min(best_es_lines(side.discrete), key=lambda line: line.bound(penalty), default=None)
            if gap > goal
            else None
        )
        if rough is not None and rough.bound(penalty) < -bound:
            return Found(best, rough.bound(penalty), multiplier, influence, rough.evidence)
        return Found(best, -bound, multiplier, influence, evidence)

    def _tolerance(self, incumbent: float, gap: float, value: float) -> float:
        return max(self._goal(value) / 4, 0.3 * abs(incumbent - value), 0.1 * gap)

    def _goal(self, score: float) -> float:
        return self.side.goal(score, 0.03, 0.012) + 1e-13 * self.generation.units.payment

    def _weakest(self, trials: dict[float, _Trial], incumbent: float) -> tuple[float, float, float]:
        """The least bound on ES, and the ends of the stretch of thresholds that has it."""
        ends = sorted(trials)
        starts = [min(self.lowest, ends[0]), *ends[:-1]]
        stretches = [
            (max(trials[end].least - (end - start), start), start, end) for start, end in zip(starts, ends, strict=True)
        ]
        return min([*stretches, (ends[-1], ends[-1], incumbent)])

    def _next_threshold(
        self, trials: dict[float, _Trial], start: float, end: float, incumbent: float, goal: float
    ) -> float:
        if end not in trials:
            return end
        trial = trials[end]
        reach = trial.least - (incumbent - 0.95 * goal)
        stale = trial.knots < len(self.generation.knots) or trial.reached - trial.least > goal / 4
        if reach < goal / 3 and (stale or reach <= 0) and end - start < goal:
            return end
        # As far down as the bound at `end` is good enough.
        return end - reach if goal / 3 < reach < end - start else (start + end) / 2


def curve_at(negated_loss: Curve, threshold: float, mass: float) -> Curve:
    """The integrand of -F(τ)."""
    capped = negated_loss.capped(-threshold)
    return Curve(capped.sums, (capped.heights + threshold) / mass - threshold)
