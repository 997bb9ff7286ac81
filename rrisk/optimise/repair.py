"""From the members of a column generation to a model that keeps every marginal exactly.

The LP keeps the marginals only on average between knots, so too many members may want one atom. The repair is a
rearrangement algorithm that minds the cost. Risk by risk, each member needs some atom to meet its aim, given its other
atoms. The members get the cheapest atoms that meet these needs, as far as the marginal has them. What one risk leaves
short, or has to spare, changes the need in the next. The other scenarios take what is left.

Masses are whole numbers of `UNIT`. Inside one risk, atoms are numbered from 0.
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.compiled import compiled
from rrisk.core.deadline import out_of_time
from rrisk.distributions.couplings import north_west_corner
from rrisk.optimise.atoms import UNIT, RiskAtoms, totals
from rrisk.optimise.column_generation import Payment

Dealt = tuple[np.ndarray, np.ndarray, np.ndarray]  # Each piece's mass, row and atom.


@dataclass(frozen=True, eq=False)
class Members:
    """Pieces of scenarios: each one's source scenario, its mass, its point, that point's level, and its aim."""

    sources: np.ndarray
    masses: np.ndarray
    points: np.ndarray
    levels: Array
    aims: Array

    @property
    def missing(self) -> Array:
        """What each level lacks, beyond rounding."""
        return self.aims - self.levels - 2e-15 * np.abs(self.levels)

    def cut(self, masses: np.ndarray, parents: np.ndarray | None = None) -> "Members":
        """Pieces of these rows, by default one of each, without the empty ones."""
        rows = np.flatnonzero(masses) if parents is None else parents[masses > 0]
        return Members(self.sources[rows], masses[masses > 0], self.points[rows], self.levels[rows], self.aims[rows])

    def joined(self, other: "Members") -> "Members":
        return Members(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class MarginalRepair:
    """`shares` of the scenarios `sources` want the points `targets`, as the master's `members` gives them.

    `nearest`, `aiming` and `reaching` each give members that fit within the marginals, and `completed` their model.
    They deal to the members `wanted`. The `idle` ones are members too, but keep their own atoms throughout.
    """

    most_sweeps = 10
    many_rows = 60_000  # Each sweep splits some members, and with more than this one sweep must do.

    def __init__(
        self, atoms: RiskAtoms, payment: Payment, sources: np.ndarray, shares: Array, targets: np.ndarray
    ) -> None:
        self.atoms = atoms
        self.payment = payment
        sources, masses, targets = self._merged(sources, shares, targets)
        members = Members(sources, masses, targets, payment.levels(targets), payment.aims(targets))
        is_active = self._sampled(members)
        self.wanted = members.cut(masses * is_active)
        self.idle = members.cut(masses * ~is_active)
        self._capacities = [each - self._totals(self.idle, risk) for risk, each in enumerate(atoms.capacities)]
        sources, masses, targets = self.wanted.sources, self.wanted.masses, self.wanted.points
        costs = atoms.move_costs(sources, targets)
        moving = masses * (costs > 0)
        self._longest_rise = float(moving @ costs / (moving.sum() or 1)) / 2
        # The risk in which the members differ most comes last, and makes up for the others.
        values = atoms.values[targets]
        order = np.argsort(masses @ np.abs(values - np.median(values, 0)) if len(masses) else atoms.monotone)
        self._fixed = order[~payment.adjustable[order]]
        self._order = order[payment.adjustable[order]]

    def nearest(self) -> Members:
        """With the atoms nearest to those that they want, and then with no rise or fall that is idle."""
        members = self._spread(self.wanted, np.append(self._fixed, self._order))
        return self._swept(replace(members, aims=self.payment.aims(members.points)))

    def aiming(self, aim: float | None = None) -> Members:
        """With levels that meet their own aims, or this one, as far as they can."""
        members = self.wanted if aim is None else replace(self.wanted, aims=np.full(len(self.wanted.aims), aim))
        members = self._spread(members, self._fixed)
        shortfall = np.inf
        reach = 1 / 64  # Where atoms lie far apart, a step overshoots and displaces others. So the short ones go first.
        for _ in range(self.most_sweeps):
            members = self._swept(members, reach=reach)
            former, shortfall = shortfall, float(members.masses @ members.missing.clip(0) ** 2)
            is_stuck = shortfall > 0.9 * former
            if shortfall == 0 or (is_stuck and reach == 1) or len(members.masses) > self.many_rows or out_of_time():
                break
            reach = min(8 * reach, 1) if shortfall > 0.3 * former else reach
        return members

    def reaching(self, members: Members) -> Members:
        """Without those for whom there is no room. They make way in steps, as each frees atoms of all risks."""
        for share in (0.2, 0.4, 0.8) if len(members.masses) < self.many_rows else ():
            if (members.missing > 0).any():
                members = self._swept(members, leaving=share / self.atoms.dimension)
        return self._swept(members, leaving=1.0) if (members.missing > 0).any() else members

    def affordable(self, members: Members, aim: float, radius: float, least_mass: float = 0.0) -> Members:
        """Those that reach the aim, no further than they must.

        If the radius cannot pay for them, the dearest leave, as long as `least_mass` remains.
        """
        members = replace(members, aims=np.full(len(members.aims), aim))
        members = members.cut(members.masses * (members.missing <= 0))
        if self.share_within(members, radius) < 1:
            costs = self.atoms.move_costs(members.sources, members.points)
            order = np.argsort(-costs)[: np.count_nonzero(costs)]
            masses, costs = members.masses[order], costs[order]
            unpaid = (self.cost(members) - radius) / UNIT - (np.cumsum(costs * masses) - costs * masses)
            spare = members.masses.sum() - least_mass / UNIT - (np.cumsum(masses) - masses)
            left = members.masses.copy()
            left[order] -= np.minimum(np.minimum(unpaid / costs, spare).clip(0, masses).astype(np.int64), masses)
            members = members.cut(left)
        return self._swept(members)

    def cost(self, members: Members) -> float:
        """What the model with these members costs: their own moves, and undoing their change of each marginal."""
        atoms = self.atoms
        own = atoms.own[members.sources]
        rows, risks = np.nonzero(members.points != own)
        change = totals(members.points[rows, risks], members.masses[rows], len(atoms.places))
        change -= totals(own[rows, risks], members.masses[rows], len(atoms.places))
        spent = members.masses @ atoms.cost.of(atoms.places[members.points] - atoms.places[own])
        return float(spent + np.abs(np.cumsum(change)[:-1]) @ np.diff(atoms.roads)) * UNIT

    def share_within(self, members: Members, radius: float) -> float:
        """How much of the members the radius pays for, with room for rounding."""
        cost = self.cost(members)
        return radius / cost * (1 - 1e-11) if cost > radius * (1 + 5e-14) else 1.0

    def crowding(self) -> tuple[Array, Array]:
        """At each atom, the mass that wants it, and the mass that must cross from it to the next to find room."""
        demand = [
            self._totals(self.wanted, risk) + self._totals(self.idle, risk) for risk in range(self.atoms.dimension)
        ]
        supply = map(_nearest_supply, demand, self.atoms.capacities)
        displaced = [np.abs(np.cumsum(given - asked)) for asked, given in zip(demand, supply, strict=True)]
        return np.concatenate(demand) * UNIT, np.concatenate(displaced) * UNIT

    def completed(self, members: Members, radius: float) -> tuple[np.ndarray, Array, np.ndarray]:
        """As much of the members as the radius pays for, and the others with the atoms left.

        Returns each row's scenario, its weight, and for each risk the scenario that gives its value.
        """
        atoms = self.atoms
        if (share := self.share_within(members, radius)) < 1:
            members = members.cut(np.minimum((share * members.masses).astype(np.int64), members.masses))
        members = members.joined(self.idle)
        left = atoms.whole_weights - totals(members.sources, members.masses, len(atoms.own))
        sources = np.flatnonzero(left)
        masses, points = left[sources], atoms.own[sources]
        for risk, start in enumerate(atoms.starts[:-1]):
            spare = atoms.capacities[risk] - self._totals(members, risk)
            # One long move makes far fewer rows than a chain of short ones, but under a convex cost it is dearer.
            is_direct = atoms.is_linear or atoms.own.size * atoms.dimension > 2**24
            masses, rows, given = _made_way(points[:, risk] - start, masses, spare, is_direct)
            sources, points = sources[rows], points[rows]
            points[:, risk] = start + given
        sources = np.append(members.sources, sources)
        masses = np.append(members.masses, masses)
        kept = masses > 1e-14 * atoms.whole_weights[sources]
        return (
            sources[kept],
            masses[kept] * UNIT,
            atoms.donors.astype(np.int32)[np.vstack([members.points, points])[kept]],
        )

    def _merged(self, sources: np.ndarray, shares: Array, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        """Equal rows as one, and no scenario used beyond its weight."""
        weights = self.atoms.whole_weights
        order = np.lexsort((targets @ np.random.default_rng(0).random(targets.shape[1]), sources))
        keys = np.column_stack([sources, targets])[order]
        firsts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(1))
        sources = sources[order[firsts]]
        shares = np.add.reduceat(shares[order], firsts) if len(firsts) else shares
        used = np.bincount(sources, shares, len(weights))[sources]
        whole = weights[sources]
        masses = np.minimum(shares / np.where(used > 1 - 1e-8, used, 1.0) * whole, whole).astype(np.int64)
        # The largest piece of a scenario that is used up takes the rounding.
        largest = np.lexsort((-masses, sources))[np.diff(sources, prepend=-1) > 0]
        largest = largest[used[largest] > 1 - 1e-8]
        masses[largest] += (weights - totals(sources, masses, len(weights)))[sources[largest]]
        return sources[masses > 0], masses[masses > 0], targets[order[firsts]][masses > 0]

    def _sampled(self, members: Members) -> np.ndarray:
        """Which members take part. Where most only make room, a sample of those will do, and far fewer are split.

        It is dense where the atoms are sparse, at the low end of each risk, and has all who have little to spare.
        """
        atoms = self.atoms
        own = atoms.own[members.sources]
        moved = members.points != own
        movers = np.count_nonzero(moved.any(1))
        if len(own) <= (size := 4 * movers + 500):
            return np.full(len(own), True)
        ranks = np.where(moved.any(0), own - atoms.starts[:-1], len(own)).min(1)
        chances = np.maximum(size / len(own), (2 * movers / atoms.dimension + 20) / (ranks + 1))
        is_tight = members.missing >= np.quantile(members.missing, 1 - size / 4 / len(own), method="higher")
        return moved.any(1) | is_tight | (np.random.default_rng(0).random(len(own)) < chances)

    def _totals(self, members: Members, risk: int) -> np.ndarray:
        return totals(
            members.points[:, risk] - self.atoms.starts[risk], members.masses, len(self.atoms.capacities[risk])
        )

    def _given(self, members: Members, risk: int, dealt: Dealt) -> Members:
        """The pieces, with their new atoms of one risk and their new levels."""
        masses, parents, atoms = dealt
        pieces = members.cut(masses, parents)
        atoms = atoms[masses > 0] + self.atoms.starts[risk]
        changed = np.flatnonzero(pieces.points[:, risk] != atoms)
        pieces.points[:, risk] = atoms
        pieces.levels[changed] = self.payment.levels(pieces.points[changed])
        return pieces

    def _swept(self, members: Members, leaving: float = 0.0, reach: float = 1.0) -> Members:
        for risk in self._order:
            is_moved = members.points[:, risk] != self.atoms.own[members.sources, risk]
            if is_moved.any() or (members.missing > 0).any():
                members = self._given(members, risk, self._met(members, risk, leaving, reach))
        return members

    def _met(self, members: Members, risk: int, leaving: float, reach: float) -> Dealt:
        """The cheapest atoms of one risk that meet the needs. Of the mass that finds none, the share `leaving` goes."""
        atoms = self.atoms
        start, stop = atoms.starts[risk : risk + 2]
        own, present = atoms.own[members.sources, risk], members.points[:, risk]
        needs, rising, urgency = self.payment.needs(members.points, own, members.aims, members.levels, risk)
        if atoms.monotone[risk]:  # None is sent far for the last bit.
            rises = atoms.places[needs] - atoms.places[np.maximum(present, own)]
            last_steps = np.minimum(rises, atoms.places[needs] - atoms.places[needs - 1])
            too_far = (rises > self._longest_rise) | (last_steps > reach * self._longest_rise)
            needs, urgency = np.where(too_far, present, needs), np.where(too_far, np.inf, urgency)
        free = self._capacities[risk]
        parts = []
        for way, rows in ((1, np.flatnonzero(rising)), (-1, np.flatnonzero(~rising))):
            if len(rows):
                # Those who need a low atom are dealt to in a mirror.
                first = start if way == 1 else stop - 1
                rows = rows[np.lexsort((urgency[rows], way * needs[rows]))]
                least, masses = way * (needs[rows] - first), members.masses[rows]
                if leaving:
                    masses = masses - _overflow(least, masses, np.isinf(urgency[rows]), free[::way], leaving)
                masses, takers, given = _cheapest(least, way * (own[rows] - first), masses, free[::way])
                given = first - start + way * given
                free = free - totals(given, masses, len(free))
                parts.append((masses, rows[takers], given))
        masses, rows, given = map(np.concatenate, zip(*parts, strict=True))
        return masses, rows, given

    def _spread(self, members: Members, risks: np.ndarray) -> Members:
        """By wish, and among equal wishes those that lack most get the highest atoms."""
        for risk in risks:
            queue = np.lexsort((members.missing, members.points[:, risk]))
            supply = _nearest_supply(self._totals(members, risk), self._capacities[risk])
            masses, takers, given = north_west_corner(members.masses[queue], supply)
            members = self._given(members, risk, (masses, queue[takers], given))
        return members


def _tail(masses: np.ndarray) -> np.ndarray:
    """The mass at or above each atom."""
    return np.cumsum(masses[::-1])[::-1]


def _nearest_supply(demand: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """The members' mass at each atom, if what an atom cannot hold goes half up and half down."""
    room = _tail(capacity)
    free = room - _tail(demand)
    others = (np.minimum.accumulate(free).clip(0) + np.maximum.accumulate(free[::-1])[::-1].clip(0, free[0])) // 2
    return -np.diff(room - others, append=0)


