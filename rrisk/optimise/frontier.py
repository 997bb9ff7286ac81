"""The trade between transport cost and risk: attained models below it, dual lines above it."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from rrisk.core.checks import Array
from rrisk.functions.penalties import TransportPenalty


@dataclass(frozen=True, eq=False)
class Vertex:
    """A model with its cost. `score` is its risk, negated for the best case so that more is always better."""

    cost: float
    score: float
    model: Any


@dataclass(frozen=True, eq=False)
class Line:
    """No model scores more than `intercept` + `multiplier` x its cost.

    `influence` is each scenario's part in that, and `evidence` the dual solution from which it can be rechecked.
    """

    multiplier: float
    intercept: float
    influence: Array | None = None
    evidence: Mapping[str, Any] | None = None

    def bound(self, penalty: TransportPenalty) -> float:
        return float(penalty.conjugate(self.multiplier)) + self.intercept


@dataclass(frozen=True)
class Mix:
    """`share` of the model `right` and the rest of `left`. `multiplier` is the slope that would support it."""

    left: Vertex
    right: Vertex
    share: float
    multiplier: float

    @property
    def cost(self) -> float:
        return self.left.cost + self.share * (self.right.cost - self.left.cost)

    def score(self, penalty: TransportPenalty) -> float:
        return self.left.score + self.share * (self.right.score - self.left.score) - penalty(self.cost)


class Frontier:
    """The rising concave hull of the models found so far, which starts at the unmoved one."""

    def __init__(self, unmoved: Vertex) -> None:
        self.vertices = [unmoved]

    def add(self, vertex: Vertex) -> bool:
        """Whether the model improves on the hull."""
        hull = [self.vertices[0]]
        for new in sorted([*self.vertices[1:], vertex], key=lambda v: (v.cost, -v.score)):
            if new.score > hull[-1].score and new.cost > hull[-1].cost:
                while len(hull) > 1 and _slope(hull[-2], hull[-1]) <= _slope(hull[-2], new):
                    hull.pop()
                hull.append(new)
        self.vertices = hull
        return vertex in hull

    def best(self, penalty: TransportPenalty) -> Mix:
        for left, right in pairwise(self.vertices):
            slope = _slope(left, right)
            wanted = penalty.budget(slope)
            if wanted <= left.cost:
                return Mix(left, left, 0.0, max(slope, penalty.slope(left.cost)))
            if wanted < right.cost:
                return Mix(left, right, (wanted - left.cost) / (right.cost - left.cost), slope)
        last = self.vertices[-1]
        return Mix(last, last, 0.0, penalty.slope(last.cost))


def _slope(left: Vertex, right: Vertex) -> float:
    return (right.score - left.score) / (right.cost - left.cost)
