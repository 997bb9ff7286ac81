"""Aggregation by learned duals. Each fit is what a user does: build a `DualTransport`, train it, call `bracket()`.

A mean, an ES or a probability takes one fit for each side and budget. VaR takes a few fits of a probability, at the
thresholds that `QuantileSearch` chooses. A target takes a few at the radii that `WorstCaseCurve` chooses. All fits of a
run use the same scenarios.
"""

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from rrisk.core.checks import sides
from rrisk.core.result import Result
from rrisk.functions.budgets import Ball, Budget, Radius, TransportPenalty
from rrisk.functions.checked import is_misled
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.brackets import BallSearch, Bracket, curve, target_brackets
from rrisk.problems.aggregation.discrete import MASS_ROUNDING, SIGNS, DiscreteProblem
from rrisk.problems.aggregation.exact.certificate import quantile_bound
from rrisk.problems.aggregation.learned import Pool, learned_result, may_move, search_without_blocks
from rrisk.problems.aggregation.models import Attained, Found
from rrisk.problems.aggregation.module import DualTransport, scenarios_to_learn_on
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.settings import PRESETS, DualSettings
from rrisk.problems.measures import QuantileSearch, Trial
from rrisk.problems.reverse import ReverseSettings
from rrisk.training.session import Session

__all__ = ["PRESETS", "solve"]

_VAR_FITS = 4
_REVERSE = ReverseSettings(precision=0.02, trials=5)


def solve(problem: Aggregation, settings: DualSettings, session: Session) -> Result:
    discrete = scenarios_to_learn_on(problem, session.seed)
    learner = Learner(problem, session)
    if problem.target is None:
        brackets = [each for side in sides(problem.side) for each in learner.forward(discrete, side)]
    else:
        session.plan(len(problem.target) * (_REVERSE.trials + _VAR_FITS * (problem.measure == "var")))
        brackets = target_brackets(discrete, problem.target, learner.search, _REVERSE)
    return learned_result(problem, discrete, brackets, learner.pools, settings)


@dataclass
class Learner:
    """Runs the fits of one problem, and keeps what they find."""

    problem: Aggregation
    session: Session
    pools: list[Pool] = field(default_factory=list)

    def forward(self, discrete: DiscreteProblem, side: str) -> list[Bracket]:
        asked = self.problem.budgets
        budgets = [budget for budget in dict.fromkeys(asked) if may_move(discrete, budget)]
        fits_each = _VAR_FITS if discrete.measure == "var" else 1
        self.session.plan(fits_each * len(budgets) * len(sides(self.problem.side)))
        if discrete.measure == "var":
            return curve(discrete, side, self.search(discrete, side), asked)
        pool = self.pool(discrete, side)
        for budget in budgets:  # In the order given, on which resuming relies.
            self.fit(pool, budget)
        return pool.brackets(asked)

    def pool(self, discrete: DiscreteProblem, side: str) -> Pool:
        self.pools.append(Pool(discrete, side))
        return self.pools[-1]

    def fit(self, pool: Pool, budget: Budget) -> None:
        discrete = pool.discrete
        single = copy.copy(self.problem)  # Not made anew, which would check and convert the reference again.
        single._set(side=pool.side, measure=discrete.measure, threshold=discrete.threshold, target=None, rivals={})
        single._set(**({"radius": (budget.size,)} if isinstance(budget, Radius) else {"penalty": (budget,)}))
        module = self.session.module(DualTransport, single, _discrete=discrete)
        self.session.fit(module)
        if findings := module.bracket().findings:
            pool.fits[budget] = findings

    def search(self, discrete: DiscreteProblem, side: str = "worst") -> BallSearch:
        """The bracket at any radius, by one fit, or by a few for VaR."""
        pool = self.pool(discrete, side)
        best = Attained.unmoved(discrete, side)

        def in_ball(penalty: TransportPenalty, widest: float = math.inf) -> Found:
            nonlocal best
            assert isinstance(penalty, Ball)
            radius = Radius(penalty.radius)
            if not may_move(discrete, radius):
                return pool.found(radius)
            if discrete.measure != "var":
                self.fit(pool, radius)
                return pool.found(radius)
            start = Attained.unmoved(discrete, side).better(Attained.of(discrete, side, penalty, best.plan))
            found = self._value_at_risk(discrete, side, penalty, start)
            best = found.model
            return found

        return in_ball

    def _value_at_risk(self, discrete: DiscreteProblem, side: str, ball: Ball, start: Attained) -> Found:
        """Each fit's model attains some VaR, and its potentials rule out the sums whose probability is too small."""
        sign, mass = SIGNS[side], discrete.tail
        tried: list[tuple[Pool, Found]] = []

        def probability(score: float, precision: float) -> Trial:
            pool = self.pool(discrete.reaching(score) if side == "worst" else discrete.exceeding(-score), side)
            self.fit(pool, Radius(ball.radius))
            found = pool.found(Radius(ball.radius))
            tried.append((pool, found))
            plan = found.model.plan
            law = sign * discrete.losses_at(plan.risks(discrete)), plan.weights
            return Trial(found.model.risk if side == "worst" else 1 - found.model.risk, law=law)

        # By how much the threshold rises when the probability falls by the factor e.
        low, high = (
            upper_tail(discrete.losses, discrete.weights, m) for m in (min(mass * math.e, 0.99), mass / math.e)
        )
        scale = (high.threshold - low.threshold) / 2 or discrete.scale
        needed = mass * (1 + MASS_ROUNDING) if side == "worst" else 1 - mass * (1 + MASS_ROUNDING)
        search = QuantileSearch(probability, needed, start.score, math.inf, scale)
        # The search aims 0.4 tolerances short. Stored runs have their first fit half a scale beyond the start.
        tolerance = 0.05 * scale
        search.run(lambda low, high: tolerance, _VAR_FITS, start=start.score + scale / 2 + 0.4 * tolerance)
        model = start
        for _, found in tried:
            model = model.better(Attained.of(discrete, side, ball, found.model.plan))
        last, stretch = tried[-1][1], search.scale / mass
        influence = np.zeros(len(discrete)) if last.influence is None else last.influence * stretch
        found = Found(model, None, (last.multiplier or 0.0) * stretch, influence)
        if is_misled(discrete.loss):
            return found
        if (relaxed := search_without_blocks(discrete, side)) is not None:
            proof = relaxed(ball)
            return replace(found, bound=proof.bound, evidence=proof.evidence)
        if not discrete.has_knapsack:
            return found
        duals = [dual for pool, _ in tried for fit in pool.fits.values() for dual in fit.duals]
        bound, evidence = quantile_bound(discrete, side, duals, ball, model)
        return replace(found, bound=bound, evidence=evidence)
