"""A reference model made of marginals and a copula."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np
import scipy

from rrisk.core.checks import Array, count, require_memory
from rrisk.core.errors import InputError
from rrisk.distributions.copulas import Copula, Independent
from rrisk.distributions.marginals import Marginal, as_marginal
from rrisk.distributions.sample import Sample
from rrisk.functions.user_code import is_builtin

REPLICATES = 16


def named_marginals(marginals: Mapping[str, Any] | Sequence[Any]) -> dict[str, Marginal]:
    """Marginals by name, from a mapping or a list."""
    if not isinstance(marginals, Mapping | Sequence) or isinstance(marginals, str) or not marginals:
        raise InputError("Give the marginals as a list, or as a mapping from each risk's name to its law.")
    if not isinstance(marginals, Mapping):
        marginals = {f"X{index + 1}": law for index, law in enumerate(marginals)}
    return {str(name): as_marginal(law) for name, law in marginals.items()}


def require_finite_means(marginals: Mapping[str, Marginal]) -> None:
    for name, law in marginals.items():
        if law.known_from == 0 and not np.isfinite(law.mean):
            raise InputError(
                f"The marginal {name!r} has no finite mean, so ES and expected losses are undefined. Use a lighter "
                "tail, or ask for VaR with problem=marginals_only problem.measure=var."
            )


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
        copula = Independent() if copula is None else copula
        if not isinstance(copula, Copula):
            raise InputError(f"{copula!r} is not a copula. Use one from rrisk.distributions.copulas.")
        copula.check(len(laws))
        if not is_builtin(copula):
            require_uniform_margins(copula, len(laws))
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
