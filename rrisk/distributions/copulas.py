"""Copulas, each as a map from independent uniforms, so that quasi-random points can drive them."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from rrisk.core.checks import Array, correlation_matrix, number

__all__ = ["Clayton", "Comonotone", "Copula", "Gaussian", "Gumbel", "Independent", "StudentT"]


class Copula:
    """`couple` turns rows of `extra` + d independent uniforms into rows of d dependent ones."""

    extra: ClassVar[int] = 0

    def check(self, dimension: int) -> None:
        """Raise an InputError if the copula cannot join this many risks."""

    def couple(self, uniforms: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Independent(Copula):
    """Independent risks: C(u) = u_1 ... u_d."""

    def couple(self, uniforms: Array) -> Array:
        return uniforms


@dataclass(frozen=True)
class Comonotone(Copula):
    """Risks that rise and fall together: C(u) = min(u_1, ..., u_d)."""

    def couple(self, uniforms: Array) -> Array:
        return np.repeat(uniforms[:, :1], uniforms.shape[1], axis=1)


@dataclass(frozen=True, eq=False)
class Gaussian(Copula):
    """`correlation` is a matrix, or one number for all pairs."""

    correlation: Any

    def check(self, dimension: int) -> None:
        correlation_matrix(self.correlation, dimension)

    def couple(self, uniforms: Array) -> Array:
        return special.ndtr(_correlated_normals(self.correlation, uniforms))


@dataclass(frozen=True, eq=False)
class StudentT(Copula):
    """`correlation` is a matrix, or one number for all pairs; `df` is the degrees of freedom."""

    correlation: Any
    df: float
    extra: ClassVar[int] = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", number("The t copula's df", self.df, at_least=0.2))

    def check(self, dimension: int) -> None:
        correlation_matrix(self.correlation, dimension)

    def couple(self, uniforms: Array) -> Array:
        mixing = np.sqrt(2 * special.gammaincinv(self.df / 2, uniforms[:, :1]) / self.df)
        return special.stdtr(self.df, _correlated_normals(self.correlation, uniforms[:, 1:]) / mixing)


@dataclass(frozen=True)
class Clayton(Copula):
    """Lower-tail dependence; Kendall's tau is theta / (theta + 2). Drawn by Marshall and Olkin's gamma frailty."""

    theta: float
    extra: ClassVar[int] = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "theta", number("The Clayton copula's theta", self.theta, above=0))

    def couple(self, uniforms: Array) -> Array:
        shape, level = 1 / self.theta, uniforms[:, :1]
        frailty = special.gammaincinv(shape, level)
        # For a large theta the frailty underflows, and its logarithm comes from the gamma law's left end.
        tiny = self.theta * (np.log(level) + special.gammaln(shape + 1))
        log_frailty = np.where(frailty > 1e-100, np.log(np.maximum(frailty, 1e-100)), tiny)
        return np.exp(-shape * np.logaddexp(0, np.log(-np.log(uniforms[:, 1:])) - log_frailty))


@dataclass(frozen=True)
class Gumbel(Copula):
    """Upper-tail dependence; Kendall's tau is 1 - 1 / theta. Drawn with a stable frailty, by Kanter's formula."""

    theta: float
    extra: ClassVar[int] = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "theta", number("The Gumbel copula's theta", self.theta, at_least=1))

    def couple(self, uniforms: Array) -> Array:
        if self.theta == 1:
            return uniforms[:, 2:]
        index, angle, exponentials = 1 / self.theta, np.pi * uniforms[:, :1], -np.log(uniforms[:, 1:])
        frailty_power = (
            np.sin(index * angle) ** index
            / np.sin(angle)
            * (np.sin((1 - index) * angle) / exponentials[:, :1]) ** (1 - index)
        )
        return np.exp(-(exponentials[:, 1:] ** index) / frailty_power)


def _correlated_normals(correlation: Any, uniforms: Array) -> Array:
    matrix = correlation_matrix(correlation, uniforms.shape[1])
    # The symmetric root exists for singular matrices and, unlike the eigenvectors, is the same on every machine.
    variances, axes = np.linalg.eigh(matrix)
    return special.ndtri(uniforms) @ (axes * np.sqrt(variances.clip(0)) @ axes.T)
