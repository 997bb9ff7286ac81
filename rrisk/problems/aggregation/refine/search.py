"""The attained side: repair a learned coupling, polish it, and mix models to meet the budget."""

import math

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.frontier import Frontier, Mix, Vertex
from rrisk.problems.aggregation.models import Attained
from rrisk.problems.aggregation.plans import Plan, mixture
from rrisk.problems.aggregation.refine.arrangement import Arrangement
from rrisk.problems.aggregation.refine.polish import Polisher

_MULTIPLIERS = 7
_EPOCHS = 40
_CLOSE = 2e-4  # Of the loss's scale: no further search for less than this.


class Search:
    """One side's models. They are shared between budgets, so the curve is monotone."""

    def __init__(self, discrete: DiscreteProblem, side: str, seed: int) -> None:
        self.discrete, self.side, self.sign = discrete, side, SIGNS[side]
        self.rng = np.random.default_rng([seed, 1])
        self.start = Arrangement(discrete)
        self.frontier = Frontier(Vertex(0.0, self.sign * discrete.reference, self.start.queues))
        self._whole = list(self.frontier.vertices)
        self._offered: list[Vertex] = []

    def offer(self, plan: Plan) -> None:
        """Take a model from another search."""
        self._offered.append(Vertex(plan.cost(self.discrete), self.sign * plan.risk(self.discrete), plan))

    def mix(self, penalty: TransportPenalty) -> Mix:
        """The best mixture of all the models so far."""
        frontier = Frontier(self.frontier.vertices[0])
        for vertex in (*self.frontier.vertices[1:], *self._offered):
            frontier.add(vertex)
        return frontier.best(penalty)

    def repaired_score(self, targets: Array, penalty: TransportPenalty) -> float:
        """What the learned coupling attains with repair and mixing alone."""
        alone = Frontier(self.frontier.vertices[0])
        alone.add(self._vertex(self.start.following(targets).queues))
        return alone.best(penalty).score(penalty)

    def quick_score(self, targets: Array, multiplier: float, penalty: TransportPenalty) -> float:
        """A running figure for the training history."""
        frontier = Frontier(self.frontier.vertices[0])
        for factor in (0.9, 1.1):
            polisher = Polisher(self.start.following(targets), self.side, multiplier * factor, np.random.default_rng(0))
            frontier.add(self._vertex(polisher.run(epochs=1, rounds=8)))
        return frontier.best(penalty).score(penalty)

    def improve(self, targets: Array, multiplier: float, penalty: TransportPenalty, ceiling: float) -> None:
        """Polish the learned coupling near its multiplier, until there are models on both sides of the budget."""
        learned = self.start.following(targets)
        cheap, dear, step = math.inf, 0.0, 1.06  # The nearest multipliers at which too little, and too much, was spent.
        state, tolerance = learned.copy(), _CLOSE * self.discrete.scale
        for _ in range(_MULTIPLIERS):
            before = self.frontier.best(penalty).score(penalty)
            enough = ceiling - float(penalty.conjugate(multiplier)) - tolerance / 2
            vertex = self._polished(state, multiplier, enough=enough)
            mix = self.frontier.best(penalty)
            bracketed = dear > 0 and math.isfinite(cheap)
            stalled = bracketed and mix.score(penalty) - before < tolerance / 4
            if ceiling - mix.score(penalty) < tolerance or stalled or penalty.fixed_multiplier is not None:
                break
            if vertex.cost > penalty.budget(multiplier):
                dear = multiplier
            else:
                cheap = multiplier
            if dear > 0 and math.isfinite(cheap):
                multiplier = mix.multiplier if dear < mix.multiplier < cheap else math.sqrt(dear * cheap)
                state = self.start.with_queues(mix.right.model)
            else:
                multiplier, step = multiplier * step if dear > 0 else multiplier / step, step**2.5
                # A model that spends too little may have lost the learned shape.
                state = self.start.with_queues(vertex.model) if dear > 0 else learned.copy()
        mix = self.frontier.best(penalty)
        if isinstance(penalty, Ball) and ceiling - mix.score(penalty) >= tolerance:
            # Mixing costs something in the best case, so also try one model that spends the whole radius.
            self._polished(
                self.start.with_queues(mix.left.model), 0.9 * mix.multiplier, cap=penalty.radius * (1 - 1e-9)
            )

    def attained(self, penalty: TransportPenalty, earlier: Attained | None = None) -> Attained:
        """The best model for the penalty. `earlier` is one for another penalty, which may serve too."""
        mix = self.mix(penalty)
        limit = penalty.radius if isinstance(penalty, Ball) else math.inf
        affordable = [vertex for vertex in self._whole if vertex.cost <= limit]
        single = max(affordable, key=lambda vertex: vertex.score - penalty(vertex.cost))
        share = mix.share * (1 - 1e-12)  # Rounding must not take the cost past the radius.
        plans = [
            mixture((1 - share, self._plan(mix.left)), (share, self._plan(mix.right))),
            mixture((1.0, self._plan(single))),
            *([earlier.plan] if earlier is not None and earlier.cost <= limit else []),
        ]
        return max(
            (Attained.of(self.discrete, self.side, penalty, plan) for plan in plans), key=lambda each: each.score
        )

    def _plan(self, vertex: Vertex) -> Plan:
        return vertex.model if isinstance(vertex.model, Plan) else self.start.plan(vertex.model)

    def _polished(
        self, state: Arrangement, multiplier: float, cap: float = math.inf, enough: float = math.inf
    ) -> Vertex:
        epochs = min(_EPOCHS, max(_EPOCHS * 8 // self.discrete.dimension, 4))  # Each costs more with more risks.
        vertex = self._vertex(Polisher(state, self.side, multiplier, self.rng, cap).run(epochs, enough))
        self.frontier.add(vertex)
        if math.isfinite(cap):
            self._whole.append(vertex)
        return vertex

    def _vertex(self, queues: np.ndarray) -> Vertex:
        plan = self.start.plan(queues)
        return Vertex(plan.cost(self.discrete), self.sign * plan.risk(self.discrete), queues.astype(np.int32))
