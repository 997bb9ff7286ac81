"""Column generation over a working set of scenarios, which grows until the others have nothing to gain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.problems.aggregation.knapsack.atoms import Atoms, Knots
from rrisk.problems.aggregation.knapsack.curve import Curve
from rrisk.problems.aggregation.knapsack.dual import Multipliers, Proof, prove, rebalanced, suprema_of
from rrisk.problems.aggregation.knapsack.master import Master, Moves, Units
from rrisk.problems.aggregation.knapsack.repair import Repair
from rrisk.problems.aggregation.knapsack.working_set import SMALL_SAMPLE, first_rows, like_groups, waiting_line

_RESTING = 0  # The group of the scenarios outside the working set.
_GROUPS = 150
_MOST_ROUNDS = 150
_MOST_GROWTHS = 12
_SMOOTHING = 0.6

Tolerance = Callable[[float], float]


@dataclass
class Effort:
    """Roughly the operations spent on one bracket. A count keeps runs repeatable, which a clock would not."""

    work: float = 0.0
    most: float = 6e10


class Generation:
    """Maximises the mean of a curve of the sum, or its ES on a tail of `mass`.

    `focus` is roughly the mass that matters. That is the top of the sum, or if `most_count` its bottom: nearly every
    scenario is then a member, and those outside the working set stay where they are.
    """

    _resting_curve: Curve | None
    _resting_rows: np.ndarray
    _resting_hats: Array

    def __init__(
        self, atoms: Atoms, mass: float | None, focus: float, most_count: bool, payment: float, effort: Effort
    ) -> None:
        self.atoms = atoms
        self.mass = mass
        self._rng = np.random.default_rng(0)
        self.effort = effort
        self._thoroughness = 1
        self.most_count = most_count
        self.knots = Knots.at_levels(atoms, _first_levels(focus, most_count))
        self.groups = np.full(len(atoms.weights), _RESTING)
        self._enlist(first_rows(atoms, focus, most_count), _GROUPS)
        places = atoms.places[atoms.own[self.working]]
        unit_mass = max(min(focus, 1.0) / _GROUPS, 1 / len(atoms.weights))
        self.units = Units(unit_mass, float(np.abs(places - np.median(places, 0)).mean()) or 1.0, payment)
        self.exact = self.knots.complete and len(atoms.weights) <= SMALL_SAMPLE
        self.master: Master | None = None
        self.centre: Multipliers | None = None

    def optimise(
        self, curve: Curve, penalty: TransportPenalty, tolerance: Tolerance, best: Proof | None = None
    ) -> tuple[float, Proof]:
        """The LP's value and the best proof, once they are within `tolerance(value)` or no move helps."""
        for _ in range(_MOST_GROWTHS):
            value, estimate = self.converge(curve, penalty, tolerance)
            if best is not None and best.line.bound(penalty) <= estimate + 0.1 * tolerance(value):
                break
            assert self.centre is not None
            proof = self.proof(self.centre, curve, penalty, tolerance(value))
            if best is None or proof.line.bound(penalty) < best.line.bound(penalty):
                best = proof
            close = best.line.bound(penalty) - max(value, estimate - 0.7 * tolerance(value)) <= tolerance(value)
            if close or self.exhausted or not self.grow(proof, tolerance(value)):
                break
        assert best is not None
        return value, best

    def converge(self, curve: Curve, penalty: TransportPenalty, tolerance: Tolerance) -> tuple[float, float]:
        """The LP's value, and the dual's value at `centre` if only the working set may move."""
        while True:
            value, estimate = self._rounds(curve, penalty, tolerance)
            if (
                self.most_count
                or self.exhausted
                or not self._scout(curve, penalty, max(tolerance(value), estimate - value))
            ):
                return value, estimate

    def _scout(self, curve: Curve, penalty: TransportPenalty, tolerance: float) -> bool:
        """Enlist those of the next scenarios in line that would gain. This is far quicker than asking all."""
        assert self.centre is not None
        waiting = self._line[self.groups[self._line] == _RESTING][: 2 * len(self.working) + 100]
        if not len(waiting):
            return False
        rows = np.append(self.working, waiting)
        slack = 0.1 * tolerance * (self.mass or 1.0) / self._working_mass
        bounds, values, _ = self.centre.respond(curve, self.atoms.own[rows], slack, self._nodes)
        known = len(self.working)
        suprema = np.append(bounds[:known], values[known:])
        before = self._estimate(self.centre, curve, penalty, self.working, suprema[:known])
        keen = waiting[values[known:] > self.centre.threshold]
        if not len(keen) or self._estimate(self.centre, curve, penalty, rows, suprema) - before <= 0.3 * tolerance:
            return False
        self._enlist(keen, _GROUPS // 3)
        self._rebuilt(curve, penalty)
        return True

    @cached_property
    def _line(self) -> np.ndarray:
        return waiting_line(self.atoms)

    def _estimate(
        self, trial: Multipliers, curve: Curve, penalty: TransportPenalty, rows: np.ndarray, suprema: Array
    ) -> float:
        """The dual's value if only these rows may move."""
        weights = self.atoms.weights[rows]
        if not self.most_count:
            trial, suprema = rebalanced(trial, curve, self.mass, penalty, suprema, weights)
        total = weights @ np.maximum(suprema - trial.threshold, 0) + trial.mean_potential
        if self._resting_curve is not curve:
            resting = self._resting_rows
            self._resting_curve = curve
            self._resting_payment = self.atoms.weights[resting] @ (curve(self.atoms.sums[resting]) - curve.floor)
        total += max(self._resting_payment - self._resting_hats @ trial.potentials, 0.0)
        share = self.mass or 1.0
        return trial.threshold + total / share + penalty.conjugate(trial.transport / share)

    def _rounds(self, curve: Curve, penalty: TransportPenalty, tolerance: Tolerance) -> tuple[float, float]:
        """Columns are priced between the LP's multipliers and the best so far (Wentges, 1997), which steadies them."""
        master = self._prepared(curve, penalty)
        value, duals = master.solve()
        centre = self.centre or duals
        centre = replace(centre, threshold=centre.threshold if self.mass is not None else curve.floor)
        estimate = math.inf
        smoothing = 1.0
        for _ in range(_MOST_ROUNDS):
            trial = duals.towards(centre, smoothing)
            found, moves = self._price(trial, penalty, tolerance(value), estimate - value)
            if found < estimate:
                centre = trial
                estimate = found
            if estimate - value <= 0.7 * tolerance(value) or self.exhausted:
                break
            master.prune()
            added = master.add(moves, only_improving=True)
            value, duals = master.solve()
            self.effort.work += master.work
            if not added and smoothing == 0:
                if self._thoroughness >= 16:
                    break
                self._thoroughness *= 4  # The searches were cut short.
            smoothing = _SMOOTHING if added or smoothing == 1 else max(smoothing - 0.3, 0.0)
        self.centre = centre
        return value, estimate

    @property
    def exhausted(self) -> bool:
        return self.effort.work > self.effort.most

    def proof(self, multipliers: Multipliers, curve: Curve, penalty: TransportPenalty, tolerance: float) -> Proof:
        """The bound over all scenarios."""
        slack = 0.1 * tolerance * (self.mass or 1.0)
        self.effort.work += 30 * len(self.groups) * len(self.knots)
        suprema = np.empty(len(self.groups))
        own = self.atoms.own[self.working]
        suprema[self.working] = multipliers.respond(curve, own, slack / self._working_mass, 4 * self._nodes)[0]
        if len(resting := np.flatnonzero(self.groups == _RESTING)):
            if not self.most_count:  # Else all resting scenarios may seem to gain, and each need a search.
                weights = self.atoms.weights[self.working]
                multipliers, suprema[self.working] = rebalanced(
                    multipliers, curve, self.mass, penalty, suprema[self.working], weights
                )
            # A small excess of all resting scenarios goes away with a higher τ, or with a step's multipliers scaled up.
            forgiving = self.mass is not None or (curve.is_step and isinstance(penalty, Ball) and not self.most_count)
            slack /= self._working_mass if forgiving else 1.0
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
        return 2000 if self.exact else (10 * self.atoms.dimension + 20) * self._thoroughness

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
        self._resting_curve = None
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
        slack = 0.2 * max(tolerance, 0.3 * gap if math.isfinite(gap) else 0.0) * share / self._working_mass
        bounds, values, targets = trial.respond(curve, self.atoms.own[self.working], slack, self._nodes)
        self.effort.work += 300 * len(self.working) * len(self.knots) * self._thoroughness**0.5
        estimate = self._estimate(trial, curve, penalty, self.working, bounds)
        joining = values > trial.threshold
        moves = Moves.of_groups(self.groups, self.working[joining], targets[joining])
        # Where moving is cheap, all scenarios choose the same point. Pinning one knot for each group gives variety.
        pinned = self._rng.choice(self.knots.index, self.groups.max() + 1)[self.groups[self.working]]
        _, values, targets = trial.respond(
            curve, self.atoms.own[self.working], 4 * slack, 4 + self.atoms.dimension, pinned
        )
        joining = values > trial.threshold
        return estimate, moves.joined(Moves.of_groups(self.groups, self.working[joining], targets[joining]))

    def grow(self, proof: Proof, tolerance: float) -> bool:
        """Enlist the resting scenarios that gain most by moving."""
        resting = np.flatnonzero(self.groups == _RESTING)
        gains = proof.gains[resting]
        if self.most_count:
            used = proof.multipliers
            carried = used.knots.interpolate(used.potentials, self.atoms.own[resting]).sum(1)
            gains = gains.clip(0) - (proof.curve(self.atoms.sums[resting]) - used.threshold - carried)
        keen = np.flatnonzero(gains > 0.1 * tolerance * (self.mass or 1.0))
        if not len(keen):
            return False
        most = max(len(self.working), 100)
        keen = keen[np.argsort(-gains[keen], kind="stable")]
        if self.most_count and len(keen) > most:  # A spread of them, as the body gains little each but much in all.
            keen = np.append(keen[: most // 2], keen[most // 2 :: 2 * len(keen) // most])
        self._enlist(resting[keen[:most]], _GROUPS // 3)
        assert self.master is not None
        self._rebuilt(self.master.curve, self.master.penalty).solve()
        return True

    def _enlist(self, rows: np.ndarray, count: int) -> None:
        self.groups = self.groups.copy()
        for group, members in enumerate(like_groups(self.atoms, rows, count), self.groups.max() + 1):
            self.groups[members] = group
        # Like scenarios side by side, as each one's search starts from its neighbour's.
        self.working = np.argsort(self.groups, kind="stable")[np.count_nonzero(self.groups == _RESTING) :]
        self._working_mass = float(self.atoms.weights[self.working].sum())


def _first_levels(focus: float, most_count: bool) -> Array:
    tails = np.append(focus * 2.0 ** np.array([-10, -9, -8, -7, -6, -5, -4, -3, -2.3, -1.6, -1, -0.5, 0, 1, 2, 4]), 0.5)
    tails = tails[tails <= 0.5]
    return tails if most_count else 1 - tails
