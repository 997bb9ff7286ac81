"""Exposure paths, held in an array or drawn from a simulator, and handed out a batch at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rrisk.core.checks import Array, count, number, require_memory
from rrisk.core.errors import InputError

EXPOSURE = "exposure"
BATCH_CELLS = 2**16  # small enough for the solvers' work to stay in the cache

Variables = Mapping[str, Array]
Simulator = Callable[[np.random.Generator, int], ArrayLike | Mapping[str, ArrayLike]]


@dataclass(frozen=True, eq=False)
class LossGrid:
    """Two discretised scalars in place of paths and default dates, with the loss for each pair of their values."""

    losses: Array
    x: Array
    y: Array
    x_weights: Array
    y_weights: Array
    title: str


def gaussian_pair(power: int = 1, points: int = 201, limit: float = 6.0) -> LossGrid:
    """Standard normal X and Y on an even grid within ±`limit`, with the loss X^power Y.

    This is section 5.1 of Glasserman and Yang (2015).
    """
    power = count("power", power)
    limit = number("limit", limit, above=0, at_most=7)
    grid = np.linspace(-limit, limit, count("points", points, at_least=2, at_most=1000))
    weights = np.exp(-(grid**2) / 2)
    weights /= weights.sum()
    title = f"E[X{f'^{power}' * (power > 1)} Y] for standard normal X and Y"
    return LossGrid(np.outer(grid**power, grid), grid, grid, weights, weights, title)


@dataclass(frozen=True, eq=False)
class Paths:
    """Named variables, each with a row for each path and `width` columns. The first `skipped` columns are not used.

    `arrays` may be memory maps, which are never loaded whole. With a `simulator`, the seed fixes the `count` paths.
    """

    count: int
    width: int
    skipped: int
    arrays: Mapping[str, Any]
    weights: Array | None = None
    simulator: Any = None
    _held: dict[tuple[int, int], Variables] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def repeatable(self) -> bool:
        """Whether the seed fixes the paths. If not, each batch is drawn once and held: a proof needs fixed paths."""
        if self.simulator is None:
            return True
        size = min(self._batch_size, self.count)
        first, second = (self._simulated(np.random.default_rng(0), size) for _ in range(2))
        if all(np.array_equal(values, second.get(name, ())) for name, values in first.items()):
            return True
        require_memory(
            8.0 * self.count * self.width * len(first),
            "Holding the paths of a simulator that the seed does not fix",
            "Draw every random number from the simulator's argument rng.",
        )
        return False

    @property
    def _batch_size(self) -> int:
        return max(BATCH_CELLS // self.width, 64)

    def batches(self, seed: int) -> Iterator[tuple[slice, Variables]]:
        """All paths in order, the same on each call."""
        for index, start in enumerate(range(0, self.count, self._batch_size)):
            rows = slice(start, min(start + self._batch_size, self.count))
            if self.simulator is None:
                yield rows, self._rows(rows)
                continue
            batch = self._held.get((seed, index))
            if batch is None:
                batch = self._simulated(np.random.default_rng([seed, index]), rows.stop - start)
            if not self.repeatable:
                self._held[seed, index] = batch
            yield rows, batch

    def draw(self, rng: np.random.Generator, size: int) -> Variables:
        """Paths at random, or fresh ones from the simulator."""
        if self.simulator is not None:
            return self._simulated(rng, size)
        return self._rows(np.sort(rng.choice(self.count, size, p=self.weights)))

    def shares(self, rows: slice) -> Array:
        return np.full(rows.stop - rows.start, 1 / self.count) if self.weights is None else self.weights[rows]

    def _rows(self, rows: Any) -> Variables:
        return {name: np.asarray(array[rows, self.skipped :], dtype=float) for name, array in self.arrays.items()}

    def _simulated(self, rng: np.random.Generator, size: int) -> Variables:
        drawn = self.simulator(rng, size)
        drawn = drawn if isinstance(drawn, Mapping) else {EXPOSURE: drawn}
        if EXPOSURE not in drawn:
            raise InputError(f"The simulator returned {', '.join(map(str, drawn))}. Name one of them {EXPOSURE!r}.")
        return {
            name: np.array(path_array(f"simulator's {name}", values, (size, self.width))[:, self.skipped :], float)
            for name, values in drawn.items()
        }


def path_array(name: str, values: Any, shape: tuple[int, int] | None = None) -> Any:
    """`values` as a table of finite numbers. An array of floats is not copied."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        table = np.asarray(values)
        if table.dtype.kind in "cmM":
            raise TypeError
        table = table if table.dtype.kind in "fiu" else table.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"The {name} are ragged, or hold something other than numbers. Give a row for each path, and in each row "
            "a number for each date."
        ) from None
    if table.ndim != 2 or not table.size or shape not in (None, table.shape):
        wanted = "" if shape is None else f": {shape[0]:,} by {shape[1]:,}"
        raise InputError(
            f"The {name} have shape {table.shape}. Give a row for each path, a column for each date{wanted}."
        )
    step = max(16 * BATCH_CELLS // table.shape[1], 1)
    for start in range(0, len(table), step):
        if not (finite := np.isfinite(table[start : start + step])).all():
            row, column = np.argwhere(~finite)[0] + (start, 0)
            raise InputError(
                f"The {name} hold {table[row, column]} in row {row}, column {column} (counting from 0). Give every "
                "path a value at every date, with 0 after maturity."
            )
    return table
