"""A rearrangement of the reference's own values among its scenarios. Whatever is done to it, the marginals hold."""

import copy
from typing import Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.plans import Plan, handed_over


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
        self.sources, self.weights = (
            np.repeat(np.arange(len(discrete)), copies),
            np.repeat(discrete.weights / copies, copies),
        )
        self.even = self.weights.min() == self.weights.max()
        self.origins = np.ascontiguousarray(discrete.places[self.sources])
        self.own_risks = np.ascontiguousarray(discrete.values[self.sources])
        self.sorted_atoms = np.array([block_order(self.own_risks, block) for block in discrete.blocks])
        self.queues, self.positions = self.sorted_atoms.copy(), np.argsort(self.sorted_atoms, axis=1)
        self.risks, self.places = self.own_risks.copy(), self.origins.copy()

    def __len__(self) -> int:
        return len(self.sources)

    def copy(self) -> Self:
        twin = copy.copy(self)
        for name in ("queues", "positions", "risks", "places"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def following(self, targets: Array) -> Self:
        """The repair of a learned coupling: each scenario gets the values whose ranks its target has."""
        wanted, pairs = targets[self.sources], zip(self.discrete.blocks, self.sorted_atoms, strict=True)
        return self.with_queues(np.array([block_order(wanted, block, atoms) for block, atoms in pairs]))

    def with_queues(self, queues: np.ndarray) -> Self:
        twin = self.copy()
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
            self.risks[queue, column], self.places[queue, column] = (
                self.own_risks[givers, column],
                self.origins[givers, column],
            )

    def swap(self, blocks: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        """Pairs of atoms, all different, trade places in these blocks' queues."""
        rows, partners = np.append(first, second), np.append(second, first)
        for block in blocks:
            self.positions[block, rows] = self.positions[block, partners]
            self.queues[block, self.positions[block, rows]] = rows
            for column in self.discrete.blocks[block]:
                self.risks[rows, column] = self.risks[partners, column]
                self.places[rows, column] = self.places[partners, column]

    def costs(self) -> Array:
        return self.discrete.cost.of(self.places - self.origins)

    def plan(self, queues: np.ndarray) -> Plan:
        if not self.even:
            start = Plan.unmoved(self.sources, self.weights, len(queues))
            return handed_over(start, dict(enumerate(zip(queues, self.sorted_atoms, strict=True))))
        donors = np.empty((len(self), len(queues)), dtype=np.int32)
        np.put_along_axis(donors, queues.T, self.sources[self.sorted_atoms].T, 0)
        return Plan(self.sources, self.weights, donors)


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
