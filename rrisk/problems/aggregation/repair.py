"""The attained side: from a learned coupling to an admissible model. Nothing here searches; that is `polish`.

A learned law meets the marginals and the radius only roughly. Two steps make it admissible, whatever was learned:

1. Each scenario gets, for each block, the reference's own value of the same rank as its learned target. The marginals
   then hold exactly.
2. Models are mixed with each other, or with the reference, to meet the radius. Costs mix linearly.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.budgets import Ball, TransportPenalty
from rrisk.optimise.multiplier import Frontier, Vertex
from rrisk.optimise.rearrangement import deal
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.models import Attained, Plan, mixture


class Arrangement:
    """Scenarios are cut into atoms small enough to move freely. For each block, the atoms stand in a queue and take
    the block's values in their sorted order.

    With unequal weights an atom's place in the queue may span several values. `risks` then holds the middle one, which
    is good enough to search with, and `plan` splits the atom.
    """

    def __init__(self, discrete: DiscreteProblem) -> None:
        self.discrete = discrete
        fewest = 2048 if discrete.mass is None else min(max(2048, 50 / discrete.mass), 65536)
        copies = np.ceil(discrete.weights * fewest * (1 - 1e-9)).astype(int)
        self.sources = np.repeat(np.arange(len(discrete)), copies)
        self.weights = np.repeat(discrete.weights / copies, copies)
        self.even = self.weights.min() == self.weights.max()
        self.origins = np.ascontiguousarray(discrete.places[self.sources])
        self.own_risks = np.ascontiguousarray(discrete.values[self.sources])
        self.sorted_atoms = np.array([block_order(self.own_risks, block) for block in discrete.blocks])
        self.queues, self.positions = self.sorted_atoms.copy(), np.argsort(self.sorted_atoms, axis=1)
        self.risks, self.places = self.own_risks.copy(), self.origins.copy()

    def __len__(self) -> int:
        return len(self.sources)

    def repaired(self, targets: Array) -> Self:
        """Each scenario gets the values whose ranks its target has."""
        pairs = zip(self.discrete.blocks, self.sorted_atoms, strict=True)
        wanted = targets[self.sources]
        return self.with_queues(np.array([block_order(wanted, block, atoms) for block, atoms in pairs]))

    def with_queues(self, queues: np.ndarray) -> Self:
        twin = copy.copy(self)
        for name in ("queues", "positions", "risks", "places"):
            setattr(twin, name, np.empty_like(getattr(self, name)))
        for block, queue in enumerate(queues):
            twin.line_up(block, queue)
        return twin

    def line_up(self, block: int, queue: np.ndarray) -> None:
        self.queues[block] = queue
        self.positions[block, queue] = np.arange(len(self))
        givers = self.sorted_atoms[block]
        if not self.even:
            middles = np.cumsum(self.weights[queue]) - self.weights[queue] / 2
            givers = givers[np.searchsorted(np.cumsum(self.weights[givers]), middles).clip(max=len(self) - 1)]
        for column in self.discrete.blocks[block]:
            self.risks[queue, column] = self.own_risks[givers, column]
            self.places[queue, column] = self.origins[givers, column]

    def swap(self, blocks: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        """Pairs of atoms, all different, trade places in these blocks' queues."""
        rows, partners = np.append(first, second), np.append(second, first)
        for block in blocks:
            self.positions[block, rows] = self.positions[block, partners]
            self.queues[block, self.positions[block, rows]] = rows
            for column in self.discrete.blocks[block]:
                self.risks[rows, column] = self.risks[partners, column]
                self.places[rows, column] = self.places[partners, column]

    def plan(self, queues: np.ndarray) -> Plan:
        masses, atoms, givers = deal(self.weights, list(zip(queues, self.sorted_atoms, strict=True)))
        return Plan(self.sources[atoms], masses, self.sources[givers].astype(np.int32))


def block_order(risks: Array, columns: tuple[int, ...], start: np.ndarray | None = None) -> np.ndarray:
    """Ascending for one risk. For several, by halving along each in turn, so that near in the order is near.

    Ties keep the order `start`.
    """
    size = len(risks)
    order = np.arange(size) if start is None else start
    for depth in range(1 if len(columns) == 1 else size.bit_length()):
        parts = (np.arange(size) << depth) // size
        order = order[np.lexsort((risks[order, columns[depth % len(columns)]], parts))]
    return order


def measured(discrete: DiscreteProblem, side: str, plan: Plan) -> Vertex:
    return Vertex(plan.cost(discrete), SIGNS[side] * plan.risk(discrete), plan)


def frontier_of(discrete: DiscreteProblem, side: str, models: Iterable[Vertex] = ()) -> Frontier:
    """What mixing these models and the reference can reach."""
    unmoved = Attained.unmoved(discrete, side)
    frontier = Frontier(Vertex(0.0, unmoved.score, unmoved.plan))
    for vertex in models:
        frontier.add(vertex)
    return frontier


def mixed_score(discrete: DiscreteProblem, side: str, models: Iterable[Vertex], penalty: TransportPenalty) -> float:
    """What the best mixture promises, without building it."""
    return frontier_of(discrete, side, models).best(penalty).score(penalty)


def best_model(discrete: DiscreteProblem, side: str, models: Sequence[Vertex], penalty: TransportPenalty) -> Attained:
    """The best mixture. For the best ES a mixture falls short of its promise, so one model alone may do better."""
    mix = frontier_of(discrete, side, models).best(penalty)
    share = mix.share * (1 - 1e-12)  # Rounding must not take the cost past the radius.
    best = Attained.of(discrete, side, penalty, mixture((1 - share, mix.left.model), (share, mix.right.model)))
    limit = penalty.radius if isinstance(penalty, Ball) else math.inf
    for single in (mix.left, *models):
        if single.cost <= limit and single.score - penalty(single.cost) > best.score:
            best = best.better(Attained.of(discrete, side, penalty, mixture((1.0, single.model))))
    return best