def _made_way(own: np.ndarray, masses: np.ndarray, spare: np.ndarray, is_direct: bool) -> Dealt:
    """Rows take the spare atoms in order. If `is_direct`, they first keep their own where it is spare."""
    surplus = totals(own, masses, len(spare)) - spare * is_direct
    crowded = np.flatnonzero(surplus[own] > 0)
    crowded = crowded[np.argsort(own[crowded], kind="stable")]
    before = np.cumsum(masses[crowded]) - masses[crowded]
    before -= before[np.searchsorted(own[crowded], own[crowded])]
    leaving = (surplus[own[crowded]] - before).clip(0, masses[crowded])
    moved, takers, given = north_west_corner(leaving, (-surplus).clip(0) if is_direct else spare)
    staying = masses.copy()
    staying[crowded] -= leaving
    rows = np.flatnonzero(staying)
    return np.append(staying[rows], moved), np.append(rows, crowded[takers]), np.append(own[rows], given)


def _overflow(needs: np.ndarray, masses: np.ndarray, unable: np.ndarray, capacity: np.ndarray, share: float) -> Array:
    """This share of the least mass that must go for the rising needs of the rest to be met, the neediest first."""
    asking = (masses * ~unable)[::-1]
    excess = np.maximum.accumulate((np.cumsum(asking) - _tail(capacity)[needs[::-1]]).clip(0))
    lost = masses[::-1] - asking + np.diff(excess, prepend=0)
    return (lost if share == 1 else (int(share * lost.sum()) - np.cumsum(lost) + lost).clip(0, lost))[::-1]


