"""The extreme VaR of discrete risks: bisect on the sum, and ask a linear programme for the likeliest event above it.

Rearranging equal cells can stop short of it, and the convolution bound is not sharp for atoms. A programme's flows
give a model and its multipliers a bound. Both are checked here, whatever the solver's tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse

from rrisk.core.checks import Array
from rrisk.distributions.marginals import Marginal
from rrisk.problems.marginals_only.exact.atoms import TOLERANCES, Atoms
from rrisk.problems.marginals_only.exact.extremes import Extreme

# Combinations of all risks but the one with most atoms. With few, the answer is exact, else within the tolerance.
FEW_COMBINATIONS = 1000
MOST_COMBINATIONS = 30_000
MOST_ATOMS = 2000
_ROUNDING = 1e-12


def discrete_var(
    laws: list[Marginal], sign: int, mass: float, tolerance: float, rearranged: Callable[[], Extreme]
) -> Extreme:
    """The largest sum that the signed risks reach on an event of `mass`. `rearranged` gives the general answer."""
    atoms = Atoms.of(laws, sign, mass)
    size = math.inf if atoms is None else math.prod(atoms.sizes) // max(atoms.sizes)
    if atoms is None or size > MOST_COMBINATIONS or len(atoms.values) > MOST_ATOMS:
        return rearranged()
    events = _Events(atoms)
    is_small = size <= FEW_COMBINATIONS
    best = None if is_small else rearranged()
    low = -math.inf if best is None else sign * best.attained
    beyond = math.inf if best is None else sign * best.bound + 1e-9 * events.scale
    high = events.largest_below(beyond)
    reason = None if best is None else best.evidence["proof"]  # why no event reaches `beyond`
    # The lower quantile needs a little more than `mass` at or above it, but only `mass` at or below it.
    needed = mass * (1 + sign * _ROUNDING) + sign * 1e-13
    while high - low > max(events.rounding, 0 if is_small else 0.9 * tolerance * abs(high)):
        target = (max(low, events.lowest) + high) / 2
        taken, flows, most, multipliers = events.likeliest(target, mass)
        if flows.sum() >= needed:
            table = atoms.values[taken]
            low = float(table.sum(axis=0).min())
            best = _model(sign * table + 0.0, flows, sign * low + 0.0)
        elif most < needed:
            high = events.largest_below(target)
            beyond = target
            reason = {"kind": "cover", "multipliers": multipliers}
        else:
            break
    if best is None:
        return rearranged()
    is_close = high - low <= max(events.rounding, tolerance * abs(high))
    bound = sign * max(high, low) + 0.0
    proof = {"kind": "atoms", "sizes": atoms.sizes, "beyond": beyond - events.rounding / 4, "reason": reason}
    evidence = {**best.evidence, "proof": proof}
    return replace(best, bound=bound, estimate=best.attained, converged=best.converged or is_close, evidence=evidence)


def _model(table: Array, flows: Array, value: float) -> Extreme:
    return Extreme(value, value, value, True, flows, lambda rows: table[:, rows], {"model": "atoms"})


class _Events:
    """Each combination of the other risks takes the least atom of the `last` risk that brings the sum to the target.

    A larger atom would serve too, so mass may pass down that risk's atoms. This spares a dimension.
    """

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms
        self.last = int(np.argmax(atoms.sizes))
        self.span = atoms.span(self.last)
        self.others = atoms.combinations([risk for risk in range(len(atoms.sizes)) if risk != self.last])
        self.partial = atoms.values[self.others].sum(axis=0)
        self.own = atoms.values[self.span]
        self.lowest = float(self.partial.min() + self.own[-1])
        self.scale = float(np.abs(self.partial).max() + np.abs(self.own).max())
        self.rounding = 1e-14 * self.scale
        steps = sparse.eye_array(len(atoms.values), len(self.own) - 1, k=-self.span.start)
        self.passing = steps - sparse.eye_array(*steps.shape, k=-self.span.start - 1)

    def reaching(self, target: float) -> np.ndarray:
        """For each combination, how many of the last risk's atoms bring it to the target, up to rounding."""
        return np.searchsorted(-self.own, self.partial - target + self.rounding / 4, side="right")

    def largest_below(self, target: float) -> float:
        counts = self.reaching(target)
        short = counts < len(self.own)
        return float((self.partial[short] + self.own[counts[short]]).max(initial=-math.inf))

    def likeliest(self, target: float, unit: float) -> tuple[np.ndarray, Array, float, Array]:
        """Combinations at or above the target, their flows, a total that no such flows pass, and its multipliers."""
        counts = self.reaching(target)
        chosen = np.flatnonzero(counts)
        taken = np.insert(self.others[:, chosen], self.last, self.span.start + counts[chosen] - 1, axis=0)
        usage = self.atoms.usage(taken)
        masses = self.atoms.masses
        gains = np.append(np.ones(len(chosen)), np.zeros(self.passing.shape[1]))
        solved = optimize.linprog(
            -gains, sparse.hstack([usage, self.passing]), masses / unit, method="highs-ipm", options=TOLERANCES
        )
        if not solved.success:
            return taken, np.zeros(len(chosen)), math.inf, 0 * masses
        multipliers = (-solved.ineqlin.marginals).clip(0)
        multipliers[self.span] = np.maximum.accumulate(multipliers[self.span][::-1])[::-1]
        cover = (multipliers @ usage).min(initial=math.inf)
        most = multipliers @ masses / cover if cover > 0 else math.inf
        flows = solved.x[: len(chosen)].clip(0) * unit
        return *self._within_masses(taken[:, flows > 0], flows[flows > 0]), most, multipliers

    def _within_masses(self, taken: np.ndarray, flows: Array) -> tuple[np.ndarray, Array]:
        """Hand out the last risk's atoms from the top, and trim the flows until no atom gives more than it has."""
        order = np.argsort(taken[self.last], kind="stable")
        demanded = np.cumsum(flows[order])
        supplied = np.cumsum(self.atoms.masses[self.span])
        edges = np.unique(np.concatenate([[0.0], demanded, supplied]).clip(max=min(flows.sum(), supplied[-1])))
        middles = (edges[:-1] + edges[1:]) / 2
        pieces = taken[:, order[np.searchsorted(demanded[:-1], middles)]]
        given = self.span.start + np.searchsorted(supplied, middles)
        flows = np.where(given <= pieces[self.last], np.diff(edges), 0.0)
        pieces[self.last] = given
        excess = np.maximum(self.atoms.usage(pieces) @ flows / self.atoms.masses, 1)
        kept = flows > 1e-15 * flows.max(initial=0)
        return pieces[:, kept], (flows / excess[pieces].max(axis=0))[kept]
