"""Explicit models, and what a search finds for one radius or penalty.

A model is a coupling of the reference with a law that has the same marginals. Its rows name scenarios, not values, so
each of its points is a combination of values that the table holds. Its cost and its figure are always measured afresh.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.functions.budgets import Ball, TransportPenalty
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.measures import DualLine

COST_ROUNDING = 1e-13  # By this share a model may pass the radius.


@dataclass(frozen=True, eq=False)
class Plan:
    """Row r moves `weights[r]` of scenario `sources[r]` to the point whose block b is that of `donors[r, b]`."""

    sources: np.ndarray
    weights: Array
    donors: np.ndarray

    @classmethod
    def unmoved(cls, sources: np.ndarray, weights: Array, blocks: int) -> Self:
        return cls(sources, weights, np.repeat(sources.astype(np.int32)[:, None], blocks, axis=1))

    def diluted(self, discrete: DiscreteProblem, share: float) -> "Plan":
        """This share of the plan, and the rest of the reference."""
        rest = Plan.unmoved(np.arange(len(discrete)), discrete.weights, self.donors.shape[1])
        return mixture((share, self), (1 - share, rest))

    def risks(self, discrete: DiscreteProblem) -> Array:
        return discrete.combined(discrete.values, self.donors)

    def cost(self, discrete: DiscreteProblem) -> float:
        arrivals = discrete.combined(discrete.places, self.donors)
        return float(self.weights @ discrete.cost.of(arrivals - discrete.places[self.sources]))

    def risk(self, discrete: DiscreteProblem) -> float:
        return discrete.risk(discrete.losses_at(self.risks(discrete)), self.weights)


def mixture(*parts: tuple[float, Plan]) -> Plan:
    """The plans mixed in the given shares, with equal rows merged."""
    keys = np.concatenate([np.column_stack([plan.sources, plan.donors]) for _, plan in parts]).astype(np.int32)
    weights = pd.Series(np.concatenate([share * plan.weights for share, plan in parts]))
    groups = weights.groupby(list(keys.T)).ngroup().to_numpy()
    totals = np.bincount(groups, weights).astype(float, copy=False)
    merged = np.empty((len(totals), keys.shape[1]), dtype=np.int32)
    merged[groups] = keys
    return Plan(merged[totals > 0, 0], totals[totals > 0], merged[totals > 0, 1:])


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
            risk = upper_tail(discrete.loss.values(plan.risks(discrete)), plan.weights, discrete.tail + 1e-13).threshold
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
    line: DualLine | None = None

    @classmethod
    def below(cls, line: DualLine, penalty: TransportPenalty, model: Attained) -> Self:
        return cls(model, line.bound(penalty), line.multiplier, line.influence, line.evidence, line)
