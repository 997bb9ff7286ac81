"""From the LP's members, who share atoms only roughly, to a model with the exact marginals.

Risk by risk, each member finds the nearest atom at which it is paid in full, and the members queue for the atoms in
that order. This is the rearrangement algorithm, with bisection in place of a sum. Masses are whole numbers, so that
nothing is lost to rounding.
"""

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.aggregation.black_box.master import Column, Prices
from rrisk.problems.aggregation.black_box.payments import Payments
from rrisk.problems.aggregation.models import Plan

_UNIT = 2.0**-60
_PARTICLES = 2048
_DROPPED = (0.0, 0.0, 0.25, 0.5, 1.0)  # In each cycle, the share of those who find no atom that gives up.
_OFFSETS = np.array([sign * 3**power for power in range(9) for sign in (1, -1)])
_MOST_SHIFTED_VALUES = 2**24


class Repair:
    def __init__(self, payments: Payments, members: Column, prices: Prices) -> None:
        self.payments = payments
        self.prices = prices
        self.atoms = payments.atoms
        self.weights = np.maximum(np.rint(payments.discrete.weights / _UNIT), 1).astype(np.int64)
        self.total = int(self.weights.sum())
        self.supply = _totals(
            self.atoms.own.ravel(), np.repeat(self.weights, self.atoms.dimension), len(payments.values)
        )
        masses = self._within_weights(members.sources, (members.masses / _UNIT).astype(np.int64))
        pieces = np.ceil(masses / max(masses.sum() / _PARTICLES, 1)).astype(int)
        rows = np.repeat(np.arange(len(masses)), pieces)
        self.masses = masses[rows] // pieces[rows]
        self.masses[np.cumsum(pieces[pieces > 0]) - 1] += masses[pieces > 0] % pieces[pieces > 0]
        self.sources = members.sources[rows]
        self.own = self.atoms.own[self.sources]
        self.goals = members.paid[rows] - payments.rounding
        self.at = members.targets[rows]
        self.begins = np.zeros(self.at.shape, dtype=np.int64)  # Where a member's mass starts on each risk's quantiles.

    def plan(self) -> Plan:
        best = -np.inf
        for dropped in _DROPPED:
            for risk in range(self.atoms.dimension):
                self._queue(risk, dropped)
            paid = self.payments.at(self.at)
            masses = np.where(paid > self.goals / 2, self.masses, 0)
            if (merit := float(masses @ self._profits(paid))) > best:
                best = merit
                chosen = masses, self.begins.copy()
            if self.masses @ (paid < self.goals) <= 1e-3 * self.masses.sum():
                break
        return self._completed(*chosen)

    def _profits(self, paid: Array) -> Array:
        """What the members add at the LP's prices. A little of the payment itself breaks the ties among them."""
        prices = self.prices
        flows = (prices.flow[self.at] - prices.flow[self.own]).sum(1)
        charges = prices.multiplier * self.payments.costs(self.sources, self.at) + flows
        return paid - prices.threshold - 0.9 * charges

    def _within_weights(self, sources: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """The masses, less what rounding added to a scenario's weight."""
        order = np.argsort(sources, kind="stable")
        masses[order] = _within(sources[order], masses[order], self.weights)
        return masses

    def _queue(self, risk: int, dropped: float) -> None:
        span = self.atoms.spans[risk]
        ends = np.cumsum(self.supply[span])
        wanted, rising = self._wishes(risk)
        order = np.lexsort((~rising, wanted))
        wanted = wanted[order] - span.start
        rising = rising[order]

        def gaps() -> tuple[np.ndarray, np.ndarray]:
            """The mass left free below each member, as its wish and those of its neighbours require."""
            masses = self.masses[order]
            reached = np.cumsum(masses)
            least = np.where(rising & (masses > 0), (ends - self.supply[span])[wanted] - reached + masses, 0)
            most = np.where(~rising & (masses > 0), ends[wanted] - reached, self.total)
            return np.where(rising, np.maximum.accumulate(least), np.minimum.accumulate(most[::-1])[::-1]), reached

        free, reached = gaps()
        if dropped and len(order):
            too_high = free[rising].max(initial=0) - (self.total - reached[-1])
            too_low = -free[~rising].min(initial=0)
            leaving = (reached[-1] - reached < dropped * too_high) | (reached - self.masses[order] < dropped * too_low)
            self.masses[order[leaving]] = 0
            free, reached = gaps()
        free = np.maximum.accumulate(np.where(self.masses[order] > 0, free, 0)).clip(0, self.total - self.masses.sum())
        begins = free + reached - self.masses[order]
        self.begins[order, risk] = begins
        # A member that spans several atoms is judged by the one that is worst for it.
        worst = np.where(rising, begins, free + reached - 1)
        self.at[order, risk] = span.start + np.searchsorted(ends, worst, side="right").clip(max=len(ends) - 1)

    def _wishes(self, risk: int) -> tuple[np.ndarray, np.ndarray]:
        """Each member's cheapest atom that pays in full, and whether a higher one would do in its place."""
        span = self.atoms.spans[risk]
        wanted = self.at[:, risk].copy()
        rows = np.flatnonzero((wanted != self.own[:, risk]) & (self.masses > 0))
        own = self.own[rows, risk]

        def pays(some: np.ndarray, atoms: np.ndarray) -> np.ndarray:
            targets = self.at[rows[some]]
            targets[:, risk] = atoms
            return self.payments.at(targets) >= self.goals[rows[some]]

        good = wanted[rows]
        short = np.flatnonzero(~pays(np.arange(len(rows)), good))
        for offset in _OFFSETS:
            tried = (good[short] + offset).clip(span.start, span.stop - 1)
            found = pays(short, tried)
            good[short[found]] = tried[found]
            short = short[~found]
        at_home = pays(np.arange(len(rows)), own)
        potentials = self.prices.flow + self.prices.scarcity
        giving = at_home & (potentials[own] > potentials[good])  # The LP wants this member's own atom for another.
        upward = (good > own) != giving
        good = np.where(at_home & ~giving, own, good)
        bad = np.where(at_home, good, own)
        bad[short] = good[short]
        while len(apart := np.flatnonzero(np.abs(good - bad) > 1)):
            middle = (good[apart] + bad[apart]) // 2
            found = pays(apart, middle)
            good[apart[found]] = middle[found]
            bad[apart[~found]] = middle[~found]
        wanted[rows] = good
        # Those who stay give way in the direction of the nearest who move.
        order = np.argsort(good)
        rising = np.interp(wanted, good[order], upward[order]) >= 0.5 if len(rows) else np.ones(len(wanted), dtype=bool)
        rising[rows] = upward
        return wanted, rising

    def _completed(self, masses: np.ndarray, begins: np.ndarray) -> Plan:
        """The members, and the other scenarios with the atoms that are left."""
        begins = begins[masses > 0]
        sources = self.sources[masses > 0]
        masses = masses[masses > 0]
        rests = self.weights - _totals(sources, masses, len(self.weights))
        segments = [self._segments(risk, masses, begins[:, risk], rests) for risk in range(self.atoms.dimension)]
        cuts = np.unique(np.concatenate([ends for ends, _ in segments]))
        donors = np.empty((len(cuts), len(segments)), dtype=np.int32)
        for risk, (ends, atoms) in enumerate(segments):
            donors[:, risk] = self.atoms.donors[atoms[np.searchsorted(ends, cuts)]]
        rows = np.searchsorted(np.cumsum(np.append(masses, rests)), cuts)
        return Plan(np.append(sources, np.arange(len(rests)))[rows], np.diff(cuts, prepend=0) * _UNIT, donors)

    def _segments(
        self, risk: int, masses: np.ndarray, begins: np.ndarray, rests: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the members and then the rests laid end to end: where each stretch with one atom ends, and that atom."""
        discrete = self.payments.discrete
        span = self.atoms.spans[risk]
        order = np.argsort(begins)
        edges = np.column_stack([begins[order], begins[order] + masses[order]]).ravel()
        stretches, atoms, shared = _matched(np.diff(edges, prepend=0, append=self.total), self.supply[span])
        taken = stretches % 2 == 1
        free = _totals(atoms[~taken], shared[~taken], span.stop - span.start)
        ascending = discrete.orders[risk]
        own = self.atoms.own[ascending, risk] - span.start
        # Under a linear cost one long move costs as much as a chain of short ones, and makes far fewer rows.
        linear = discrete.cost.separable and discrete.cost.exponent == 1
        direct = linear or discrete.values.size * discrete.dimension > _MOST_SHIFTED_VALUES
        kept = _within(own, rests[ascending], free * direct)
        movers, vacant, moved = _matched(rests[ascending] - kept, free - _totals(own, kept, len(free)))
        rows = np.concatenate([order[stretches[taken] // 2], len(masses) + ascending, len(masses) + ascending[movers]])
        lengths = np.concatenate([shared[taken], kept, moved])
        laid = np.flatnonzero(lengths)[np.argsort(rows[lengths > 0], kind="stable")]
        return np.cumsum(lengths[laid]), span.start + np.concatenate([atoms[taken], own, vacant])[laid]


def _totals(labels: np.ndarray, masses: np.ndarray, count: int) -> np.ndarray:
    totals = np.zeros(count, dtype=np.int64)
    np.add.at(totals, labels, masses)
    return totals


def _within(labels: np.ndarray, masses: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """As much of each mass as its label's limit allows, first come first served. The labels are ascending."""
    before = np.cumsum(masses) - masses
    return (limits[labels] - (before - before[np.searchsorted(labels, labels)])).clip(0, masses)


def _matched(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two lists of masses with one total, laid side by side: the index in each, and the mass, of every overlap."""
    first_ends = np.cumsum(first)
    second_ends = np.cumsum(second)
    cuts = np.union1d(first_ends, second_ends)
    cuts = cuts[cuts > 0]
    return np.searchsorted(first_ends, cuts), np.searchsorted(second_ends, cuts), np.diff(cuts, prepend=0)
