"""Measured models, and what a search finds for one radius or penalty."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.plans import Plan

COST_ROUNDING = 1e-13


@dataclass(frozen=True)
class Attained:
    """A model with its cost and its figure. `score` is that figure, negated for the best case, net of the penalty."""

    plan: Plan
    cost: float
    risk: float
    score: float

    @classmethod
    def of(cls, discrete: DiscreteProblem, side: str, penalty: TransportPenalty, plan: Plan) -> Self:
        """The plan, mixed with the reference if it would cost more than the radius."""
        cost = plan.cost(discrete)
        radius = penalty.radius if isinstance(penalty, Ball) else math.inf
        if cost > radius * (1 + COST_ROUNDING):
            share = radius / cost * (1 - COST_ROUNDING)
            plan = plan.diluted(discrete, share)
            cost *= share
        cost = min(cost, radius)
        risk = plan.risk(discrete)
        if (discrete.measure, side) == ("var", "best"):
            # No allowance that flatters the model: a recheck must not find a higher VaR.
            assert discrete.mass is not None
            risk = upper_tail(discrete.loss.values(plan.risks(discrete)), plan.weights, discrete.mass + 1e-13).threshold
        return cls(plan, cost, risk, SIGNS[side] * risk - penalty(cost))

    @classmethod
    def unmoved(cls, discrete: DiscreteProblem, side: str) -> Self:
        plan = Plan.unmoved(np.arange(len(discrete)), discrete.weights, len(discrete.blocks))
        return cls(plan, 0.0, discrete.reference, SIGNS[side] * discrete.reference)

    def better(self, other: Self) -> Self:
        return other if other.score > self.score else self


@dataclass(frozen=True, eq=False)
class Found:
    """A model, and a score that none passes if one is proven. `evidence` is the dual solution behind that bound.

    The score moves with the sample like the mean of `influence`. `line` bounds it at every radius.
    """

    model: Attained
    bound: float | None
    multiplier: float | None = None
    influence: Array | None = None
    evidence: Mapping[str, Any] | None = None
    line: Line | None = None

    @classmethod
    def below(cls, line: Line, penalty: TransportPenalty, model: Attained) -> Self:
        return cls(model, line.bound(penalty), line.multiplier, line.influence, line.evidence, line)
