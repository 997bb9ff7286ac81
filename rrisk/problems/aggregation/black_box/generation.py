"""Column generation: price moves by local search, mix them in the LP, and repair its solution into models.

Source: Dantzig and Wolfe, Decomposition principle for linear programs (1960), with Wentges's smoothing of the prices.
"""

import math

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.checked import CheckedLoss, is_random
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.problems.aggregation.black_box.master import GROUPS, Column, Master, Prices
from rrisk.problems.aggregation.black_box.payments import Payments
from rrisk.problems.aggregation.black_box.pricing import Moves, Pricing
from rrisk.problems.aggregation.black_box.repair import Repair
from rrisk.problems.aggregation.certificate.affine import affine_pieces
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.estimate import Estimate
from rrisk.problems.aggregation.knapsack.atoms import Knots
from rrisk.problems.aggregation.models import Plan

_DRAWS = 2**16
_POOL = 256
_FEWEST_SEARCHERS = 768
_FIELD = 2**14  # Beyond this many searchers, few more are given a second look.
_MOST_ROUNDS = 30
_STALLED = 5e-3  # Of the margin, in four rounds.
_ROUND_WORK = 6e5  # Line searches x (risks + 12) in a round.
_MOST_KNOTS = 700
_CROWDED = 0.01  # Of the members' mass.


def generation_applies(discrete: DiscreteProblem, side: str) -> bool:
    """Not to a built-in loss with affine pieces, whose slopes show the polishing the way."""
    is_concave = side == "worst" or discrete.mass is None
    has_slopes = affine_pieces(discrete, side) is not None and not isinstance(discrete.loss, CheckedLoss)
    return is_concave and discrete.univariate and not has_slopes and not is_random((discrete.asked or discrete).loss)


