"""Change the dependence and keep the marginals, by handing each risk's values to other rows.

`deal` does so in given orders, for any weights. `Rearrangement` searches for the orders that make the row sums of
equally likely cells most even: the rearrangement algorithm (Puccetti and Rüschendorf), with block moves (Bernard and
McLeish). It orders each column against the sum of the others, until that gains nothing.
"""

from collections.abc import Callable, Sequence

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time

_MOST_SWEEPS = 200
_BLOCK_MOVES = 24
_SLIVER = 2e-16  # Cuts closer than this differ by rounding only.


def deal(
    weights: Array, queues: Sequence[tuple[np.ndarray, np.ndarray]], supply: Array | None = None
) -> tuple[Array, np.ndarray, np.ndarray]:
    """In each queue (takers, givers), the rows `takers` take the values of the rows `givers`, mass for mass.

    The givers have the masses `supply`, by default the same `weights`. A row is split wherever the masses of some queue
    do not line up. Returns each piece's mass, its row, and its giver in each queue, with shape (pieces, queues). A row
    that is not among a queue's takers is its own giver.
    """
    supply = weights if supply is None else supply
    size = len(weights)
    if len(supply) == size and np.ptp(weights) == np.ptp(supply) == 0:
        donors = np.tile(np.arange(size, dtype=np.int32), (len(queues), 1))
        for column, (takers, givers) in zip(donors, queues, strict=True):
            column[takers] = givers
        return weights, np.arange(size), donors.T
    taken = [np.cumsum(weights[takers], dtype=np.longdouble) for takers, _ in queues]
    given = [np.cumsum(supply[givers], dtype=np.longdouble) for _, givers in queues]
    rows, offsets = _cuts(weights, [takers for takers, _ in queues], taken, given)
    is_last = np.append(np.diff(rows) > 0, True)
    masses = np.where(is_last, weights[rows], np.roll(offsets, -1)) - offsets
    donors = np.tile(rows.astype(np.int32), (len(queues), 1))
    for column, (takers, givers), taken_ends, given_ends in zip(donors, queues, taken, given, strict=True):
        begins = np.full(size, np.nan, dtype=np.longdouble)
        begins[takers] = taken_ends - weights[takers]
        moving = np.flatnonzero(~np.isnan(begins[rows]))
        middles = begins[rows[moving]] + offsets[moving] + masses[moving] / 2
        column[moving] = givers[np.searchsorted(given_ends[:-1], middles)]
    return masses, rows, donors.T


def _cuts(
    weights: Array, queues: list[np.ndarray], taken: list[np.ndarray], given: list[np.ndarray]
) -> tuple[np.ndarray, Array]:
    """Each piece's row, and where in the row's mass it starts: at 0, or where a giver runs out."""
    rows = [np.arange(len(weights))]
    offsets = [np.zeros(len(weights))]
    for takers, taken_ends, given_ends in zip(queues, taken, given, strict=True):
        place = np.searchsorted(taken_ends[:-1], given_ends[:-1], side="right")
        offset = (given_ends[:-1] - taken_ends[place] + weights[takers[place]]).astype(float)
        is_inner = (offset > _SLIVER) & (offset < weights[takers[place]] - _SLIVER)
        rows.append(takers[place][is_inner])
        offsets.append(offset[is_inner])
    row = np.concatenate(rows)
    offset = np.concatenate(offsets)
    order = np.lexsort((offset, row))
    distinct = order[np.append(True, (np.diff(row[order]) > 0) | (np.diff(offset[order]) > _SLIVER))]
    return row[distinct], offset[distinct]


class Rearrangement:
    """Row r holds cell `cells[i, r]` of risk i. Each column of values descends with the cell number."""

    def __init__(self, risks: int, points: int, rng: np.random.Generator) -> None:
        self.rng = rng
        self.cells = rng.permuted(np.tile(np.arange(points, dtype=np.int32), (risks, 1)), axis=1)

    @property
    def points(self) -> int:
        return self.cells.shape[1]

    def double(self) -> None:
        """Split every row and cell in two, which keeps the order found so far."""
        self.cells = 2 * np.repeat(self.cells, 2, axis=1)
        for row in self.cells:
            flips = self.rng.integers(2, size=len(row) // 2, dtype=np.int32)
            row[0::2] += flips
            row[1::2] += 1 - flips

    def sums(self, columns: Sequence[Array], chosen: Sequence[int] | np.ndarray | None = None) -> Array:
        total = np.zeros(self.points)
        for risk in range(len(columns)) if chosen is None else chosen:
            total += columns[risk].take(self.cells[risk])
        return total

    def flatten(self, columns: Sequence[Array], merit: Callable[[Array], float], gain: float) -> float:
        """Even out the row sums until a round adds less than the share `gain` to their merit, and return the merit.

        Stopping on the merit rather than on the order keeps ties from cycling.
        """
        sums = self.sums(columns)
        numbers = np.arange(self.points, dtype=np.int32)
        best = merit(sums)
        for _ in range(_MOST_SWEEPS):
            before = best
            for column, cells in zip(columns, self.cells, strict=True):
                if out_of_time():
                    break
                sums -= column.take(cells)
                cells[np.argsort(sums)] = numbers
                sums += column.take(cells)
            if merit(sums) - before <= gain * abs(before):
                self._move_blocks(columns, sums)
            sums = self.sums(columns)  # Afresh: a huge value leaves its rounding in a running sum.
            best = merit(sums)
            if best - before <= gain * abs(before):
                break
        return best

    def _move_blocks(self, columns: Sequence[Array], sums: Array) -> None:
        """Order the sum of a few risks against that of the rest. With three risks or fewer this is nothing new."""
        risks = len(columns)
        for _ in range(min(_BLOCK_MOVES, 2 ** min(risks - 1, 9) - 1 - risks) if risks > 3 else 0):
            if out_of_time():
                return
            block = self.rng.choice(risks, self.rng.integers(2, min(risks // 2, 8) + 1), replace=False)
            part = self.sums(columns, block)
            sums -= part
            source = np.empty(self.points, dtype=np.intp)
            source[np.argsort(sums)] = np.argsort(-part)
            for risk in block:
                self.cells[risk] = self.cells[risk].take(source)
            sums += part.take(source)