def _cheapest(needs: np.ndarray, own: np.ndarray, masses: np.ndarray, capacity: np.ndarray) -> Dealt:
    """Atoms for rows with these rising needs, with the least rises above their own atoms, and then the least falls.

    Where the atoms run out, the neediest rows get the highest.
    """
    room = _tail(capacity)
    rows = np.flatnonzero(masses)
    needs, masses = needs[rows], masses[rows]
    if (_tail(masses) > room[needs]).any():
        masses, takers, given = north_west_corner(masses, -np.diff(np.minimum(room, masses.sum()), append=0))
        masses, takers, needs = _joined(masses, takers, np.minimum(needs[takers], given))
        rows = rows[takers]
    # With every atom on offer, no row rises more than it must. But rows fall for nothing, so deal again.
    masses, takers, given = _scheduled(needs, np.maximum(needs, own[rows]), masses, capacity)
    order = np.argsort(takers, kind="stable")
    masses, takers, wishes = _joined(masses[order], takers[order], np.maximum(given, own[rows[takers]])[order])
    free = room - _tail(totals(wishes, masses, len(capacity)))
    supply = -np.diff(room - np.maximum.accumulate(free[::-1])[::-1].clip(0, free[0]), append=0)
    masses, final, given = _scheduled(needs[takers], wishes, masses, supply)
    return masses, rows[takers[final]], given


