"""The figure if the risks move in step, and if they are independent."""

from collections.abc import Sequence

import numpy as np

from rrisk.core.checks import Array
from rrisk.distributions.marginals import Marginal
from rrisk.functions.tails import tail_mass, upper_tail
from rrisk.problems.marginals_only.laws import Ends

_REPLICATES = 16
_EXACT_CELLS = 64


def comonotone(laws: Sequence[Marginal], measure: str, level: float) -> float:
    ends = Ends(laws)
    mass = tail_mass(level)
    return float(np.sum(ends.values(mass) if measure == "var" else ends.means(np.array([0, mass]))))


def independent(laws: Sequence[Marginal], measure: str, level: float, seed: int) -> dict[str, float]:
    """An estimate with its error, by Latin hypercube sampling. Empty if only tails are known."""
    if any(law.known_from > 0 for law in laws):
        return {}
    ends = Ends(laws)
    mass = tail_mass(level)
    rng = np.random.default_rng(seed)
    most = min(2**19, 2**24 // len(ends.distinct), 2**25 // len(laws))
    size = int(np.clip(max(64, len(laws)) / mass, 2**14, most))
    if size * mass < 4:
        return {}
    sums = np.zeros((_REPLICATES, size))
    for kind, law in enumerate(ends.distinct):
        cells = _cells(law, size, measure)
        for _ in range(np.count_nonzero(ends.kinds == kind)):
            shuffled = rng.permutation(cells)
            for row, shift in zip(sums, rng.integers(size, size=_REPLICATES), strict=True):
                row += np.roll(shuffled, shift)
    tails = [upper_tail(row, np.full(size, 1 / size), mass) for row in sums]
    found = [t.threshold if measure == "var" else float(t.mean(row)) for t, row in zip(tails, sums, strict=True)]
    return {"independent": float(np.mean(found)), "independent_stderr": float(np.std(found, ddof=1)) / _REPLICATES**0.5}


def _cells(law: Marginal, size: int, measure: str) -> Array:
    cells = law.top_quantile((np.arange(size) + 0.5) / size)
    if measure == "es":  # Midpoints would cut off a heavy tail.
        edges = 1 - np.arange(_EXACT_CELLS + 1) / size
        cells[:_EXACT_CELLS] = law.integral(edges[1:], edges[:-1]) * size
    return cells
