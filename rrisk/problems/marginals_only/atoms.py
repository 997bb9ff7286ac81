"""The extremes for discrete marginals, by linear programmes over the combinations of their atoms.

Rearranging equal cells can stop short of the extreme, and the general bounds are not sharp for atoms. Here

    worst VaR = the largest t for which some coupling has P(sum >= t) above the tail's mass
    best ES   = the least τ + g(τ) / mass, where g(τ) is the least E (sum - τ)+

A programme's flows give a model and its multipliers a bound. Both are checked here, whatever the solver's tolerance.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize, sparse

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time, progress, seconds_left
from rrisk.distributions.couplings import north_west_corner
from rrisk.distributions.marginals import Empirical, Marginal, Scipy
from rrisk.functions.tails import tail_mean
from rrisk.problems.marginals_only.cells import SETTINGS, Extreme


@dataclass(frozen=True)
class AtomTable:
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
            if found is None or len(laws) > 32:  # NumPy allows no more axes.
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
    if not high - low <= SETTINGS.most_atoms / 2:
        return None
    values = np.arange(low, high + 1, dtype=float)
    masses = law.law.pmf(values)
    return (values[masses > 0], masses[masses > 0]) if abs(masses.sum() - 1) < 1e-13 else None


def _options() -> dict[str, float]:
    return {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "time_limit": seconds_left()}


def discrete_var(
    laws: list[Marginal], sign: int, mass: float, tolerance: float, rearranged: Callable[[], Extreme]
) -> Extreme:
    """The largest sum that the signed risks reach on an event of `mass`. `rearranged` gives the general answer."""
    atoms = AtomTable.of(laws, sign, mass)
    size = math.inf if atoms is None else math.prod(atoms.sizes) // max(atoms.sizes)
    if atoms is None or size > SETTINGS.most_var_combinations or len(atoms.values) > SETTINGS.most_atoms:
        return rearranged()
    events = _Events(atoms)
    is_small = size <= SETTINGS.exact_var_combinations
    best = None if is_small else rearranged()
    low = -math.inf if best is None else sign * best.attained
    beyond = math.inf if best is None else sign * best.bound + 1e-9 * (abs(best.bound) + best.size)
    reason = None if best is None else best.evidence["proof"]  # Why no event reaches `beyond`.
    high, rounding = events.largest_below(beyond)
    # The lower quantile needs a little more than `mass` at or above it, but only `mass` at or below it.
    needed = mass * (1 + sign * 1e-12) + sign * 1e-13
    while high - low > max(rounding, 0 if is_small else 0.9 * tolerance * abs(high)) and not out_of_time():
        progress(f"Linear programmes: VaR between {sign * low:.6g} and {sign * high:.6g}")
        start = max(low, events.lowest - (rounding or 1.0))
        # Off the middle, where a sum of round numbers might lie, and rounding would decide its side.
        target = high - (high - start) / 2.0123456789
        taken, flows, most, multipliers = events.likeliest(target, mass)
        table = atoms.values[taken]
        if flows.sum() >= needed and table.sum(axis=0).min() > low:
            low = float(table.sum(axis=0).min())
            best = _model(sign * table + 0.0, flows, sign * low + 0.0)
        elif most < needed and events.largest_below(target)[0] < high:
            high, rounding = events.largest_below(target)
            beyond = target
            reason = {"kind": "cover", "multipliers": multipliers}
        else:
            break
    if best is None:
        return rearranged()
    is_close = high - low <= max(rounding, tolerance * abs(high))
    converged = is_close or (best.converged and not out_of_time())
    evidence = {**best.evidence, "proof": {"kind": "atoms", "sizes": atoms.sizes, "beyond": beyond, "reason": reason}}
    bound = sign * max(high, low) + 0.0
    return replace(best, bound=bound, estimate=best.attained, converged=converged, evidence=evidence)


def _model(table: Array, flows: Array, value: float) -> Extreme:
    """Its size is that of the row whose sum is nearest to the value."""
    size = float(np.abs(table[:, np.abs(table.sum(axis=0) - value).argmin()]).sum())
    return Extreme(value, value, value, True, flows, lambda rows: table[:, rows], {"model": "atoms"}, size)


class _Events:
    """Each combination of the other risks takes the least atom of the `last` risk that brings the sum to the target.

    A larger atom would serve too, so mass may pass down that risk's atoms. This spares a dimension.
    """

    def __init__(self, atoms: AtomTable) -> None:
        self.atoms = atoms
        self.last = int(np.argmax(atoms.sizes))
        self.span = atoms.span(self.last)
        self.others = atoms.combinations([risk for risk in range(len(atoms.sizes)) if risk != self.last])
        self.partial = atoms.values[self.others].sum(axis=0)
        self.own = atoms.values[self.span]
        self.lowest = float(self.partial.min() + self.own[-1])
        steps = sparse.eye_array(len(atoms.values), len(self.own) - 1, k=-self.span.start)
        self.passing = steps - sparse.eye_array(*steps.shape, k=-self.span.start - 1)

    def reaching(self, target: float) -> np.ndarray:
        """For each combination, how many of the last risk's atoms bring it to the target."""
        return np.searchsorted(-self.own, self.partial - target, side="right")

    def largest_below(self, target: float) -> tuple[float, float]:
        """The largest sum that falls short of the target, and the rounding in that sum."""
        short = np.append(self.own, -math.inf)[self.reaching(target)]
        best = int((self.partial + short).argmax())
        size = np.abs(self.atoms.values[self.others[:, best]]).sum() + abs(short[best])
        return float(self.partial[best] + short[best]), 1e-14 * float(size)

    def likeliest(self, target: float, unit: float) -> tuple[np.ndarray, Array, float, Array]:
        """Combinations at or above the target, their flows, a total that no such flows pass, and its multipliers."""
        counts = self.reaching(target)
        chosen = np.flatnonzero(counts)
        taken = np.insert(self.others[:, chosen], self.last, self.span.start + counts[chosen] - 1, axis=0)
        usage = self.atoms.usage(taken)
        masses = self.atoms.masses
        gains = np.append(np.ones(len(chosen)), np.zeros(self.passing.shape[1]))
        solved = optimize.linprog(
            -gains, sparse.hstack([usage, self.passing]), masses / unit, method="highs-ipm", options=_options()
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
        flows, takers, given = north_west_corner(flows[order], self.atoms.masses[self.span])
        pieces = taken[:, order[takers]]
        given += self.span.start
        flows = np.where(given <= pieces[self.last], flows, 0.0)
        pieces[self.last] = given
        excess = np.maximum(self.atoms.usage(pieces) @ flows / self.atoms.masses, 1)
        kept = flows > 1e-15 * flows.max(initial=0)
        return pieces[:, kept], (flows / excess[pieces].max(axis=0))[kept]


def exact_best_es(laws: list[Marginal], mass: float) -> Extreme | None:
    """Some sum of atoms is the best τ. g falls with a slope of at most 1, which bounds it between the τ tried."""
    atoms = AtomTable.of(laws)
    if atoms is None or math.prod(atoms.sizes) > SETTINGS.most_es_combinations:
        return None
    taken = atoms.combinations(list(range(len(laws))))
    usage = atoms.usage(taken)
    sums = atoms.values[taken].sum(axis=0)
    candidates = np.unique(sums)
    typical = float(np.median(np.abs(atoms.values[taken]).sum(axis=0)))
    floors: dict[int, float] = {}
    potentials: dict[float, Array] = {}
    best = math.inf
    model = np.zeros(len(sums))

    def floor(index: int) -> float:
        nonlocal best, model
        if index not in floors:
            tau = float(candidates[index])
            flows, floors[index], potentials[tau] = _least_excess(usage, atoms.masses, np.maximum(sums - tau, 0))
            if flows.any() and (value := tail_mean(sums[flows > 0], flows[flows > 0], mass)) < best:
                best = value
                model = flows
        return floors[index]

    def stretch(low: int, high: int) -> tuple[float, int, int]:
        """A bound for the τ from `low` to `high`, and those ends."""
        left = floor(low)
        right = floor(high)
        taus = candidates[low : high + 1]
        return float((taus + np.maximum(left - (taus - taus[0]), right) / mass).min()), low, high

    queue = [stretch(0, len(candidates) - 1)]
    while math.isinf(best) or queue[0][0] < best - 1e-9 * max(abs(best), 1e-3 * typical):
        _, low, high = heapq.heappop(queue)
        if high - low < 2 or len(floors) > SETTINGS.most_es_programmes or out_of_time():
            return None
        heapq.heappush(queue, stretch(low, (low + high) // 2))
        heapq.heappush(queue, stretch((low + high) // 2, high))
    proof = {"kind": "potentials", "thresholds": list(potentials), "potentials": np.array(list(potentials.values()))}
    found = _model(atoms.values[taken[:, model > 0]], model[model > 0], best)
    return replace(found, bound=min(queue[0][0], best), evidence={**found.evidence, "proof": proof})


def _least_excess(usage: sparse.csc_array, masses: Array, excesses: Array) -> tuple[Array, float, Array]:
    """A joint law with a small mean of `excesses`, or zeros; a mean that none goes below; and its potentials."""
    unit = excesses.max() or 1.0
    solved = optimize.linprog(excesses / unit, A_eq=usage, b_eq=masses, options=_options())
    if not solved.success:
        return np.zeros(len(excesses)), 0.0, np.zeros(len(masses))
    potentials = solved.eqlin.marginals * unit
    bound = potentials @ masses + (excesses - potentials @ usage).min()
    bound -= 1e-15 * np.abs(potentials).max()  # Its rounding, which a huge threshold would make matter.
    flows = solved.x.clip(0)
    return flows * np.allclose(usage @ flows, masses, rtol=1e-9, atol=0), float(bound), potentials
