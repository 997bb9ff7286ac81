"""Market models: normal, lognormal, Brownian paths and atoms.

Each is a map from independent standard normals (n, factors) to draws (n, dimension), so that random and quasi-random
points serve alike. Parameters in pandas objects are put in the order of the first of them, by label.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from rrisk.core.checks import correlation_matrix, count
from rrisk.core.errors import InputError
from rrisk.distributions.sample import by_label, labels_of, probabilities
from rrisk.tables.origin import Origin


class Reference:
    """A law on R^dimension. A subclass maps vectors of `factors` independent standard normals to draws."""

    dimension: int
    notes: tuple[str, ...] = ()  # What a reader must know of a file's rows and columns.
    warnings: tuple[str, ...] = ()

    @property
    def factors(self) -> int:
        """How many normals make one draw. It is more than `dimension` for some copulas."""
        return self.dimension

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"x{index + 1}" for index in range(self.dimension))

    def from_normals(self, normals: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Independent draws: float64, of shape (size, dimension)."""
        return self.from_normals(rng.standard_normal((size, self.factors)))

    def draw_evenly(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Scrambled Sobol draws; `size` is a power of two.

        Means are unbiased and far more accurate than with `draw`, but the rows depend on each other: take a
        standard error from the spread between several calls.
        """
        uniforms = scipy.stats.qmc.Sobol(self.factors, bits=30, rng=rng).random(size) + 2.0**-31
        return self.from_normals(ndtri(uniforms))


class Normal(Reference):
    """A normal vector, from `std` and `correlation` (one number for all pairs, or a matrix), or from `covariance`.

    >>> Normal(mean=1.0, std=0.2, correlation=0.5, dimension=3).draw(4, np.random.default_rng(0)).shape
    (4, 3)
    """

    def __init__(
        self,
        mean: ArrayLike = 0.0,
        std: ArrayLike = 1.0,
        correlation: ArrayLike = 0.0,
        *,
        covariance: ArrayLike | None = None,
        dimension: int | None = None,
    ) -> None:
        mean, std, correlation, covariance = _aligned(
            mean=mean, std=std, correlation=correlation, covariance=covariance
        )
        if covariance is not None:
            std, correlation = _split_covariance(_numbers("covariance", covariance, 2))
        mean, std, correlation = _numbers("mean", mean), _numbers("std", std), _numbers("correlation", correlation, 2)
        self.dimension = _common_length(dimension, mean=mean, std=std, correlation=correlation)
        if (std < 0).any():
            raise InputError(f"A standard deviation or volatility cannot be negative: {std.tolist()}.")
        self.mean, self.std = np.broadcast_to(mean, self.dimension), np.broadcast_to(std, self.dimension)
        self._root = _correlation_root(correlation, self.dimension)

    def from_normals(self, normals: np.ndarray) -> np.ndarray:
        return self.mean + self.std * (normals if self._root is None else normals @ self._root.T)


class Lognormal(Reference):
    """Black-Scholes prices at `maturity`, with mean `spot`. `correlation` is that of the log prices."""

    def __init__(
        self,
        spot: ArrayLike = 1.0,
        volatility: ArrayLike = 0.2,
        maturity: float = 1.0,
        correlation: ArrayLike = 0.0,
        *,
        dimension: int | None = None,
    ) -> None:
        spot, volatility, correlation = _aligned(spot=spot, volatility=volatility, correlation=correlation)
        spot, volatility = _numbers("spot", spot), _numbers("volatility", volatility)
        correlation = _numbers("correlation", correlation, 2)
        if (spot <= 0).any() or _numbers("maturity", maturity, 0) < 0:
            raise InputError("A lognormal model needs a positive spot and a maturity of at least 0.")
        self.dimension = _common_length(dimension, spot=spot, volatility=volatility, correlation=correlation)
        std = volatility * math.sqrt(maturity)
        self.logs = Normal(np.log(spot) - std**2 / 2, std, correlation, dimension=self.dimension)

    def from_normals(self, normals: np.ndarray) -> np.ndarray:
        return np.exp(self.logs.from_normals(normals))


class BrownianPaths(Reference):
    """start + volatility * W at `steps` equally spaced times up to `maturity`. A draw is one path, without time 0."""

    def __init__(self, steps: int = 32, maturity: float = 1.0, volatility: float = 1.0, start: float = 0.0) -> None:
        self.dimension = count("steps", steps)
        if _numbers("maturity", maturity, 0) <= 0 or _numbers("volatility", volatility, 0) <= 0:
            raise InputError("Brownian paths need a positive maturity and a positive volatility.")
        self.start = float(_numbers("start", start, 0))
        self.step_std = volatility * math.sqrt(maturity / steps)
        # Principal components first, because the first Sobol coordinates are the most even.
        index = np.arange(1, self.dimension + 1)
        variances, axes = np.linalg.eigh(np.minimum.outer(index, index))
        self._root = self.step_std * (axes * np.sign(axes[0]) * np.sqrt(variances))[:, ::-1]

    def from_normals(self, normals: np.ndarray) -> np.ndarray:
        return self.start + normals @ self._root.T


class Atoms(Reference):
    """Finitely many scenarios: `values` has a row for each, and `weights` are scaled to sum to one."""

    def __init__(
        self,
        values: ArrayLike,
        weights: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
        *,
        warnings: Sequence[str] = (),
        origin: Origin | None = None,
    ) -> None:
        self.notes = tuple(notes)
        self.warnings = tuple(warnings)
        self.origin = Origin() if origin is None else origin
        points = _numbers("The atoms", values, 2)
        self.values = points.reshape(len(np.atleast_1d(points)), -1)
        size, self.dimension = self.values.shape
        self.weights = probabilities(by_label(weights, labels_of(values), "weights"), size)
        self._cumulative = np.cumsum(self.weights)
        self._names = super().names if names is None else tuple(map(str, names))
        if len(self._names) != self.dimension:
            raise InputError(f"Give one name for each of the {self.dimension} coordinates, not {len(self._names)}.")

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    def from_normals(self, normals: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self._cumulative, ndtr(normals[:, 0]) * self._cumulative[-1])]


def _numbers(name: str, values: Any, most_axes: int = 1) -> np.ndarray:
    shape = ("a number", "a number or a list of numbers", "numbers, in rows of equal length")[most_axes]
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {shape}, not {str(values)[:80]}.") from None
    if array.ndim > most_axes or array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{name} must be {shape}, with none missing or infinite, not {str(values)[:80]}.")
    return array


def _aligned(**parameters: Any) -> list[Any]:
    names = next(([*map(str, labels)] for labels in map(labels_of, parameters.values()) if labels is not None), None)
    return [by_label(given, names, name) for name, given in parameters.items()]


def _common_length(dimension: int | None, **parts: np.ndarray) -> int:
    lengths = {name: len(part) for name, part in parts.items() if part.ndim}
    if dimension is not None:
        lengths["dimension"] = count("dimension", dimension)
    if len(set(lengths.values())) > 1:
        raise InputError(f"The reference's settings disagree on the number of coordinates: {lengths}. Make them equal.")
    return next(iter(lengths.values()), 1)


def _split_covariance(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    covariance = np.atleast_2d(covariance)
    if covariance.shape[0] != covariance.shape[1] or (np.diag(covariance) < 0).any():
        raise InputError("The covariance must be a square matrix with no negative variance.")
    std = np.sqrt(np.diag(covariance))
    divisor = np.where(std > 0, std, 1.0)
    return std, covariance / np.outer(divisor, divisor) + np.diag(std == 0)


def _correlation_root(correlation: np.ndarray, dimension: int) -> np.ndarray | None:
    """A square root of the correlation matrix, or None for independent coordinates."""
    matrix = correlation_matrix(correlation, dimension)
    if np.array_equal(matrix, np.eye(dimension)):
        return None
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(matrix)
        return (axes * np.sqrt(variances.clip(0)))[:, ::-1]
