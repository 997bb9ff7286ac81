"""The attained side: repair a learned coupling, polish it, and mix models to meet the budget."""

import math
from dataclasses import dataclass

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.budgets import Budget, Radius, fixed_price
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.frontier import Frontier, Vertex
from rrisk.problems.aggregation.plans import Plan, mixture
from rrisk.problems.aggregation.refine.arrangement import Arrangement
from rrisk.problems.aggregation.refine.polish import Polisher

_PRICES = 7
_EPOCHS = 40
_CLOSE = 2e-4  # Of the loss's scale: no further search for less than this.


@dataclass(frozen=True)
class Attained:
    """A model, measured afresh. `score` is net of the penalty."""

    plan: Plan
    cost: float
    risk: float
    score: float


class Search:
    """One side's models. They are shared between budgets, so the curve is monotone."""

    def __init__(self, case: DiscreteProblem, side: str, seed: int) -> None:
        self.case, self.side, self.sign = case, side, SIGNS[side]
        self.rng = np.random.default_rng([seed, 1])
        self.start = Arrangement(case)
        self.frontier = Frontier(Vertex(0.0, self.sign * case.reference, self.start.queues))
        self._whole = list(self.frontier.vertices)

    def repaired_score(self, targets: Array, budget: Budget) -> float:
        """What the learned coupling attains with repair and mixing alone."""
        alone = Frontier(self.frontier.vertices[0])
        alone.add(self._vertex(self.start.following(targets).queues))
        return alone.best(budget).score(budget)

    def quick_score(self, targets: Array, price: float, budget: Budget) -> float:
        """A running figure for the training history."""
        frontier = Frontier(self.frontier.vertices[0])
        for factor in (0.9, 1.1):
            polisher = Polisher(self.start.following(targets), self.side, price * factor, np.random.default_rng(0))
            frontier.add(self._vertex(polisher.run(epochs=1, rounds=8)))
        return frontier.best(budget).score(budget)

    def improve(self, targets: Array, price: float, budget: Budget, ceiling: float) -> None:
        """Polish the learned coupling near the learned price, until there are models on both sides of the budget."""
        learned = self.start.following(targets)
        cheap, dear, step = math.inf, 0.0, 1.06  # The nearest prices at which too little, and too much, was spent.
        state, tolerance = learned.copy(), _CLOSE * self.case.scale
        for _ in range(_PRICES):
            before = self.frontier.best(budget).score(budget)
            enough = ceiling - float(budget.conjugate(price)) - tolerance / 2
            vertex = self._polished(state, price, enough=enough)
            mix = self.frontier.best(budget)
            bracketed = dear > 0 and math.isfinite(cheap)
            stalled = bracketed and mix.score(budget) - before < tolerance / 4
            if ceiling - mix.score(budget) < tolerance or stalled or fixed_price(budget) is not None:
                break
            if vertex.cost > budget.demand(price):
                dear = price
            else:
                cheap = price
            if dear > 0 and math.isfinite(cheap):
                price = mix.price if dear < mix.price < cheap else math.sqrt(dear * cheap)
                state = self.start.with_queues(mix.right.model)
            else:
                price, step = price * step if dear > 0 else price / step, step**2.5
                # A model that spends too little may have lost the learned shape.
                state = self.start.with_queues(vertex.model) if dear > 0 else learned.copy()
        mix = self.frontier.best(budget)
        if isinstance(budget, Radius) and ceiling - mix.score(budget) >= tolerance:
            # Mixing costs something in the best case, so also try one model that spends the whole radius.
            self._polished(self.start.with_queues(mix.left.model), 0.9 * mix.price, cap=budget.size * (1 - 1e-9))

    def attained(self, budget: Budget, earlier: Attained | None = None) -> Attained:
        """The best model for the budget. `earlier` is one for another budget, which may serve too."""
        mix, limit = self.frontier.best(budget), budget.size if isinstance(budget, Radius) else math.inf
        affordable = [vertex for vertex in self._whole if vertex.cost <= limit]
        single = max(affordable, key=lambda vertex: vertex.score - budget.charge(vertex.cost))
        share = mix.share * (1 - 1e-12)  # Rounding must not take the cost past the radius.
        plans = [
            mixture((1 - share, self.start.plan(mix.left.model)), (share, self.start.plan(mix.right.model))),
            mixture((1.0, self.start.plan(single.model))),
            *([earlier.plan] if earlier is not None and earlier.cost <= limit else []),
        ]
        measured = [(plan, plan.cost(self.case), plan.risk(self.case)) for plan in plans]
        found = [Attained(plan, cost, risk, self.sign * risk - budget.charge(cost)) for plan, cost, risk in measured]
        return max(found, key=lambda each: each.score)

    def _polished(self, state: Arrangement, price: float, cap: float = math.inf, enough: float = math.inf) -> Vertex:
        vertex = self._vertex(Polisher(state, self.side, price, self.rng, cap).run(_EPOCHS, enough))
        self.frontier.add(vertex)
        if math.isfinite(cap):
            self._whole.append(vertex)
        return vertex

    def _vertex(self, queues: np.ndarray) -> Vertex:
        plan = self.start.plan(queues)
        return Vertex(plan.cost(self.case), self.sign * plan.risk(self.case), queues.astype(np.int32))