def _joined(masses: np.ndarray, rows: np.ndarray, atoms: np.ndarray) -> Dealt:
    """With neighbouring pieces of one row and one atom as one."""
    firsts = np.flatnonzero((np.diff(rows, prepend=-1) != 0) | (np.diff(atoms, prepend=-1) != 0))
    return np.add.reduceat(masses, firsts), rows[firsts], atoms[firsts]


def _scheduled(needs: np.ndarray, wishes: np.ndarray, masses: np.ndarray, supply: np.ndarray) -> Dealt:
    """The rule "earliest deadline first": a row's need, in rising order, is its release, and its wish its deadline."""
    queue = np.argsort(wishes, kind="stable")
    arrivals = np.empty_like(queue)
    arrivals[queue] = np.arange(len(queue))
    pieces = np.empty((3, len(queue) + len(supply)), dtype=np.int64)
    count = _earliest_first(arrivals, needs[queue].astype(np.int64), masses[queue], supply, pieces)
    return pieces[0, :count], queue[pieces[1, :count]], pieces[2, :count]


@compiled
def _earliest_first(
    arrivals: np.ndarray, needs: np.ndarray, masses: np.ndarray, supply: np.ndarray, pieces: np.ndarray
) -> int:
    """Give each atom of the supply, from the lowest up, to the first row that needs no higher one.

    `arrivals` are the rows by rising need. The columns of `pieces` get each piece's mass, row and atom, and their
    number is returned. `masses` is used up.
    """
    waiting = [np.int64(0) for _ in range(0)]
    arrived = 0
    count = 0
    for atom in range(len(supply)):
        while arrived < len(arrivals) and needs[arrivals[arrived]] <= atom:
            heapq.heappush(waiting, arrivals[arrived])
            arrived += 1
        left = supply[atom]
        while left > 0 and len(waiting) > 0:
            row = waiting[0]
            piece = min(left, masses[row])
            pieces[0, count] = piece
            pieces[1, count] = row
            pieces[2, count] = atom
            count += 1
            left -= piece
            masses[row] -= piece
            if masses[row] == 0:
                heapq.heappop(waiting)
    return count
