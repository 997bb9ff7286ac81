"""For a loss that is a rising function of a sum: each scenario's best move against a dual solution.

Scenario x chooses atoms y to maximise g = curve(Σ u_i(y_i)) - Σ [H_i(y_i) + λ |y_i - x_i|]. On a box of atoms and a
concave stretch of the curve, and for any θ >= 0, that is at most

    max_s [curve(s) - θ s] + Σ max_{y_i} [θ u_i(y_i) - H_i(y_i) - λ |y_i - x_i|].

Every bound here is such a sum. How θ is chosen, and which boxes are split, decides only how soon it is low enough.
"""

from dataclasses import dataclass

import numpy as np

from rrisk.verify.audit import CannotRecheck
from rrisk.verify.run import Array

_MOST_BOXES = 3_000_000
_CELLS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Risk:
    """A risk's atoms by rising `places`. `terms` (u) and `outlays` (H) are linear in the place between `knots`."""

    places: Array
    terms: Array
    outlays: Array
    knots: np.ndarray


@dataclass(frozen=True)
class Knapsack:
    """`homes` (scenarios, risks) are each scenario's own atoms. The curve joins (`sums`, `heights`), and never falls.

    A box is a row: its scenario, then the first and the last index of each risk's atoms and of the curve's points.
    """

    risks: list[Risk]
    homes: np.ndarray
    multiplier: float
    sums: Array
    heights: Array

    @np.errstate(divide="ignore", invalid="ignore")
    def excess_is_at_most(self, floors: Array, weights: Array, allowed: float) -> bool:
        """Whether the mean of (g - floor)⁺ is at most `allowed`."""
        reached = np.maximum(self._value(self.homes, self.homes), floors)
        ceilings = self._screen(floors)
        settled = ceilings <= reached
        reached[settled] = np.maximum(ceilings, floors)[settled]
        fresh = self._whole_boxes(np.flatnonzero(~settled))
        boxes = fresh[:0]
        bounds = np.zeros(0)
        splits = np.zeros((0, 2), dtype=int)
        visited = 0
        while weights @ (ceilings - floors).clip(0) > allowed:
            if weights @ (reached - floors) > allowed:
                return False
            if (visited := visited + len(fresh)) > _MOST_BOXES or not len(fresh):
                raise CannotRecheck("the search neither proved nor refuted the dual's value")
            step = max(_CELLS_AT_ONCE // max(len(risk.knots) for risk in self.risks), 1)
            parts = [self._relax(fresh[start : start + step]) for start in range(0, len(fresh), step)]
            new_bounds, values, new_splits = map(np.concatenate, zip(*parts, strict=True))
            np.maximum.at(reached, fresh[:, 0], values)
            boxes = np.concatenate([boxes, fresh])
            bounds = np.minimum(np.append(bounds, new_bounds), ceilings[boxes[:, 0]])
            splits = np.concatenate([splits, new_splits])
            ceilings = reached.copy()
            np.maximum.at(ceilings, boxes[:, 0], bounds)
            # Split the boxes that would have to fall if each open scenario did twice its share of what is missing.
            missing = weights @ (ceilings - floors) - allowed
            aim = np.maximum(ceilings - 2 * missing / (weights @ (ceilings > reached)), (ceilings + reached) / 2)
            chosen = (bounds >= aim[boxes[:, 0]]) & (bounds > reached[boxes[:, 0]]) & (splits[:, 0] >= 0)
            fresh = _halves(boxes[chosen], splits[chosen])
            kept = ~chosen & (bounds > reached[boxes[:, 0]])
            boxes, bounds, splits = boxes[kept], bounds[kept], splits[kept]
        return True

    def _value(self, homes: np.ndarray, atoms: np.ndarray) -> Array:
        total, outlay = self._totals(homes, atoms)
        return curve_at(self.sums, self.heights, total) - outlay

    def _totals(self, homes: np.ndarray, atoms: np.ndarray) -> tuple[Array, Array]:
        """Σ u_i(y_i), and Σ H_i(y_i) + λ |y_i - x_i|."""
        total, outlay = np.zeros((2, len(homes)))
        for risk, home, atom in zip(self.risks, homes.T, atoms.T, strict=False):
            total += risk.terms[atom]
            outlay += risk.outlays[atom] + self.multiplier * np.abs(risk.places[atom] - risk.places[home])
        return total, outlay

    def _stretches(self) -> np.ndarray:
        """The first and the last point of each stretch on which the curve is concave."""
        slopes = np.nan_to_num(np.diff(self.heights) / np.diff(self.sums), posinf=np.inf)
        ends = np.concatenate([[0], 1 + np.flatnonzero(slopes[1:] > slopes[:-1]), [len(slopes)]])
        return np.column_stack([ends[:-1], ends[1:]])

    def _screen(self, floors: Array) -> Array:
        """A first bound for all scenarios at once, from a few θ. Each maximum over y_i is then a running maximum."""
        rates = [self.multiplier * np.ptp(risk.places) / np.ptp(risk.terms) for risk in self.risks]
        rates += [np.ptp(risk.outlays) / np.ptp(risk.terms) for risk in self.risks]
        usual = np.median([float(rate) for rate in rates if 0 < rate < np.inf] or [0.0])
        stretches = self._stretches()
        bounds = np.full((len(stretches), len(floors)), np.inf)
        for theta in (0.0, *(usual * np.geomspace(1 / 32, 32, 31))):
            total = np.zeros(len(floors))
            for risk, home in zip(self.risks, self.homes.T, strict=True):
                gains = theta * risk.terms - risk.outlays
                ramp = self.multiplier * risk.places
                below = np.maximum.accumulate(gains + ramp) - ramp
                above = np.maximum.accumulate((gains - ramp)[::-1])[::-1] + ramp
                total += np.maximum(below, above)[home]
            tops = [(self.heights - theta * self.sums)[first : last + 1].max() for first, last in stretches]
            bounds = np.minimum(bounds, np.add.outer(tops, total))
        return bounds.max(0)

    def _whole_boxes(self, scenarios: np.ndarray) -> np.ndarray:
        stretches = self._stretches()
        atoms = np.tile([end for risk in self.risks for end in (0, len(risk.places) - 1)], (len(stretches), 1))
        ends = np.tile(np.column_stack([atoms, stretches]), (len(scenarios), 1))
        return np.column_stack([np.repeat(scenarios, len(stretches)), ends])

    def _choose(self, boxes: np.ndarray, theta: Array, weight: float = 1.0) -> tuple[np.ndarray, Array, Array]:
        """The atoms and the point that maximise weight x value + θ x slack, where the slack is Σ u_i - s."""
        homes = self.homes[boxes[:, 0]]
        rows = np.arange(len(boxes))
        choice = []
        for index, risk in enumerate(self.risks):
            low, high = boxes[:, 1 + 2 * index, None], boxes[:, 2 + 2 * index, None]
            # What is linear between these atoms peaks at one of them.
            atoms = np.column_stack([np.tile(risk.knots, (len(boxes), 1)), homes[:, index]]).clip(low, high)
            distances = np.abs(risk.places[atoms] - risk.places[homes[:, index], None])
            gains = theta[:, None] * risk.terms[atoms] - weight * (risk.outlays[atoms] + self.multiplier * distances)
            choice.append(atoms[rows, gains.argmax(1)])
        points = np.minimum(boxes[:, -2:-1] + np.arange(np.ptp(boxes[:, -2:], axis=1).max() + 1), boxes[:, -1:])
        point = points[rows, (weight * self.heights[points] - theta[:, None] * self.sums[points]).argmax(1)]
        total, outlay = self._totals(homes, np.column_stack(choice))
        return np.column_stack([*choice, point]), self.heights[point] - outlay, total - self.sums[point]

    def _relax(self, boxes: np.ndarray) -> tuple[Array, Array, np.ndarray]:
        """For each box a bound, a value that is reached in it, and the risk and the atom at which to split it.

        One choice falls short of its point on the curve, and one does not. The next θ makes the two equally good.
        """
        short, short_value, short_slack = self._choose(boxes, np.zeros(len(boxes)))
        ample, ample_value, ample_slack = self._choose(boxes, np.ones(len(boxes)), 0.0)
        bounds = np.where(ample_slack < 0, -np.inf, short_value)
        mixed = (short_slack < 0) & (ample_slack >= 0)
        rows = np.flatnonzero(mixed)
        for _ in range(40):
            if not len(rows):
                break
            theta = ((short_value - ample_value)[rows] / (ample_slack - short_slack)[rows]).clip(0, 1e100)
            choice, value, slack = self._choose(boxes[rows], theta)
            bounds[rows] = np.minimum(bounds[rows], value + theta * slack)
            expected = (short_value[rows] + theta * short_slack[rows], ample_value[rows] + theta * ample_slack[rows])
            better = value + theta * slack > np.maximum(*expected) + 1e-13 * (np.abs(value) + theta * np.abs(slack))
            for held, side in (
                ((short, short_value, short_slack), slack < 0),
                ((ample, ample_value, ample_slack), slack >= 0),
            ):
                for array, new in zip(held, (choice, value, slack), strict=True):
                    array[rows[better & side]] = new[better & side]
            rows = rows[better]
        homes = self.homes[boxes[:, 0]]
        values = np.maximum(self._value(homes, short), self._value(homes, ample))
        return (
            bounds,
            values,
            np.where(mixed[:, None], self._split(short, ample, short_slack / (short_slack - ample_slack)), -1),
        )

    def _split(self, short: np.ndarray, ample: np.ndarray, share: Array) -> np.ndarray:
        """The risk whose term differs most between the two choices, and the atom below their mixture."""
        gaps = np.column_stack([risk.terms[ample[:, i]] - risk.terms[short[:, i]] for i, risk in enumerate(self.risks)])
        splits = np.column_stack([np.where(gaps.max(1) > 0, gaps.argmax(1), -1), 0 * short[:, 0]])
        for index, risk in enumerate(self.risks):
            rows = np.flatnonzero(splits[:, 0] == index)
            below, above = short[rows, index], ample[rows, index]
            wanted = risk.terms[below] + share[rows] * gaps[rows, index]
            while (apart := np.abs(above - below) > 1).any():
                middle = (below + above) // 2
                enough = risk.terms[middle] >= wanted
                above = np.where(apart & enough, middle, above)
                below = np.where(apart & ~enough, middle, below)
            splits[rows, 1] = np.minimum(below, above)
        return splits


def _halves(boxes: np.ndarray, splits: np.ndarray) -> np.ndarray:
    lower = boxes.copy()
    upper = boxes.copy()
    lower[np.arange(len(boxes)), 2 + 2 * splits[:, 0]] = splits[:, 1]
    upper[np.arange(len(boxes)), 1 + 2 * splits[:, 0]] = splits[:, 1] + 1
    return np.concatenate([lower, upper])


def curve_at(sums: Array, heights: Array, points: Array) -> Array:
    """The broken line, level beyond its ends. A repeated sum is a jump, and has the higher value."""
    left = (np.searchsorted(sums, points, side="right") - 1).clip(0)
    slopes = np.append(np.diff(heights) / np.where(np.diff(sums) > 0, np.diff(sums), np.inf), 0)
    return heights[left] + slopes[left] * (points - sums[left]).clip(0)
