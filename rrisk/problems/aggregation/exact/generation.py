"""The column generation with the knapsack as its pricing, on a working set of scenarios.

Few scenarios are worth moving: in a worst case those near the tail, and in a best case those that are not paid in
full. The others rest. They are no members, or if most scenarios count, they are members that stay and only make room.
The working set grows by the resting scenarios that would gain, first among the next in line and then, with each proof,
among all.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.functions.budgets import Ball, TransportPenalty
from rrisk.optimise.atoms import Knots
from rrisk.optimise.column_generation import Columns, Prices, RestrictedMaster, Units
from rrisk.optimise.repair import MarginalRepair
from rrisk.problems.aggregation.exact.certificate import KnapsackDual, KnapsackProof
from rrisk.problems.aggregation.exact.sums import PaymentCurve, SumPayment, SumSide

Tolerance = Callable[[float], float]  # The gap that will do, at a value of the LP.


@dataclass(frozen=True)
class KnapsackSettings:
    """When the exact search stops. Work is a count of operations, as a clock would not keep runs repeatable."""

    of_margin: float = 0.015  # The gap is within both these shares, which leaves room to be certified.
    of_figure: float = 0.003
    long_work: float = 6e9  # The gap may grow by those shares again with so much work,
    per_refinement: float = 0.0  # and by this part of them with each round of knots,
    widest: float = 1.6  # up to this many times those shares.
    most_work: float = 6e10  # A minute or two.
    most_refinements: int = 14
    most_growths: int = 12
    most_rounds: int = 150
    groups: int = 150  # Each is a row of the LP. A sample no larger is solved to the last digits.


class KnapsackGeneration:
    """Maximises the mean of curves of the sum that are like this one, or their ES on a tail of `mass`.

    Curves and penalties share the columns, the knots and the working set. Group 0 holds the resting scenarios.
    """

    def __init__(self, side: SumSide, curve: PaymentCurve, mass: float | None, settings: KnapsackSettings) -> None:
        self.side = side
        self.settings = settings
        self.dual = KnapsackDual(side, curve, mass, Ball(1.0, 0.0))
        self._rng = np.random.default_rng(0)
        self._thoroughness = 1
        atoms = side.atoms
        size = len(atoms.weights)
        paid = curve(side.sums)
        paying = float(atoms.weights @ (paid > curve.floor))
        self.most_count = mass is None and paying > 0.5
        # Roughly the mass that matters.
        focus = mass or (float(atoms.weights @ (paid < curve.heights[-1])) if self.most_count else paying)
        focus = min(max(focus, 10 / size), mass or 0.25)
        count = (
            np.searchsorted(np.cumsum(atoms.weights[self._line]), (2 + 2 * self.most_count) * max(focus, 20 / size)) + 1
        )
        groups = self._grouped(np.zeros(size, dtype=int), self._line[: max(count, size * (size <= settings.groups))], 1)
        knots = self._first_knots(focus)
        self.exact = knots.complete and size <= settings.groups
        places = atoms.places[atoms.own[self.working]]
        distances = np.abs(places - np.median(places, 0)).mean(1)
        height = float(curve.heights[-1] - curve.floor)
        spread = math.inf if curve.is_step else float(atoms.weights @ np.abs(paid - atoms.weights @ paid)) / focus
        units = Units(
            mass=max(focus / settings.groups, 1 / size),
            cost=float(np.median(distances)) or float(distances.mean()) or 1.0,
            payment=min(spread or height, height) or 1.0,
        )
        self.master = RestrictedMaster(knots, groups, self._payment(groups), self.dual.penalty, mass, units)
        self._add_staying(np.arange(size) if self.most_count else self.working)

    @property
    def exhausted(self) -> bool:
        return self.master.work > self.settings.most_work

    def prove(
        self,
        curve: PaymentCurve,
        penalty: TransportPenalty,
        tolerance: Tolerance,
        bar: float = math.inf,
        enough: float = -math.inf,
    ) -> KnapsackProof | None:
        """The best proof, once it is within the tolerance of the LP's value or below `enough`, or no move helps.

        A pass over all scenarios is dear. So there is none, and no proof, if the bound cannot come below the `bar`.
        """
        master = self.master
        proofs = []
        for _ in range(self.settings.most_growths):
            self.converge(curve, penalty, tolerance, bar)
            if master.estimate >= bar:
                break
            gap = min(tolerance(master.value), 4 * (bar - master.estimate))
            proofs.append(self._proof(gap))
            bound = proofs[-1].line.bound(penalty)
            is_close = bound < enough or bound - max(master.value, master.estimate - 0.7 * gap) <= gap
            if is_close or self.exhausted or not self.grow(proofs[-1], gap):
                break
        return min(proofs, key=lambda proof: proof.line.bound(penalty), default=None)

    def converge(
        self, curve: PaymentCurve, penalty: TransportPenalty, tolerance: Tolerance, bar: float = math.inf
    ) -> float:
        """The LP's value, once the master's `estimate` is near it, and the scenarios next in line would add little.

        In a worst case they can only raise the value, so they are not asked if it has passed the `bar` without them.
        """
        master = self.master
        former, self.dual = self.dual, KnapsackDual(self.side, curve, master.mass, penalty)
        master.set_penalty(penalty)
        if curve is not former.curve:
            master.set_payment(self._payment(master.groups))
        while True:
            for _ in master.rounds(partial(self._price, tolerance), self.settings.most_rounds):
                if master.estimate - master.value <= 0.7 * tolerance(master.value) or self.exhausted:
                    break
            else:
                if self._thoroughness < 16:  # The knapsack's searches may have been cut short.
                    self._thoroughness *= 4
                    continue
            gap = max(tolerance(master.value), master.estimate - master.value)
            if self.exhausted or (master.value > bar and not self.most_count) or not self._grow_by_next(gap):
                return master.value

    def repair(self) -> MarginalRepair:
        return MarginalRepair(self.side.atoms, self.master.payment, *self.master.members())

    def refine(self, repair: MarginalRepair) -> bool:
        """Add knots where the members are displaced furthest, at the prices' rates. Returns whether there were any."""
        master, side = self.master, self.side
        prices, atoms, wanted = master.centre, side.atoms, repair.wanted
        own = atoms.own[wanted.sources]
        carried = master.knots.interpolate(prices.potentials, np.stack([own, wanted.points]))
        outlays = np.abs(np.diff(carried, axis=0)).sum()
        outlays += prices.transport * atoms.move_costs(wanted.sources, wanted.points).sum()
        slope = outlays / (np.abs(side.terms[wanted.points] - side.terms[own]).sum() or 1.0) or 1.0
        rates = slope * np.abs(np.diff(side.terms, append=0)) + prices.transport * np.diff(atoms.places, append=0)
        demand, displaced = repair.crowding()
        finer = master.knots.refined(displaced * rates, demand)
        if len(finer) == len(master.knots):
            return False
        master.set_knots(finer)
        return True

    def grow(self, proof: KnapsackProof, tolerance: float) -> bool:
        """By the resting scenarios that gain most in this proof. Returns whether there were any."""
        resting = np.flatnonzero(self.master.groups == 0)
        gains = self._gains(proof.prices, resting, proof.suprema[resting])
        keen = np.flatnonzero(gains > 0.1 * tolerance * (self.master.mass or 1.0))
        keen = keen[np.argsort(-gains[keen], kind="stable")]
        most = max(len(self.working), 100)
        if self.most_count and len(keen) > most:  # A spread of them, as the body gains little each but much in all.
            keen = np.append(keen[: most // 2], keen[most // 2 :: 2 * len(keen) // most])
        return self._admit(resting[keen[:most]])

    def _grow_by_next(self, tolerance: float) -> bool:
        """By those of the next scenarios in line that would gain, if together they matter."""
        master = self.master
        waiting = self._line[master.groups[self._line] == 0][: 2 * len(self.working) + 100]
        if not len(waiting):
            return False
        rows = np.append(self.working, waiting)
        known = len(self.working)
        bounds, values, _ = self.dual.respond(
            master.centre, self.side.atoms.own[rows], self._slack(tolerance), self._nodes
        )
        before = self._estimate(master.centre, self.working, bounds[:known])
        after = self._estimate(master.centre, rows, np.append(bounds[:known], values[known:]))
        keen = self._gains(master.centre, waiting, values[known:]) > 1e-9 * master.units.payment
        return after - before > 0.3 * tolerance and self._admit(waiting[keen])

    def _price(self, tolerance: Tolerance, prices: Prices) -> tuple[float, Columns]:
        """The dual's value if only the working set may move, and each group's best moves."""
        master, rows = self.master, self.working
        own, groups = self.side.atoms.own[rows], master.groups[rows]
        gap = master.estimate - master.value
        slack = 2 * self._slack(max(tolerance(master.value), 0.3 * gap if math.isfinite(gap) else 0.0))
        master.work += 300 * len(rows) * len(master.knots) * self._thoroughness**0.5
        bounds, *best = self.dual.respond(prices, own, slack, self._nodes)
        # Where moving is cheap, all scenarios choose the same point. Pinning one knot for each group gives variety.
        pinned = self._rng.choice(master.knots.index, groups.max() + 1)[groups]
        _, *varied = self.dual.respond(prices, own, 4 * slack, 4 + own.shape[1], pinned)
        values, targets = map(np.concatenate, zip(best, varied, strict=True))
        joining = values > prices.threshold
        columns = Columns.of(np.append(groups, -groups)[joining], np.tile(rows, 2)[joining], targets[joining])
        return self._estimate(prices, rows, bounds), columns

    def _gains(self, prices: Prices, rows: np.ndarray, suprema: Array) -> Array:
        """What these scenarios add to the dual by moving, beyond what they add while they rest."""
        gains = np.maximum(suprema - prices.threshold, 0)
        if self.most_count:
            resting = self.master.groups[rows] == 0
            staying = self.dual.curve(self.side.sums[rows[resting]]) - prices.threshold
            gains[resting] -= staying - prices.carried(self.side.atoms.own[rows[resting]])
        return gains

    def _estimate(self, prices: Prices, rows: np.ndarray, suprema: Array) -> float:
        """The dual's value if only these scenarios may move."""
        master = self.master
        weights = self.side.atoms.weights[rows]
        if self.most_count:
            staying = self._resting_payment - self._resting_hats(prices.knots) @ prices.potentials
            resting = max(staying, 0.0) + master.room @ np.diff(prices.potentials, append=0.0).clip(0)
        else:
            prices, suprema = self.dual.rebalanced(prices, suprema, weights)
            resting = 0.0
        total = weights @ self._gains(prices, rows, suprema) + prices.mean_potential + resting
        share = master.mass or 1.0
        return prices.threshold + total / share + master.penalty.conjugate(prices.transport / share)

    def _resting_hats(self, knots: Knots) -> Array:
        atoms = self.side.atoms
        return knots.masses - knots.hats(atoms.own[self.working], atoms.weights[self.working])[0]

    def _proof(self, tolerance: float) -> KnapsackProof:
        """The bound over all scenarios, at the best prices."""
        master, dual, atoms = self.master, self.dual, self.side.atoms
        master.work += 30 * len(master.groups) * len(master.knots)
        prices, slack = master.centre, self._slack(tolerance)
        suprema = np.empty(len(master.groups))
        suprema[self.working] = dual.respond(prices, atoms.own[self.working], slack, 4 * self._nodes)[0]
        if len(resting := np.flatnonzero(master.groups == 0)):
            if not self.most_count:  # Else all resting scenarios may seem to gain, and each need a search.
                prices, suprema[self.working] = dual.rebalanced(
                    prices, suprema[self.working], atoms.weights[self.working]
                )
            # A small excess of all resting scenarios goes away with a higher τ, or with a step's prices scaled up.
            is_step = dual.curve.is_step and isinstance(dual.penalty, Ball) and not self.most_count
            slack *= 1.0 if is_step or master.mass is not None else self._working_mass
            suprema[resting] = dual.suprema(prices, resting, slack, self._nodes)
        return dual.proof(prices, suprema)

    def _slack(self, tolerance: float) -> float:
        """What each search may leave open, for all of them to leave a tenth of the tolerance."""
        return 0.1 * tolerance * (self.master.mass or 1.0) / self._working_mass

    @property
    def _nodes(self) -> int:
        return 2000 if self.exact else (10 * self.side.atoms.dimension + 20) * self._thoroughness

    @cached_property
    def _line(self) -> np.ndarray:
        """All scenarios, with those first that are far out: by their sum, by their places, or by their furthest."""
        places = self.side.atoms.places[self.side.atoms.own]
        scores = (
            [self.side.sums, places.sum(1), places.min(1)] if self.most_count else [-self.side.sums, -places.sum(1)]
        )
        return pd.unique(np.argsort(scores, axis=1).T.ravel())

    def _first_knots(self, focus: float) -> Knots:
        """At quantiles that thin out away from the end that matters."""
        atoms = self.side.atoms
        tails = focus * 2.0 ** np.array([-10, -9, -8, -7, -6, -5, -4, -3, -2.3, -1.6, -1, -0.5, 0, 1, 2, 4])
        tails = np.append(tails[tails <= 0.5], 0.5)
        if not self.most_count:
            return Knots.at_levels(atoms, 1 - tails, self.side.corners)
        # Heavy tails leave gaps between the atoms that no member can bridge, and hats would hide those.
        stride = max(len(self.working) // self.settings.groups, 1)
        own = atoms.own[self._line[::stride][: self.settings.groups * self.dual.curve.is_step]]
        extremes = own[np.arange(len(own)), atoms.places[own].argmin(1)]
        return Knots.at_levels(atoms, np.append(tails[::-2], 0.97), np.append(self.side.corners, extremes))

    def _payment(self, groups: np.ndarray) -> SumPayment:
        resting = np.flatnonzero((groups == 0) & self.most_count)
        curve = self.dual.curve
        self._resting_payment = self.side.atoms.weights[resting] @ (curve(self.side.sums[resting]) - curve.floor)
        return SumPayment(self.side, curve, resting)

    def _admit(self, rows: np.ndarray) -> bool:
        """Take these scenarios into the working set. Returns whether there were any."""
        if len(rows):
            groups = self._grouped(self.master.groups, rows, 3)
            self.master.set_groups(groups, self._payment(groups))
            self._add_staying(np.append(rows, np.flatnonzero((groups == 0) & self.most_count)))
        return bool(len(rows))

    def _add_staying(self, rows: np.ndarray) -> None:
        self.master.add(Columns.of(self.master.groups[rows], rows, self.side.atoms.own[rows]))

    def _grouped(self, groups: np.ndarray, rows: np.ndarray, divisor: int) -> np.ndarray:
        """With these scenarios in new groups of like ones, made by always halving the widest."""
        atoms = self.side.atoms
        terms = self.side.terms[atoms.own[rows]]

        def entry(part: np.ndarray) -> tuple[float, int, np.ndarray]:
            return -np.ptp(terms[part], axis=0).max() * atoms.weights[rows[part]].sum(), int(part[0]), part

        parts = [entry(np.arange(len(rows)))]
        while len(parts) < self.settings.groups // divisor and parts[0][0] < 0:
            part = heapq.heappop(parts)[2]
            column = terms[part, np.ptp(terms[part], axis=0).argmax()]
            above = ((column > column.mean()) | (column == column.max())) & (column > column.min())
            heapq.heappush(parts, entry(part[above]))
            heapq.heappush(parts, entry(part[~above]))
        groups = groups.copy()
        for group, (_, _, part) in enumerate(parts, groups.max() + 1):
            groups[rows[part]] = group
        # Like scenarios side by side, as each one's search starts from its neighbour's.
        self.working = np.argsort(groups, kind="stable")[np.count_nonzero(groups == 0) :]
        self._working_mass = float(atoms.weights[self.working].sum())
        return groups
