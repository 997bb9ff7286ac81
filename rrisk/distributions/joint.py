"""A reference model made of marginals and a copula."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from rrisk.core.checks import count, require_memory
from rrisk.core.errors import InputError
from rrisk.distributions.copulas import Copula, Independent
from rrisk.distributions.marginals import Marginal, as_marginal
from rrisk.distributions.sample import Sample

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
                f"The marginal {name!r} has no finite mean, so ES is not finite either. Use a lighter tail, or ask "
                "for VaR with problem=marginals_only problem.measure=var."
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

    def sample(self, size: int, seed: int) -> Sample:
        """`REPLICATES` independently scrambled Sobol sets, one after another.

        They are far more accurate than random points, and the spread between the sets gives the Monte Carlo error.
        """
        require_memory(24.0 * size * self.dimension, f"A sample of {size:,} scenarios", "Ask for fewer scenarios.")
        values = np.empty((size, self.dimension), order="F")
        streams = np.random.default_rng(seed).spawn(REPLICATES)
        for rows, stream in zip(np.array_split(values, REPLICATES), streams, strict=True):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="The balance properties")
                points = qmc.Sobol(self.dimension + self.copula.extra, bits=52, rng=stream).random(len(rows))
            levels = self.copula.couple(points.clip(2**-53)).clip(2**-53, 1 - 2**-53)
            for column, law in enumerate(self.marginals.values()):
                rows[:, column] = law.quantile(levels[:, column])
        return Sample(values, names=self.names)
