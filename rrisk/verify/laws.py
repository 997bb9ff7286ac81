"""Figures of a law on finitely many points, and whether two such laws are the same."""

import numpy as np

from rrisk.verify.run import Array


def tail_mass(level: float) -> float:
    """1 - level, as the decimal that the user meant."""
    return float(f"{1 - float(level):.13g}")


def shortfall(values: Array, weights: Array, mass: float) -> float:
    """Expected Shortfall: the mean of the largest values that together have this mass."""
    order = np.argsort(-values)
    before = np.cumsum(weights[order]) - weights[order]
    taken = np.clip(mass - before, 0, weights[order])
    return float(taken @ values[order] / mass)


def upper_quantile(values: Array, weights: Array, mass: float) -> float:
    """The largest value that is reached or passed with at least this mass."""
    order = np.argsort(-values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order], dtype=np.longdouble)[:-1], mass)]])


def mass_above(weights: Array) -> Array:
    """The mass above each gap between rising atoms."""
    return np.cumsum(weights[:0:-1])[::-1]


def snapped(values: Array, atoms: Array) -> Array:
    """The values, with each that is an atom to 13 digits made exactly that: saving a table may round the last ones."""
    atoms = np.unique(atoms)
    above = np.searchsorted(atoms, values).clip(max=len(atoms) - 1)
    below = (above - 1).clip(0)
    nearest = np.where(np.abs(atoms[above] - values) <= np.abs(atoms[below] - values), atoms[above], atoms[below])
    return np.where(np.abs(nearest - values) <= 1e-13 * np.abs(nearest), nearest, values)


def same_law(points: Array, weights: Array, others: Array, other_weights: Array) -> bool:
    """Whether both give every point the same mass, up to rounding. A point is a number, or a row of numbers."""
    both = np.concatenate([points, others])
    labels = np.unique(both, axis=0 if both.ndim > 1 else None, return_inverse=True)[1].ravel()
    masses = np.bincount(labels[: len(points)], weights, labels.max() + 1)
    wanted = np.bincount(labels[len(points) :], other_weights, labels.max() + 1)
    same_points = (wanted[masses != 0] > 0).all()
    return bool(same_points and (np.abs(masses - wanted) <= 1e-9 * wanted + 1e-14).all())