class Generation:
    """The search for one radius or penalty. A searcher is a scenario, or a part of one, with its best move so far."""

    def __init__(self, payments: Payments, side: str, penalty: TransportPenalty, seed: int) -> None:
        self.payments = payments
        self.discrete = payments.discrete
        self.side = side
        self.penalty = penalty
        self.rng = np.random.default_rng([seed, 2])
        copies = np.ceil(self.discrete.weights * _FEWEST_SEARCHERS * (1 - 1e-9)).astype(int)
        self.sources = np.repeat(np.arange(len(copies)), copies)
        self.masses = np.repeat(self.discrete.weights / copies, copies)
        self.own = payments.atoms.own[self.sources]
        self.targets = self.own.copy()
        self.paid = payments.own[self.sources]
        self.costs = np.zeros(len(self.sources))

    def run(self) -> tuple[list[Plan], Estimate] | None:
        """Admissible models near the budget, and a dual estimate. None if no point was found that pays."""
        if not self._start():
            return None
        master = self.master
        reference = SIGNS[self.side] * self.discrete.reference
        score, prices = master.solve()
        scores = [score]
        for number in range(_MOST_ROUNDS):
            members = master.members()
            # A slight extra charge on distance keeps moves short where the prices leave them free.
            extra = 0.02 * (prices.multiplier + max(score - reference, 0) / max(self._spent(members), 1e-300) / 4)
            self._search(prices, extra, members, number)
            master.prune(2 * GROUPS)
            master.add(self._columns(self._worth(prices, extra)))
            if number % 2:
                self._refine(members)
            score, latest = master.solve()
            prices = prices.towards(latest, 0.5)
            scores.append(score)
            if number >= 5 and np.ptp(scores[-5:]) <= _STALLED * abs(score - reference):
                break
        return self._plans(latest), self._estimate(prices)

    def _start(self) -> bool:
        """Cheapen a pool of paying points, offer them to every scenario, and fill the LP with the best bargains."""
        payments = self.payments
        points = payments.paying_points(self.rng, _DRAWS, _POOL)
        sources = self.rng.choice(len(self.discrete), len(points), p=self.discrete.weights)
        costs = payments.costs(sources, points)
        if not costs.any():
            return False
        typical_payment = float(np.median(payments.at(points)))
        zero = np.zeros(len(payments.values))
        low = Prices(0.1 * typical_payment / float(np.median(costs[costs > 0])), 0.0, zero, zero)
        pool = Moves(sources, points)
        pricing = Pricing(payments, zero, low.multiplier, pool)
        self.pool = Moves(
            sources, pricing.improved(pool, 12 + 2 * self.discrete.dimension, self._seed(), copying=False)
        )
        self._improve(np.arange(len(self.sources)), Pricing(payments, zero, low.multiplier, self.pool), steps=1)

        worth = self._worth(low, 0.0)
        bargains = worth if self.discrete.mass else self.paid / np.maximum(self.costs, 1e-300)
        order = np.argsort(-np.where(np.isfinite(worth), bargains, -np.inf), kind="stable")
        self.groups = np.argsort(order) % GROUPS
        spent = np.cumsum(2 * (self.masses * self.costs)[order])
        count = (
            np.searchsorted(
                spent,
                self.penalty.budget(low.multiplier * 10) if not isinstance(self.penalty, Ball) else self.penalty.radius,
            )
            + 1
        )
        mass = min(self.masses[order[:count]].sum(), self.discrete.mass or 1.0)
        typical_cost = float(np.median(self.costs[self.costs > 0])) if self.costs.any() else 1.0
        self.master = Master(payments, self.penalty, (mass / GROUPS, typical_cost, typical_payment))
        own = [self._column(rows, stay=True) for rows in self._by_group(np.flatnonzero(payments.own[self.sources] > 0))]
        moved = [self._column(rows) for share in (0.5, 2) for rows in self._by_group(order[: math.ceil(share * count)])]
        self.master.add(own + moved)
        return True

    def _search(self, prices: Prices, extra: float, members: Column, number: int) -> None:
        """Improve the moves of the searchers that are members or nearly so, and of some others in turn."""
        worth = self._worth(prices, extra)
        order = np.argsort(-worth, kind="stable")
        count = max(_FEWEST_SEARCHERS, int(1.5 * members.masses.sum() * len(order)))
        # Early moves are too rough to rank by, so the field narrows slowly, and is opened once more.
        field = min(len(order), _FIELD + len(order) // 8) // 2
        count = max(count, field if number == 4 else field >> number)
        others = order[count:]
        rows = np.append(order[:count], self.rng.choice(others, min(count // 3, len(others)), replace=False))
        shown = self.rng.choice(order[: max(np.count_nonzero(worth > 0), _POOL)], 2 * _POOL)
        used = self.rng.integers(len(members.sources), size=_POOL)
        sources = np.concatenate([self.pool.sources[: _POOL // 2], self.sources[shown], members.sources[used]])
        targets = np.vstack([self.pool.targets[: _POOL // 2], self.targets[shown], members.targets[used]])
        mixed = self.rng.permutation(len(self.pool.sources))
        self.pool = Moves(self.pool.sources[mixed], self.pool.targets[mixed])
        pricing = Pricing(
            self.payments, prices.flow + prices.scarcity, prices.multiplier + extra, Moves(sources, targets)
        )
        dimension = self.discrete.dimension
        self._improve(rows, pricing, int(np.clip(_ROUND_WORK / len(rows) / (dimension + 12), 2, 4 + dimension // 2)))

    def _improve(self, rows: np.ndarray, pricing: Pricing, steps: int) -> None:
        targets = pricing.improved(Moves(self.sources[rows], self.targets[rows]), steps, self._seed())
        self.targets[rows] = targets
        self.paid[rows] = self.payments.at(targets)
        self.costs[rows] = self.payments.costs(self.sources[rows], targets)

    def _worth(self, prices: Prices, extra: float) -> Array:
        charges = ((prices.flow + prices.scarcity)[self.targets] - prices.flow[self.own]).sum(1)
        worth = self.paid - prices.threshold - charges - (prices.multiplier + extra) * self.costs
        return np.where(self.paid > self.payments.rounding, worth, -np.inf)

    def _columns(self, worth: Array) -> list[Column]:
        """Each group's moves that are worth making. Where few are, the next best come along."""
        rows = np.union1d(np.flatnonzero(worth > 0), np.argsort(-worth)[: GROUPS // 4])
        return [self._column(rows) for rows in self._by_group(rows)]

    def _by_group(self, rows: np.ndarray) -> list[np.ndarray]:
        rows = rows[np.argsort(self.groups[rows], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(self.groups[rows])) + 1) if len(rows) else []

    def _column(self, rows: np.ndarray, stay: bool = False) -> Column:
        sources = self.sources[rows]
        move = (self.own[rows], self.payments.own[sources]) if stay else (self.targets[rows], self.paid[rows])
        return Column(int(self.groups[rows[0]]), sources, self.masses[rows], *move)

    def _spent(self, members: Column) -> float:
        return float(members.masses @ self.payments.costs(members.sources, members.targets)) or math.inf

    def _refine(self, members: Column) -> None:
        """Add knots where the members crowd on too few atoms."""
        knots = self.master.knots
        atoms = self.payments.atoms
        demand = np.bincount(members.targets.ravel(), np.repeat(members.masses, atoms.dimension), len(atoms.masses))
        excess = np.cumsum(np.append(0.0, demand - atoms.masses))
        below = (np.cumsum(atoms.masses) - atoms.masses / 2) % 1
        crowds = []
        for first, last in zip(knots.index[:-1], knots.index[1:], strict=True):
            if last - first < 2:
                continue
            stretch = excess[first : last + 2]
            backlog = float((stretch - np.minimum.accumulate(stretch)).max())
            peak = first + int((demand - atoms.masses)[first : last + 1].argmax())
            if backlog > max(_CROWDED * members.masses.sum(), 0.02 * min(below[peak], 1 - below[peak])):
                # A pile between two knots marks an edge of the region that pays.
                is_edge = first < peak < last and demand[peak] > backlog / 2
                crowds.append((backlog, [(first + last) // 2, *((peak - 1, peak, peak + 1) if is_edge else ())]))
        added = [atom for _, chosen in sorted(crowds, reverse=True) for atom in chosen][
            : max(_MOST_KNOTS - len(knots), 0)
        ]
        if added:
            self.master.set_knots(Knots(atoms, np.append(knots.index, added[:128])))

    def _plans(self, prices: Prices) -> list[Plan]:
        """Repair changes the cost a little, so aim again at the radius, a little past it."""
        plans = [Repair(self.payments, self.master.members(), prices).plan()]
        if isinstance(self.penalty, Ball) and prices.multiplier > 0:
            radius = aim = self.penalty.radius
            costs = [plans[0].cost(self.discrete)]
            while (
                len(plans) < 4 and not min(costs) <= radius <= max(costs) and 0.002 < abs(costs[-1] / radius - 1) < 1e6
            ):
                aim *= (radius / max(costs[-1], radius / 4)) ** 1.3
                self.master.set_radius(aim)
                prices = self.master.solve()[1]
                plans.append(Repair(self.payments, self.master.members(), prices).plan())
                costs.append(plans[-1].cost(self.discrete))
                if prices.multiplier == 0:
                    break
        return plans

    def _estimate(self, prices: Prices) -> Estimate:
        payments = self.payments
        own = payments.atoms.own
        terms = 0.0 if payments.terms is None else payments.terms
        idle = prices.scarcity[own].sum(1)
        best = np.full(len(own), -np.inf)
        np.maximum.at(best, self.sources, self._worth(prices, 0.0) + prices.threshold)
        paying = idle + payments.base + np.maximum(best, 0.0 if self.discrete.mass is None else payments.own - idle)
        suprema = [idle, paying] if self.discrete.mass else [paying + (terms + 0 * prices.flow)[own].sum(1)]
        potentials = (prices.flow + prices.scarcity + terms)[own]
        return Estimate(self.discrete, self.side, potentials, prices.multiplier, np.array(suprema))

    def _seed(self) -> list[int]:
        return [int(self.rng.integers(2**62))]
