"""Column generation over a working set of scenarios, which grows until the others have nothing to gain."""

import heapq
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.penalties import TransportPenalty
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.knapsack.atoms import Atoms, Knots
from rrisk.problems.aggregation.knapsack.curve import Curve
from rrisk.problems.aggregation.knapsack.dual import Multipliers, Proof, prove, suprema_of
from rrisk.problems.aggregation.knapsack.master import Master, Moves, Units
from rrisk.problems.aggregation.knapsack.repair import Repair

_RESTING = 0  # The group of the scenarios outside the working set.
_GROUPS = 150
_SMALL_SAMPLE = 150
_MOST_ROUNDS = 150
_SMOOTHING = 0.6


class Generation:
    """Maximises the mean of a curve of the sum, or its ES on a tail of `mass`.

    `focus` is roughly the mass that matters. That is the top of the sum, or if `most_count` its bottom: nearly every
    scenario is then a member, and those outside the working set stay where they are.
    """

    def __init__(self, atoms: Atoms, mass: float | None, focus: float, most_count: bool, payment: float) -> None:
        self.atoms = atoms
        self.mass = mass
        self._rng = np.random.default_rng(0)
        self._value = 0.0
        self.most_count = most_count
        self.knots = Knots.at_levels(atoms, _first_levels(focus, most_count))
        self.groups = np.full(len(atoms.weights), _RESTING)
        self._enlist(self._first_rows(focus), _GROUPS)
        places = atoms.places[atoms.own[self.working]]
        unit_mass = max(min(focus, 1.0) / _GROUPS, 1 / len(atoms.weights))
        self.units = Units(unit_mass, float(np.abs(places - np.median(places, 0)).mean()) or 1.0, payment)
        self.exact = self.knots.complete and len(atoms.weights) <= _SMALL_SAMPLE
        self.master: Master | None = None
        self.centre: Multipliers | None = None

    def optimise(
        self, curve: Curve, penalty: TransportPenalty, tolerance: Callable[[float], float]
    ) -> tuple[float, Proof]:
        """The LP's value and the best proof, once they are within `tolerance(value)` or no move helps."""
        master = self._prepared(curve, penalty)
        value, duals = master.solve()
        centre = self.centre or duals
        centre = replace(centre, threshold=centre.threshold if self.mass is not None else curve.floor)
        proofs = []
        rounds = 0
        while True:
            estimate = math.inf
            smoothing = 1.0
            while rounds < _MOST_ROUNDS:
                rounds += 1
                trial = duals.towards(centre, smoothing)
                found, moves = self._price(trial, penalty, tolerance(value), estimate - value)
                if found < estimate:
                    centre, estimate = trial, found
                if estimate - value <= 0.7 * tolerance(value):
                    break
                master.prune()
                added = master.add(moves, only_improving=True)
                value, duals = master.solve()
                if not added and smoothing == 0:
                    break
                smoothing = _SMOOTHING if added or smoothing == 1 else max(smoothing - 0.3, 0.0)
            proofs.append(self.proof(centre, curve, penalty, tolerance(value)))
            best = min(proofs, key=lambda proof: proof.line.bound(penalty))
            close = best.line.bound(penalty) - max(value, estimate - 0.7 * tolerance(value)) <= tolerance(value)
            if close or rounds >= _MOST_ROUNDS or not self._grow(proofs[-1], centre, tolerance(value)):
                break
            master = self._rebuilt(curve, penalty)
            value, duals = master.solve()
        self.centre = centre
        return value, best

    def proof(self, multipliers: Multipliers, curve: Curve, penalty: TransportPenalty, tolerance: float) -> Proof:
        """The bound over all scenarios."""
        slack = 0.1 * tolerance * (self.mass or 1.0)
        suprema = np.empty(len(self.groups))
        own = self.atoms.own[self.working]
        suprema[self.working] = multipliers.respond(curve, own, slack / self._working_mass, 4 * self._nodes)[0]
        if len(resting := np.flatnonzero(self.groups == _RESTING)):
            suprema[resting] = suprema_of(multipliers, curve, resting, slack, self._nodes)
        return prove(multipliers, curve, self.mass, penalty, suprema)

    def members(self) -> tuple[np.ndarray, Array, np.ndarray]:
        """The LP's solution: each row's scenario, the share of it that moves, and its atoms."""
        assert self.master is not None
        moves = self.master.moves
        shares = np.zeros(moves.count)
        shares[: len(self.master.shares)] = self.master.shares
        rows = shares[moves.columns] > 1e-13
        if self.mass is None:
            rows &= self.master.curve(self.atoms.terms[moves.targets].sum(1)) > self.master.curve.floor
        return moves.sources[rows], shares[moves.columns[rows]], moves.targets[rows]

    def refine(self, repair: Repair) -> bool:
        """Add knots in the cells with the largest errors. Returns whether any could be added."""
        assert self.master is not None and self.centre is not None
        finer = self.knots.refined(repair.errors(self.knots, self.centre))
        if len(finer) == len(self.knots):
            return False
        self.knots = finer
        self.centre = self.centre.on(finer)
        self._rebuilt(self.master.curve, self.master.penalty).solve()
        return True

    @property
    def _nodes(self) -> int:
        return 2000 if self.exact else 10 * self.atoms.dimension + 20

    def _prepared(self, curve: Curve, penalty: TransportPenalty) -> Master:
        if self.master is None or self.master.penalty != penalty or self.master.curve.steepness < curve.steepness:
            return self._rebuilt(curve, penalty)
        self.master.set_curve(curve)
        return self.master

    def _rebuilt(self, curve: Curve, penalty: TransportPenalty) -> Master:
        former = self.master
        self.master = Master(self.knots, self.groups, curve, self.mass, penalty, self.units)
        staying = np.arange(len(self.groups)) if self.most_count else self.working
        self.master.add(Moves.of_groups(self.groups, staying, self.atoms.own[staying]))
        if former is not None:
            kept = former.promising(0.5)
            kept[former.moves.columns[former.groups[former.moves.sources] == _RESTING]] = False
            self.master.add(former.moves.only(kept))
        resting = np.flatnonzero(self.groups == _RESTING) if self.most_count else self.working[:0]
        self._resting_curve: Curve | None = None
        self._resting_rows = resting
        self._resting_hats = self.knots.hats(self.atoms.own[resting], self.atoms.weights[resting])[0]
        return self.master

    def _price(
        self, trial: Multipliers, penalty: TransportPenalty, tolerance: float, gap: float
    ) -> tuple[float, Moves]:
        """The dual's value if only the working set may move, and each group's best moves."""
        assert self.master is not None
        curve = self.master.curve
        share = self.mass or 1.0
        slack = 0.1 * max(tolerance, 0.2 * gap if math.isfinite(gap) else 0.0) * share / self._working_mass
        bounds, values, targets = trial.respond(curve, self.atoms.own[self.working], slack, self._nodes)
        total = self.atoms.weights[self.working] @ np.maximum(bounds - trial.threshold, 0) + trial.mean_potential
        if self._resting_curve is not curve:
            rows = self._resting_rows
            self._resting_curve = curve
            self._resting_payment = self.atoms.weights[rows] @ (curve(self.atoms.sums[rows]) - curve.floor)
        total += max(self._resting_payment - self._resting_hats @ trial.potentials, 0.0)
        joining = values > trial.threshold
        estimate = trial.threshold + total / share + penalty.conjugate(trial.transport / share)
        moves = Moves.of_groups(self.groups, self.working[joining], targets[joining])
        # Where moving is cheap, all scenarios choose the same point. Pinning one knot for each group gives variety.
        pinned = self._rng.choice(self.knots.index, self.groups.max() + 1)[self.groups[self.working]]
        _, values, targets = trial.respond(curve, self.atoms.own[self.working], slack, self._nodes // 4, pinned)
        joining = values > trial.threshold
        return estimate, moves.joined(Moves.of_groups(self.groups, self.working[joining], targets[joining]))

    def _grow(self, proof: Proof, centre: Multipliers, tolerance: float) -> bool:
        """Enlist the resting scenarios that gain most by moving."""
        resting = np.flatnonzero(self.groups == _RESTING)
        gains = proof.gains[resting]
        if self.most_count:
            carried = self.knots.interpolate(centre.potentials, self.atoms.own[resting]).sum(1)
            gains = gains.clip(0) - (proof.curve(self.atoms.sums[resting]) - centre.threshold - carried)
        keen = np.flatnonzero(gains > 0.1 * tolerance * (self.mass or 1.0))
        if not len(keen):
            return False
        most = max(len(self.working), 100)
        keen = keen[np.argsort(-gains[keen], kind="stable")]
        if self.most_count and len(keen) > most:  # A spread of them, as the body gains little each but much in all.
            keen = np.append(keen[: most // 2], keen[most // 2 :: 2 * len(keen) // most])
        self._enlist(resting[keen[:most]], _GROUPS // 3)
        return True

    def _first_rows(self, focus: float) -> np.ndarray:
        atoms = self.atoms
        size = len(atoms.weights)
        if size <= _SMALL_SAMPLE:
            return np.arange(size)
        sign = -1 if self.most_count else 1
        reach = min(max(focus, 20 / size), 1.0)
        scores = [(atoms.sums, 1.5), (atoms.places[atoms.own].sum(1), 1.0)]
        if self.most_count:
            scores += [(own.astype(float), 1.0) for own in atoms.own.T]
        rows = [_top_rows(sign * score, atoms.weights, min(share * reach, 1.0)) for score, share in scores]
        if self.most_count:
            rows.append(np.random.default_rng(0).permutation(size)[: max(3 * len(rows[0]), 3000)])
        return np.unique(np.concatenate(rows))

    def _enlist(self, rows: np.ndarray, count: int) -> None:
        """Split the rows into groups of like scenarios, always halving the widest."""
        terms = self.atoms.terms[self.atoms.own[rows]]

        def entry(part: np.ndarray) -> tuple[float, int, np.ndarray]:
            width = np.ptp(terms[part], axis=0).max()
            return -width * self.atoms.weights[rows[part]].sum(), int(part[0]), part

        parts = [entry(np.arange(len(rows)))]
        while len(parts) < count and parts[0][0] < 0:
            part = heapq.heappop(parts)[2]
            column = terms[part, np.ptp(terms[part], axis=0).argmax()]
            above = column > min(column.mean(), np.nextafter(column.max(), -np.inf))
            above |= column == column.max()
            above &= column > column.min()
            heapq.heappush(parts, entry(part[above]))
            heapq.heappush(parts, entry(part[~above]))
        self.groups = self.groups.copy()
        for group, (_, _, part) in enumerate(parts, self.groups.max() + 1):
            self.groups[rows[part]] = group
        self.working = np.flatnonzero(self.groups != _RESTING)
        self._working_mass = float(self.atoms.weights[self.working].sum())


def _top_rows(scores: Array, weights: Array, mass: float) -> np.ndarray:
    """The rows of the tail, with no more of the tied ones than it needs."""
    rows = upper_tail(scores, weights, mass).rows
    rows = rows[np.argsort(-scores[rows], kind="stable")]
    return rows[: np.searchsorted(np.cumsum(weights[rows]), mass) + 1]


def _first_levels(focus: float, most_count: bool) -> Array:
    tails = np.append(focus * 2.0 ** np.array([-8, -6, -5, -4, -3, -2, -1, 0, 1, 2, 4]), 0.5)
    tails = tails[tails <= 0.5]
    return tails if most_count else 1 - tails
