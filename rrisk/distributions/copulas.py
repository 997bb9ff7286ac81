"""Copulas, and the `Joint` law that one makes of marginals: X_i = q_i(U_i), where U has the copula (Sklar).

Each copula is a map from independent uniforms, so that quasi-random points can drive it.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar
from warnings import catch_warnings, filterwarnings

import numpy as np
import scipy
from scipy import special

from rrisk.core.checks import Array, correlation_matrix, count, number, require_memory
from rrisk.core.errors import InputError
from rrisk.core.user_code import is_builtin
from rrisk.distributions.marginals import Marginal, named_marginals
from rrisk.distributions.sample import Sample, by_label

__all__ = ["Clayton", "Comonotone", "Copula", "Gaussian", "Gumbel", "Independent", "StudentT"]

REPLICATES = 16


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
    """`correlation` is a matrix, or one number for all pairs. A DataFrame is matched to named risks by label."""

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


def checked_copula(copula: Copula, names: Sequence[str]) -> Copula:
    """The copula for the risks with these names, if it can join them."""
    if not isinstance(copula, Copula):
        raise InputError(f"{copula!r} is not a copula. Use one from rrisk.distributions.copulas.")
    if isinstance(copula, Gaussian | StudentT):
        copula = copy(copula)
        object.__setattr__(copula, "correlation", by_label(copula.correlation, names, "correlations"))
    copula.check(len(names))
    if not is_builtin(copula):
        require_uniform_margins(copula, len(names))
    return copula


def require_uniform_margins(copula: Copula, dimension: int) -> None:
    """A user's copula that bends its margins would change the marginals, which the answer takes as known."""
    size = 2**14
    levels = np.asarray(copula.couple(np.random.default_rng(0).random((size, dimension + copula.extra))))
    even = (np.arange(size)[:, None] + 0.5) / size
    # A true copula fails this Kolmogorov-Smirnov test with a chance below 1e-8 for each risk.
    if levels.shape != (size, dimension) or not (np.abs(np.sort(levels, axis=0) - even) < 0.025).all():
        raise InputError(
            f"{type(copula).__name__}.couple must return {dimension} columns that are each uniform on (0, 1), or the "
            "risks would not have their marginals. Apply each column's distribution function to it."
        )


@dataclass(frozen=True, init=False, eq=False)
class Joint:
    """Marginals (a list, or a mapping by name) joined by a copula, independent by default.

    Solvers certify on one draw of `scenarios` rows; None leaves the number to the problem.
    """

    marginals: Mapping[str, Marginal]
    copula: Copula
    scenarios: int | None

    def __init__(
        self, marginals: Mapping[str, Any] | Sequence[Any], copula: Copula | None = None, scenarios: int | None = None
    ) -> None:
        laws = named_marginals(marginals)
        copula = checked_copula(Independent() if copula is None else copula, list(laws))
        for name, law in laws.items():
            if law.known_from > 0:
                raise InputError(f"Only the tail of {name!r} is known. Give its whole law, or use marginals_only.")
        size = None if scenarios is None else count("scenarios", scenarios, at_least=REPLICATES)
        for name, value in (("marginals", laws), ("copula", copula), ("scenarios", size)):
            object.__setattr__(self, name, value)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.marginals)

    @property
    def dimension(self) -> int:
        return len(self.marginals)

    @property
    def factors(self) -> int:
        """How many independent uniforms make one scenario."""
        return self.dimension + self.copula.extra

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for law in self.marginals.values() for note in law.notes))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(warning for law in self.marginals.values() for warning in law.warnings))

    def sample(self, size: int, seed: int) -> Sample:
        """`REPLICATES` independently scrambled Sobol sets, one after another.

        They are far more accurate than random points, and the spread between the sets gives the Monte Carlo error.
        """
        require_memory(24.0 * size * self.dimension, f"A sample of {size:,} scenarios", "Ask for fewer scenarios.")
        values = np.empty((size, self.dimension), order="F")
        for rows, points in zip(np.array_split(values, REPLICATES), self.uniforms(size, seed), strict=True):
            rows[:] = self.from_uniforms(points)
        return Sample(values, names=self.names, notes=self.notes, warnings=self.warnings)

    def uniforms(self, size: int, seed: int) -> Iterator[Array]:
        """The sets of independent uniforms behind `sample`."""
        for index, stream in enumerate(np.random.default_rng(seed).spawn(REPLICATES)):
            rows = size // REPLICATES + (index < size % REPLICATES)
            with catch_warnings():
                filterwarnings("ignore", message="The balance properties")
                points = scipy.stats.qmc.Sobol(self.factors, bits=52, rng=stream).random(rows)
            yield points

    def from_uniforms(self, uniforms: Array) -> Array:
        """Scenarios (n, dimension) from independent uniforms (n, factors)."""
        levels = self.copula.couple(uniforms.clip(2**-53, 1 - 2**-53)).clip(2**-53, 1 - 2**-53)
        return np.array([law.quantile(column) for law, column in zip(self.marginals.values(), levels.T, strict=True)]).T
