"""From the LP's members to a model that keeps every marginal exactly.

The LP keeps the marginals only on average between knots, so too many members may want one atom. The repair is a
rearrangement algorithm that minds the cost. Risk by risk, each member needs the least atom that takes its sum to its
aim, given its other atoms. The members get the cheapest atoms that meet these needs, as far as the marginal has them.
What one risk leaves short, or has to spare, changes the need in the next. The other scenarios take what is left.
"""

from dataclasses import replace

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.aggregation.knapsack.atoms import Atoms, Knots
from rrisk.problems.aggregation.knapsack.curve import Curve
from rrisk.problems.aggregation.knapsack.dual import Multipliers
from rrisk.problems.aggregation.knapsack.queues import UNIT, Rows, cheapest, matched, tail, totals
from rrisk.problems.aggregation.models import COST_ROUNDING, Plan

_MANY_ROWS = 60_000
_MOST_SWEEPS = 8


class Repair:
    """`shares` of the scenarios `sources` want the atoms `targets`, which the `curve` pays for."""

    def __init__(self, atoms: Atoms, curve: Curve, sources: np.ndarray, shares: Array, targets: np.ndarray) -> None:
        self.atoms = atoms
        self._curve = curve
        self.whole = atoms.whole_weights
        self.capacity = atoms.capacities
        sources, targets, masses = self._merged(sources, shares, targets)
        self.wanted = Rows(sources, masses, targets, curve.least_sums(atoms.terms[targets].sum(1)))
        costs = atoms.move_costs(sources, targets)
        moving = masses * (costs > 0)
        self._longest_rise = float(moving @ costs / (moving.sum() or 1)) / 2
        # The risk in which the members differ most comes last, and makes up for the others.
        self._order = np.argsort([self._variety(risk) for risk in range(atoms.dimension)])

    def nearest(self) -> Rows:
        """The members with the atoms nearest to those that they want, and then with no rise or fall that is idle."""
        members = self.wanted
        for risk in self._order:
            members = self._spread(members, risk)
        sums = self.atoms.true_terms[members.atoms].sum(1)
        return self._swept(replace(members, aims=self._curve.least_sums(sums)))

    def aiming(self, threshold: float | None = None) -> Rows:
        """The members with sums that meet their aims, or this one threshold, as far as they can."""
        wanted = self.wanted
        aims = wanted.aims if threshold is None else np.full(len(wanted.aims), threshold)
        members = Rows(wanted.sources, wanted.masses, wanted.atoms, aims)
        for risk in self._order[~self.atoms.monotone[self._order]]:
            members = self._spread(members, risk)
        shortfall = np.inf
        for _ in range(_MOST_SWEEPS):
            members = self._swept(members)
            former = shortfall
            shortfall = float(members.masses @ self._missing(members).clip(0) ** 2)
            if not 0 < shortfall < 0.9 * former or len(members.masses) > _MANY_ROWS:
                break
        return members

    def reaching(self, threshold: float, radius: float) -> Rows:
        """Members that all reach the threshold. The others make way in steps, as each frees atoms of all risks."""
        members = self.aiming(threshold)
        pivot = self._order[-1]
        for share in (0.2, 0.3, 0.5, 1.0) if len(members.masses) < _MANY_ROWS else (1.0,):
            if self._is_short(members).any() and self.atoms.monotone[pivot]:
                members = self._fitting(members, pivot, share)
                members = self._swept(members) if share < 1 else self._met(members, pivot)
        return self.affordable(members, threshold, radius)

    def affordable(self, members: Rows, threshold: float, radius: float) -> Rows:
        """Those that reach the threshold, no further than they must, less the dearest if the radius cannot pay."""
        members = replace(members, aims=np.full(len(members.aims), threshold))
        members = members.cut(np.arange(len(members.masses)), members.masses * ~self._is_short(members))
        members = self._swept(members)
        if (excess := self.cost(members) - radius) > radius * COST_ROUNDING / 2:
            costs = self.atoms.move_costs(members.sources, members.atoms)
            order = np.argsort(-costs)[: np.count_nonzero(costs)]
            before = np.cumsum(costs[order] * members.masses[order]) - costs[order] * members.masses[order]
            masses = members.masses.copy()
            leaving = ((excess / UNIT - before) / costs[order]).clip(0, masses[order]).astype(np.int64)
            masses[order] -= np.minimum(leaving, masses[order])
            members = self._swept(members.cut(np.arange(len(masses)), masses))
        return members

    def cost(self, members: Rows) -> float:
        """What the model with these members costs: their own moves, and undoing their change of each marginal."""
        atoms = self.atoms
        own = atoms.own[members.sources]
        spent = members.masses @ np.abs(atoms.places[members.atoms] - atoms.places[own]).sum(1)
        for risk, span in enumerate(atoms.spans):
            change = self._totals(members, risk, members.atoms[:, risk]) - self._totals(members, risk, own[:, risk])
            spent += np.abs(np.cumsum(change)[:-1]) @ np.diff(atoms.places[span])
        return float(spent) * UNIT

    def errors(self, knots: Knots, multipliers: Multipliers) -> Array:
        """For each cell, how far the members that wanted an atom in it were displaced, at the multipliers' rates."""
        atoms = self.atoms
        targets = self.wanted.atoms
        own = atoms.own[self.wanted.sources]
        carried = knots.interpolate(multipliers.potentials, targets) - knots.interpolate(multipliers.potentials, own)
        outlays = np.abs(carried).sum() + multipliers.transport * atoms.move_costs(self.wanted.sources, targets).sum()
        slope = outlays / (np.abs(atoms.terms[targets] - atoms.terms[own]).sum() or 1.0) or 1.0
        errors = np.zeros(len(knots))
        for risk, span in enumerate(atoms.spans):
            gaps = slope * np.abs(np.diff(atoms.terms[span])) + multipliers.transport * np.diff(atoms.places[span])
            wanted = tail(self._totals(self.wanted, risk, targets[:, risk]))
            displaced = np.abs(tail(self._nearest_supply(risk, wanted)) - wanted)[1:] * UNIT
            errors += np.bincount(knots.cells[span][:-1], displaced * gaps, len(knots))
        # A knot may be overfull because it counts on mass from the cell on its other side.
        return errors + 0.2 * (np.roll(errors, 1) + np.roll(errors, -1))

    def share_within(self, members: Rows, radius: float) -> float:
        """How much of the members the radius pays for, with room for rounding."""
        cost = self.cost(members)
        return radius / cost * (1 - 1e-11) if cost > radius * (1 + COST_ROUNDING / 2) else 1.0

    def plan(self, members: Rows, radius: float) -> Plan:
        """The whole model: as much of the members as the radius pays for, and the others with the atoms left."""
        atoms = self.atoms
        if (share := self.share_within(members, radius)) < 1:
            masses = np.minimum((share * members.masses).astype(np.int64), members.masses)
            members = members.cut(np.arange(len(masses)), masses)
        left = self.whole - totals(members.sources, members.masses, len(self.whole))
        sources = np.flatnonzero(left)
        rest = Rows(sources, left[sources], atoms.own[sources], np.zeros(len(sources)))
        for risk in range(atoms.dimension):
            spare = self.capacity[risk] - self._totals(members, risk, members.atoms[:, risk])
            rest = self._made_way(rest, risk, spare)
        sources = np.append(members.sources, rest.sources)
        masses = np.append(members.masses, rest.masses)
        kept = masses > 1e-14 * self.whole[sources]
        donors = atoms.donors.astype(np.int32)[np.vstack([members.atoms, rest.atoms])[kept]]
        return Plan(sources[kept], masses[kept] * UNIT, donors)

    def _merged(self, sources: np.ndarray, shares: Array, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        """Equal rows as one, and no scenario used beyond its weight."""
        order = np.lexsort((*targets.T, sources))
        keys = np.column_stack([sources, targets])[order]
        firsts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(1))
        sources = sources[order[firsts]]
        shares = np.add.reduceat(shares[order], firsts) if len(firsts) else shares
        used = np.bincount(sources, shares, len(self.whole))[sources]
        whole = self.whole[sources]
        masses = np.minimum(shares / np.where(used > 1 - 1e-8, used, 1.0) * whole, whole).astype(np.int64)
        # The largest piece of a scenario that is used up takes the rounding.
        largest = np.lexsort((-masses, sources))[np.diff(sources, prepend=-1) > 0]
        largest = largest[used[largest] > 1 - 1e-8]
        masses[largest] += (self.whole - totals(sources, masses, len(self.whole)))[sources[largest]]
        return sources[masses > 0], targets[order[firsts]][masses > 0], masses[masses > 0]

    def _variety(self, risk: int) -> float:
        if not self.atoms.monotone[risk] or not len(self.wanted.masses):
            return -1.0
        terms = self.atoms.terms[self.wanted.atoms[:, risk]]
        return float(self.wanted.masses @ np.abs(terms - np.median(terms)))

    def _totals(self, rows: Rows, risk: int, atoms: np.ndarray) -> np.ndarray:
        return totals(atoms - self.atoms.starts[risk], rows.masses, len(self.capacity[risk]))

    def _missing(self, members: Rows) -> Array:
        """What each sum lacks, beyond rounding."""
        terms = self.atoms.true_terms[members.atoms]
        return members.aims - terms.sum(1) - 2e-15 * np.abs(terms).sum(1)

    def _is_short(self, members: Rows) -> np.ndarray:
        return self._missing(members) > 0

    def _needs(self, members: Rows, risk: int) -> tuple[Array, np.ndarray]:
        """The term that each member needs in this risk, and its least atom. None is sent far for the last bit."""
        atoms = self.atoms
        span = atoms.spans[risk]
        present = members.atoms[:, risk]
        terms = atoms.true_terms[span]
        missing = self._missing(members)
        wanted = atoms.true_terms[present] + missing
        needs = span.start + np.searchsorted(terms, np.minimum(wanted, terms[-1]))
        start = np.maximum(present, atoms.own[members.sources, risk])
        too_far = atoms.places[needs] - atoms.places[start] > self._longest_rise
        return wanted, np.where(too_far, present, needs)

    def _swept(self, members: Rows) -> Rows:
        for risk in self._order[self.atoms.monotone[self._order]]:
            members = self._met(members, risk)
        return members

    def _met(self, members: Rows, risk: int) -> Rows:
        """The cheapest atoms of one risk that meet the needs. Where they run out, the neediest get the highest."""
        if not len(members.masses):
            return members
        start = self.atoms.starts[risk]
        wanted, needs = self._needs(members, risk)
        order = np.lexsort((wanted, needs))
        own = self.atoms.own[members.sources[order], risk]
        takers, masses, given = cheapest(needs[order] - start, own - start, members.masses[order], self.capacity[risk])
        return members.dealt(order[takers], masses, risk, given + start)

    def _fitting(self, members: Rows, risk: int, share: float) -> Rows:
        """Without this share of the least mass that lets this risk meet the needs of all the rest."""
        wanted, needs = self._needs(members, risk)
        masses = members.masses * (self.atoms.true_terms[needs] >= wanted)
        order = np.lexsort((wanted, needs))[::-1]
        room = tail(self.capacity[risk])[needs[order] - self.atoms.starts[risk]]
        lost = np.diff(np.maximum.accumulate((np.cumsum(masses[order]) - room).clip(0)), prepend=0)
        leaving = members.masses[order] - masses[order] + lost
        before = np.cumsum(leaving) - leaving
        leaving = (int(share * leaving.sum()) - before).clip(0, leaving) if share < 1 else leaving
        return members.cut(order, members.masses[order] - leaving)

    def _nearest_supply(self, risk: int, wanted: np.ndarray) -> np.ndarray:
        """The members' mass at each atom, if what an atom cannot hold goes half up and half down."""
        room = tail(self.capacity[risk])
        free = room - wanted
        others = (np.minimum.accumulate(free).clip(0) + np.maximum.accumulate(free[::-1])[::-1].clip(0, free[0])) // 2
        return -np.diff(room - others, append=0)

    def _spread(self, members: Rows, risk: int) -> Rows:
        """By wish, and among equal wishes those with the lowest sums get the highest atoms."""
        wishes = members.atoms[:, risk]
        wanted = tail(self._totals(members, risk, wishes))
        supply = self._nearest_supply(risk, wanted)
        queue = np.lexsort((self._missing(members), wishes))
        takers, masses, given = matched(members.masses[queue], supply)
        return members.dealt(queue[takers], masses, risk, given + self.atoms.starts[risk])

    def _made_way(self, rest: Rows, risk: int, spare: np.ndarray) -> Rows:
        """The other scenarios keep their atom where it is spare, and else take the spare ones in order."""
        start = self.atoms.starts[risk]
        own = rest.atoms[:, risk] - start
        surplus = totals(own, rest.masses, len(spare)) - spare
        crowded = np.flatnonzero(surplus[own] > 0)
        crowded = crowded[np.argsort(own[crowded], kind="stable")]
        before = np.cumsum(rest.masses[crowded]) - rest.masses[crowded]
        before -= before[np.searchsorted(own[crowded], own[crowded])]
        leaving = (surplus[own[crowded]] - before).clip(0, rest.masses[crowded])
        takers, masses, given = matched(leaving[leaving > 0], (-surplus).clip(0))
        staying = rest.masses.copy()
        staying[crowded] -= leaving
        parents = np.append(np.arange(len(own)), crowded[leaving > 0][takers])
        return rest.dealt(parents, np.append(staying, masses), risk, np.append(own, given) + start)
