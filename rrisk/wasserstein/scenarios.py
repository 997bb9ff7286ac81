"""The scenarios on which shifts and martingales are judged: all atoms, or fresh quasi-random draws in batches."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rrisk.core.checks import Array
from rrisk.distributions.markets import Atoms, Reference

BATCHES = 16
PILOT_ROWS = 2048
CHUNK_NUMBERS = 2**20
EVALUATION_STREAM = 2**31 - 1  # apart from the streams of the training batches


@dataclass(frozen=True)
class Scenarios:
    """`source` numbers the rows of x in the user's table. Atoms have no sampling error, and `batches` is then 0."""

    x: Array
    weights: Array
    source: np.ndarray
    batches: int
    price: float
    price_error: float

    def error(self, values: Array) -> float:
        """The standard error of the mean of `values`."""
        return _error(values.reshape(self.batches, -1).mean(1)) if self.batches else 0.0

    def pilot(self) -> tuple[Array, Array]:
        """A few scenarios with weights, on which a search is cheap."""
        rows, weights = self.pilot_rows()
        return self.x[rows], weights

    def pilot_rows(self) -> tuple[np.ndarray, Array]:
        if len(self.x) <= PILOT_ROWS:
            return np.arange(len(self.x)), self.weights
        middles = (np.arange(PILOT_ROWS) + 0.5) / PILOT_ROWS
        rows = np.arange(PILOT_ROWS) if self.batches else np.searchsorted(np.cumsum(self.weights), middles)
        return rows, np.full(PILOT_ROWS, 1 / PILOT_ROWS)


def draw_scenarios(
    reference: Reference, values: Callable[[Array], Array], samples: int, seed: int, assets: int | None = None
) -> Scenarios:
    """All atoms of positive weight, or `samples` draws, rounded up to a power of two; the first `assets` coordinates.

    `values` gives the payoff of an array of scenarios, and refuses one that is not finite.
    """
    if isinstance(reference, Atoms):
        rows = np.flatnonzero(reference.weights > 0)
        x, weights = reference.values[rows, :assets], reference.weights[rows]
        return Scenarios(x, weights, rows, 0, float(weights @ values(x)), 0.0)
    rng = np.random.default_rng([seed, EVALUATION_STREAM])
    size = 2 ** math.ceil(math.log2(samples / BATCHES))
    x = np.concatenate([reference.draw_evenly(size, rng)[:, :assets] for _ in range(BATCHES)])
    values(x)
    # The reference price is far noisier than the margin, and far cheaper, so it has a larger sample of its own.
    large = max(size, 2 ** min(16, int(math.log2(2**19 / reference.dimension))))
    means = np.array([values(reference.draw_evenly(large, rng)[:, :assets]).mean() for _ in range(BATCHES)])
    return Scenarios(x, np.full(len(x), 1 / len(x)), np.arange(len(x)), BATCHES, float(means.mean()), _error(means))


def chunks(rows: int, numbers_per_row: int) -> list[slice]:
    """Slices small enough to keep memory flat, whatever the number of scenarios."""
    step = max(CHUNK_NUMBERS // numbers_per_row, 1)
    return [slice(start, start + step) for start in range(0, rows, step)]


def plotted_points(x: Array, nonnegative: bool = False) -> Array:
    """A grid over the bulk of the scenarios in one or two dimensions; in more, some of the scenarios."""
    if x.shape[1] > 2:
        return x[:256]
    low, high = np.quantile(x, [0.001, 0.999], axis=0)
    room = np.where(low == high, np.abs(low) / 2 + (low == 0), (high - low) / 2 if len(x) < 100 else 0.0)
    axes = np.linspace((low - room).clip(0 if nonnegative else None), high + room, 301 if x.shape[1] == 1 else 41).T
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, x.shape[1])


def _error(means: Array) -> float:
    return float(means.std(ddof=1) / math.sqrt(len(means)))
