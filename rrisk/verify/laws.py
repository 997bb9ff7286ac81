"""Figures of laws on finitely many points, transport plans between them, and the budget that limits a plan."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rrisk.verify.audit import ROUNDING
from rrisk.verify.run import Array, Run, StoredPoint

MASS_ROUNDING = 1e-9  # Two probabilities within this share of each other count as equal.


def tail_mass(level: float) -> float:
    """1 - level, as the decimal that the user meant."""
    return float(f"{1 - float(level):.13g}")


def shortfall(values: Array, weights: Array, mass: float) -> float:
    """Expected Shortfall: the mean of the largest values that together have this mass."""
    order = np.argsort(-values)
    before = (np.cumsum(weights[order], dtype=np.longdouble) - weights[order]).astype(float)
    return mean(values[order], np.clip(mass - before, 0, weights[order]))


def mean(values: Array, weights: Array) -> float:
    """Taken around the median, so that the rounding in the weights does not scale with a constant in all."""
    counted = values[weights != 0]
    centre = np.partition(counted, len(counted) // 2)[len(counted) // 2]
    return float(centre + weights @ (values - centre) / weights.sum())


def upper_quantile(values: Array, weights: Array, mass: float) -> float:
    """The largest value that is reached or passed with at least this mass."""
    order = np.argsort(-values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order], dtype=np.longdouble)[:-1], mass)]])


def mass_above(weights: Array) -> Array:
    """The mass above each gap between rising atoms."""
    return np.cumsum(weights[:0:-1])[::-1]


def spread(values: Array) -> float:
    """The median distance of the distinct values from the middle one. Neither a constant nor an outlier moves it."""
    distinct = np.unique(values)
    distances = np.sort(np.abs(distinct - distinct[(len(distinct) - 1) // 2]))
    return float(distances[len(distances) // 2])


def snapped(values: Array, atoms: Array) -> Array:
    """The values, with each that is an atom to 13 digits made exactly that: saving a table may round the last ones."""
    atoms = np.unique(atoms)
    above = np.searchsorted(atoms, values).clip(max=len(atoms) - 1)
    below = (above - 1).clip(0)
    nearest = np.where(np.abs(atoms[above] - values) <= np.abs(atoms[below] - values), atoms[above], atoms[below])
    return np.where(np.abs(nearest - values) <= 1e-13 * np.abs(nearest), nearest, values)


def same_masses(masses: np.ndarray, wanted: np.ndarray | float) -> bool:
    return bool(np.all(np.abs(masses - wanted) <= MASS_ROUNDING * wanted + ROUNDING))


def same_law(points: Array, weights: Array, others: Array, other_weights: Array) -> bool:
    """Whether both give every point the same mass, and none a negative one. A point is a number, or a row."""
    both = np.concatenate([points, others])
    labels = np.unique(both, axis=0 if both.ndim > 1 else None, return_inverse=True)[1].ravel()
    masses = np.bincount(labels[: len(points)], weights, labels.max() + 1)
    wanted = np.bincount(labels[len(points) :], other_weights, labels.max() + 1)
    return bool((weights >= 0).all() and (wanted[masses != 0] > 0).all()) and same_masses(masses, wanted)


class StoredPlan(NamedTuple):
    """Row r moves the mass `weights[r]` of the scenario at the position `origins[r]` to the point `ends[r]`."""

    origins: np.ndarray
    weights: Array
    ends: Array


def checked_plan(run: Run, point: StoredPoint, rows: np.ndarray, weights: Array, dimension: int) -> StoredPlan:
    """A point's part of `scenarios.csv`, for scenarios with these numbers in the input and these weights."""
    table = run.table("scenarios", point)
    sources = table["source_row"].to_numpy()
    masses = table["weight"].to_numpy(float)
    run.audit.require(
        same_law(sources, masses, rows, weights),
        f"the model's {len(masses):,} rows have no negative weight, and move each scenario's whole weight",
    )
    return StoredPlan(np.searchsorted(rows, sources), masses, table.iloc[:, 3 : 3 + dimension].to_numpy(float))


@dataclass(frozen=True)
class Allowance:
    """What a plan at the distance d pays: nothing up to a `radius`, or else weight x d ** power."""

    radius: float | None
    weight: float = 0.0
    power: float = 1.0

    def penalty(self, distance: float) -> float:
        return 0.0 if self.radius is not None else self.weight * distance**self.power

    def conjugate(self, rate: float, degree: float = 1.0) -> float:
        """The largest rate x d ** degree less the penalty. A negative multiplier proves nothing."""
        if not rate >= 0:
            return math.inf
        if self.radius is not None:
            return rate * self.radius**degree
        if self.power <= degree:
            return 0.0 if rate <= self.weight * (1 + 1e-12) * (self.power == degree) else math.inf
        distance = (rate * degree / (self.weight * self.power)) ** (1 / (self.power - degree))
        return rate * distance**degree * (1 - degree / self.power)


def l1_transform(gains: Array, ramp: Array) -> Array:
    """For each i, the largest gains[..., j] - |ramp[i] - ramp[j]|. The ramp rises, so these are running maxima."""
    below = np.maximum.accumulate(gains + ramp, -1) - ramp
    above = np.maximum.accumulate((gains - ramp)[..., ::-1], -1)[..., ::-1] + ramp
    return np.maximum(below, above)
