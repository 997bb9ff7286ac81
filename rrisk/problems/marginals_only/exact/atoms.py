"""Discrete marginals as atoms, and combinations of them as the columns of a linear programme."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from rrisk.core.checks import Array
from rrisk.distributions.marginals import Empirical, Marginal, Scipy

TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_MOST_SCIPY_ATOMS = 1000
_MOST_RISKS = 32


@dataclass(frozen=True)
class Atoms:
    """The atoms of all risks, numbered together. Risk i has `sizes[i]` of them, from its largest down."""

    values: Array
    masses: Array
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, laws: list[Marginal], sign: int = 1, depth: float = 1.0) -> Self | None:
        """Those of the signed risks that begin within `depth` of the top, or None unless every law is discrete."""
        values = []
        masses = []
        for law in laws:
            found = _atoms(law)
            if found is None or len(laws) > _MOST_RISKS:
                return None
            own_masses = found[1][::-sign]
            kept = np.cumsum(own_masses) - own_masses <= depth * (1 + 1e-9) + 1e-12
            values.append(sign * found[0][::-sign][kept])
            masses.append(own_masses[kept])
        return cls(np.concatenate(values), np.concatenate(masses), tuple(map(len, values)))

    def span(self, risk: int) -> slice:
        return slice(sum(self.sizes[:risk]), sum(self.sizes[: risk + 1]))

    def combinations(self, risks: list[int]) -> np.ndarray:
        """Every way to take one atom of each of these risks, as (risks, combinations)."""
        if not risks:
            return np.zeros((0, 1), dtype=np.intp)
        starts = np.array([self.span(risk).start for risk in risks])
        return np.indices([self.sizes[risk] for risk in risks]).reshape(len(risks), -1) + starts[:, None]

    def usage(self, taken: np.ndarray) -> sparse.csc_array:
        """The matrix (atoms, combinations) of which takes which."""
        rows = taken.T.ravel()
        starts = np.arange(0, len(rows) + 1, len(taken))
        return sparse.csc_array((np.ones(len(rows)), rows, starts), shape=(len(self.values), taken.shape[1]))


def _atoms(law: Marginal) -> tuple[Array, Array] | None:
    """A law's values, rising, and their masses, if they are finitely many and the law's class is known."""
    if type(law) is Empirical:
        values, positions = np.unique(law.values, return_inverse=True)
        return values, np.bincount(positions, law.weights).astype(float) * (1 - law.known_from)
    if type(law) is not Scipy or not hasattr(law.law, "pmf"):
        return None
    low, high = law.law.support()
    if not high - low <= _MOST_SCIPY_ATOMS:
        return None
    values = np.arange(low, high + 1, dtype=float)
    masses = law.law.pmf(values)
    return (values[masses > 0], masses[masses > 0]) if abs(masses.sum() - 1) < 1e-13 else None
