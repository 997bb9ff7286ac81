"""Exact kernels for a payoff that is piecewise linear in one linear form.

Moves across that form only cost, so the problem has one dimension: the concave envelope of f(x + y) - cost(y) at 0.
On each segment, the best y against a given hedge has a closed form.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.base import Profile
from rrisk.problems.martingale.task import Kernels, MartingaleTask

MOST_CHORDS = 60


class Segments:
    """f(x + y * direction) - f(x) is levels + slopes * y, for y from `starts` to `ends`; a row for each scenario."""

    def __init__(self, task: MartingaleTask, profile: Profile, x: Array) -> None:
        size = np.linalg.norm(profile.direction)
        position = (x @ profile.direction)[:, None]
        signed = profile.times(task.sign)
        edges = (np.r_[-np.inf, profile.knots, np.inf] - position) / size
        self.task = task
        self.x = x
        self.direction = profile.direction / size
        self.slopes = signed.slopes * size
        self.levels = signed.slopes * position + signed.intercepts - task.values(x)[:, None]
        self.starts, self.ends = edges[:, :-1], edges[:, 1:]
        # Kernels keep this far inside a segment, so that rounding cannot put a point on the wrong side of a jump.
        self.inset = 1e-14 * (np.abs(position) + np.abs(profile.knots).max() + 1e-100) / size
        if task.nonnegative and x.shape[1] == 1:
            if self.direction[0] > 0:
                self.starts = np.maximum(self.starts, -x)
            else:
                self.ends = np.minimum(self.ends, x)

    def ceiling(self, hedge: Array) -> Array:
        """A bound on the gain of any kernel, from any position in the assets, of shape (n, d)."""
        held = [hedge @ self.direction, *(np.full(len(hedge), slope) for slope in self.slopes)]
        return np.min([self._peak(slice(None), slope, self.starts, self.ends)[1] for slope in held], axis=0)

    def best(self) -> tuple[Kernels, Array]:
        """The best kernels, and a bound on their gain."""
        if self.task.kernel == "coin_flip":
            distance = self._coin_flips(self.inset)[0]
            return Kernels.between(distance, distance, self.direction), self._coin_flips(0.0)[1]
        back, forth, hedge = self._chords()
        return Kernels.between(back, forth, self.direction), self.ceiling(hedge[:, None] * self.direction)

    def best_hedge(self) -> Array | None:
        """The hedge behind the bound of `best`. That of a coin flip needs none."""
        if self.task.kernel == "coin_flip":
            return None
        held = np.array([self._chords()[2], *(np.full(len(self.x), slope) for slope in self.slopes)])
        peaks = [self._peak(slice(None), slope, self.starts, self.ends)[1] for slope in held]
        return held[np.argmin(peaks, axis=0), np.arange(len(self.x)), None] * self.direction

    def _chords(self) -> tuple[Array, Array, Array]:
        """How far the best kernel goes back and forth, and the slope of the chord between its two points."""
        starts, ends = self.starts + self.inset, self.ends - self.inset
        left_ends = np.minimum(ends, -self.inset)
        right_starts = np.maximum(starts, self.inset)
        back, forth, hedge = np.zeros((3, len(self.x)))
        rows = np.flatnonzero((starts <= left_ends).any(1) & (right_starts <= ends).any(1))
        # Newton's method on the hedge: take the best point on each side, then the slope of the chord through both.
        for _ in range(MOST_CHORDS):
            left, left_peak = self._peak(rows, hedge[rows], starts[rows], left_ends[rows])
            right, right_peak = self._peak(rows, hedge[rows], right_starts[rows], ends[rows])
            back[rows], forth[rows] = -left, right
            scale = np.abs(self.levels[rows]).max(1) + np.abs(left_peak) + np.abs(right_peak)
            open_rows = np.abs(right_peak - left_peak) > 1e-13 * scale
            rows = rows[open_rows]
            hedge[rows] += ((right_peak - left_peak) / (right - left))[open_rows]
            if not len(rows):
                break
        return back, forth, hedge

    def _peak(self, rows: Any, hedge: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Where the hedged gain is largest within the limits, and its value there."""
        return self._largest(self.levels[rows], self.slopes - hedge[:, None], starts, ends, starts <= ends)

    def _coin_flips(self, inset: Any) -> tuple[Array, Array]:
        """The best distance for each pair of segments that heads and tails can land on."""
        heads, tails = np.indices((len(self.slopes),) * 2).reshape(2, -1)
        starts = np.maximum(np.maximum(self.starts[:, heads], -self.ends[:, tails]), 0) + inset
        ends = np.minimum(self.ends[:, heads], -self.starts[:, tails]) - inset
        levels = (self.levels[:, heads] + self.levels[:, tails]) / 2
        slopes = (self.slopes[heads] - self.slopes[tails]) / 2
        distance, gain = self._largest(levels, slopes, starts, ends, (starts <= ends) & (ends > 0))
        return np.where(gain > 0, distance, 0.0), gain.clip(0)

    def _largest(self, levels: Array, slopes: Array, starts: Array, ends: Array, valid: Any) -> tuple[Array, Array]:
        y = np.where(valid, np.clip(self.task.best_distance(slopes), starts, ends), 0.0)
        values = np.where(valid, levels + slopes * y - self.task.cost(y), -np.inf)
        best = (np.arange(len(values)), values.argmax(1))
        return y[best], values[best]
