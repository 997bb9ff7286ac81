"""The rearrangement algorithm (Puccetti and Rüschendorf), with block moves (Bernard and McLeish)."""

from collections.abc import Callable, Sequence

import numpy as np

from rrisk.core.checks import Array

_MOST_SWEEPS = 200
_BLOCK_MOVES = 24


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
            block = self.rng.choice(risks, self.rng.integers(2, min(risks // 2, 8) + 1), replace=False)
            part = self.sums(columns, block)
            sums -= part
            source = np.empty(self.points, dtype=np.intp)
            source[np.argsort(sums)] = np.argsort(-part)
            for risk in block:
                self.cells[risk] = self.cells[risk].take(source)
            sums += part.take(source)
