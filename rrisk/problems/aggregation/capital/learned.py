"""VaR and reverse stress by learned duals: a few fits, each for a mean, an ES or a probability.

VaR is the threshold at which the extreme probability of exceeding it is 1 - level. Each fit's models attain some VaR,
and its potentials rule out the sums whose probability they bound below that.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rrisk.functions.budgets import Radius
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.learned import LearnedBrackets, may_move
from rrisk.problems.aggregation.models import Attained, Found
from rrisk.problems.aggregation.problem import Aggregation

QUANTILE_FITS = 4
_SURPLUS = 0.02  # A model attains the threshold only if its probability is beyond 1 - level, so aim past that.

# Trains a dual for a problem with one radius and one side on these scenarios, and adds it to the brackets.
Fit = Callable[[Aggregation, LearnedBrackets], None]


class LearnedSearch:
    """One side's bracket at any radius. `fitted` collects the brackets of every fit."""

    def __init__(
        self,
        problem: Aggregation,
        discrete: DiscreteProblem,
        side: str,
        seed: int,
        fit: Fit,
        fitted: list[LearnedBrackets],
    ) -> None:
        self._problem = problem
        self._discrete = discrete
        self._side = side
        self._seed = seed
        self._fit = fit
        self._fitted = fitted
        self._best = Attained.unmoved(discrete, side)

    def __call__(self, penalty: TransportPenalty, widest: float = math.inf) -> Found:
        assert isinstance(penalty, Ball)
        discrete = self._discrete
        if not may_move(discrete, Radius(penalty.radius)):
            unmoved = Attained.unmoved(discrete, self._side)
            return Found(unmoved, unmoved.score, evidence={"kind": "unmoved"})
        return self._quantile(penalty) if discrete.measure == "var" else self._trained(discrete, penalty)

    def _trained(self, discrete: DiscreteProblem, ball: Ball) -> Found:
        single = copy.copy(self._problem)
        single._set(side=self._side, radius=(ball.radius,), target=None)
        single._set(measure=discrete.measure, threshold=discrete.threshold)
        brackets = LearnedBrackets(single, discrete.learnable(), self._seed)
        self._fit(single, brackets)
        self._fitted.append(brackets)
        return brackets.found(self._side, Radius(ball.radius))

    def _quantile(self, ball: Ball) -> Found:
        """A secant on the logarithm of the probability, kept between the best model's VaR and the last failure."""
        discrete = self._discrete
        assert discrete.mass is not None
        sign = SIGNS[self._side]
        best = Attained.unmoved(discrete, self._side).better(Attained.of(discrete, self._side, ball, self._best.plan))
        aim = math.log(discrete.mass * (1 + sign * _SURPLUS))
        # By how much the threshold rises when the probability falls by the factor e.
        reach = self._tail_scale()
        threshold = best.risk + sign * reach / 2
        failed = sign * math.inf
        trials: list[tuple[float, float]] = []
        proofs = []
        for _ in range(QUANTILE_FITS):
            found = self._trained(replace(discrete, measure="exceedance", mass=None, threshold=threshold), ball)
            best = best.better(Attained.of(discrete, self._side, ball, found.model.plan))
            proofs += self._fitted[-1].potentials
            if sign * (best.risk - threshold) < 0:
                failed = threshold
            miss = math.log(max(found.model.risk, discrete.mass / 20)) - aim
            if trials and (trials[-1][1] - miss) * (threshold - trials[-1][0]) > 0:
                reach = (threshold - trials[-1][0]) / (trials[-1][1] - miss)
            trials.append((threshold, miss))
            threshold += reach * miss
            if not sign * best.risk < sign * threshold < sign * failed:
                beyond = best.risk + sign * reach / 2
                threshold = (best.risk + failed) / 2 if math.isfinite(failed) else beyond
        self._best = best
        influence = np.zeros(len(discrete)) if found.influence is None else found.influence * reach / discrete.mass
        multiplier = None if found.multiplier is None else found.multiplier * reach / discrete.mass
        if not discrete.has_knapsack or getattr(discrete.loss, "misled", False):
            return Found(best, None, multiplier, influence)
        from rrisk.problems.aggregation.certificate.knapsack import quantile_bound  # Numba is slow to load.

        bound, evidence = quantile_bound(discrete, self._side, proofs, ball, best)
        return Found(best, bound, multiplier, influence, evidence)

    def _tail_scale(self) -> float:
        discrete = self._discrete
        assert discrete.mass is not None
        masses = (min(discrete.mass * math.e, 0.99), discrete.mass / math.e)
        low, high = (upper_tail(discrete.losses, discrete.weights, mass).threshold for mass in masses)
        return (high - low) / 2 or discrete.scale
