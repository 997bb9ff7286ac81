"""The column generation with a local search as its pricing, for the attained side of a loss with no useful gradient.

A searcher is a scenario with its best move so far, and a small sample has several for each scenario. Each round
improves the moves of the most promising searchers at the master's prices, and offers them as columns. The search
proves nothing, so the rounds go on until the LP's value stalls, and the dual is an estimate.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rrisk.core.checks import Array
from rrisk.functions.budgets import Ball, TransportPenalty
from rrisk.functions.checked import CheckedLoss, is_random
from rrisk.optimise.atoms import Knots
from rrisk.optimise.column_generation import Columns, Prices, RestrictedMaster, Units
from rrisk.optimise.highs import NoSolutionError
from rrisk.optimise.repair import MarginalRepair
from rrisk.problems.aggregation.black_box.pricing import AtomSearch, BlackBoxPayment, Trips
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.integrand import Estimate
from rrisk.problems.aggregation.models import Plan


@dataclass(frozen=True)
class BlackBoxSettings:
    """The effort of the search, which takes some seconds."""

    draws: int = 2**16  # Random points, among which to find some that pay.
    pool: int = 256  # Paying points, from which all searchers may copy.
    groups: int = 256  # Each is a row of the LP.
    fewest_searchers: int = 768
    widest_field: int = 2**14  # Beyond this many searchers, few more are given a second look.
    round_work: float = 6e5  # Line searches x (risks + 12) in a round.
    most_rounds: int = 30
    stalled: float = 5e-3  # Of the margin, in four rounds.
    crowded: float = 0.01  # Knots are added where more than this share of the members is displaced.
    most_knots: int = 700


def generation_applies(discrete: DiscreteProblem, side: str) -> bool:
    """Not to a built-in loss with affine pieces, whose slopes show the polishing the way."""
    is_concave = side == "worst" or discrete.mass is None
    has_slopes = side == "worst" and discrete.structure.pieces is not None and discrete.cost.separable
    is_guided = has_slopes and not isinstance(discrete.loss, CheckedLoss)
    return is_concave and discrete.univariate and not is_guided and not is_random((discrete.asked or discrete).loss)


class BlackBoxGeneration:
    """The search for one radius or penalty. `sources`, `targets`, `paid` and `costs` describe each searcher's move."""

    settings = BlackBoxSettings()

    def __init__(self, payment: BlackBoxPayment, side: str, penalty: TransportPenalty, seed: int) -> None:
        self.payment = payment
        self.discrete = payment.discrete
        self.atoms = payment.atoms
        self.side = side
        self.penalty = penalty
        self.rng = np.random.default_rng([seed, 2])
        self.copies = math.ceil(self.settings.fewest_searchers / len(self.discrete))
        self.sources = np.repeat(np.arange(len(self.discrete)), self.copies)
        self.targets = self.atoms.own[self.sources]
        self.paid = payment.own[self.sources]
        self.costs = np.zeros(len(self.sources))
        self._round = 0

    def run(self) -> tuple[list[Plan], Estimate] | None:
        """Admissible models near the budget, and a dual estimate. None if no point pays, or the LP failed."""
        if not self._start():
            return None
        values = []
        with suppress(NoSolutionError):
            for number in self.master.rounds(self._price, self.settings.most_rounds):
                values.append(self.master.value)
                if number >= 6 and np.ptp(values[-5:]) <= self.settings.stalled * self._margin:
                    break
                if number % 2:
                    self._refine()
            return self._plans(), self._estimate(self._settled(self.master.centre))
        return None

    @property
    def _margin(self) -> float:
        return abs(self.master.value + self.payment.offset - self.payment.sign * self.discrete.reference)

    def _start(self) -> bool:
        """Cheapen a pool of paying points, offer them to every scenario, and fill the LP with the best bargains."""
        payment, atoms, settings, mass = self.payment, self.atoms, self.settings, self.discrete.mass
        points = payment.paying_points(self.rng, settings.draws, settings.pool)
        pool = Trips(self.rng.choice(len(atoms.own), len(points), p=atoms.weights), points)
        costs = atoms.move_costs(*pool)
        if not costs.any():
            return False
        typical_payment = float(np.median(payment.at(points)))
        low = 0.1 * typical_payment / float(np.median(costs[costs > 0]))
        zero = np.zeros(len(atoms.values))
        cheapened = AtomSearch(payment, zero, low, pool).improved(pool, 12 + 2 * atoms.dimension, self._seed(), False)
        self.pool = Trips(pool.sources, cheapened)
        self._improve(np.arange(len(self.sources)), AtomSearch(payment, zero, low, self.pool), steps=1)

        bargains = self.paid - low * self.costs if mass else self.paid / np.maximum(self.costs, 1e-300)
        order = np.argsort(-np.where(self.paid > 0, bargains, -np.inf), kind="stable")
        groups = np.empty(len(atoms.own), dtype=int)
        groups[self.sources[order[::-1]]] = np.arange(len(order))[::-1]
        groups = 1 + np.argsort(np.argsort(groups)) % settings.groups
        masses = atoms.weights[self.sources[order]] / self.copies
        count = (
            np.searchsorted(np.cumsum(2 * masses * self.costs[order]), self.penalty.budget(10 * low / (mass or 1))) + 1
        )
        typical_cost = float(np.median(self.costs[self.costs > 0])) if self.costs.any() else 1.0
        units = Units(min(masses[:count].sum(), mass or 1.0) / settings.groups, typical_cost, typical_payment)
        odds = np.linspace(-1, 1, int(np.clip(96 // atoms.dimension, 2, 14)) + 2)[1:-1] * 0.8 * np.log(len(groups) + 1)
        knots = Knots.at_levels(atoms, special.expit(odds))
        self.master = RestrictedMaster(knots, groups, payment, self.penalty, mass, units)
        paying = np.flatnonzero(payment.own > 0)
        self.master.add(Columns.of(groups[paying], paying, atoms.own[paying]))
        for share in (0.5, 2):
            self.master.add(self._columns(order[: math.ceil(share * count)]))
        return True

    def _price(self, prices: Prices) -> tuple[float, Columns]:
        """Improve the moves of the searchers that are members or nearly so, and of some others in turn."""
        settings, atoms, rng = self.settings, self.atoms, self.rng
        prices = self._settled(prices)
        sources, shares, targets = self.master.members()
        masses = shares * atoms.weights[sources]
        # A slight extra charge on distance keeps moves short where the prices leave them free.
        rate = self._margin * (self.discrete.mass or 1.0) / (masses @ atoms.move_costs(sources, targets) or math.inf)
        multiplier = 1.02 * prices.transport + 0.005 * rate
        worth = self._worth(prices, multiplier)
        order = np.argsort(-worth, kind="stable")
        # Early moves are too rough to rank by, so the field narrows slowly, and is opened once more.
        field = min(len(order), settings.widest_field + len(order) // 8) // 2
        count = max(
            settings.fewest_searchers, int(1.5 * masses.sum() * len(order)), field >> (self._round != 4) * self._round
        )
        self._round += 1
        rows = np.append(order[:count], rng.permutation(order[count:])[: count // 3])
        shown = rng.choice(order[: max(np.count_nonzero(worth > 0), settings.pool)], 2 * settings.pool)
        pooled = rng.permutation(len(self.pool.sources))[: settings.pool // 2]
        used = rng.choice(len(sources), settings.pool * (len(sources) > 0))
        examples = Trips(
            np.concatenate([self.pool.sources[pooled], self.sources[shown], sources[used]]),
            np.vstack([self.pool.targets[pooled], self.targets[shown], targets[used]]),
        )
        potentials = prices.knots.interpolate(prices.potentials + prices.displacement, np.arange(len(atoms.values)))
        steps = np.clip(settings.round_work / len(rows) / (atoms.dimension + 12), 2, 4 + atoms.dimension // 2)
        self._improve(rows, AtomSearch(self.payment, potentials, multiplier, examples), int(steps))
        # Where few moves are worth making, the next best come along.
        worth = self._worth(prices, multiplier)
        return math.inf, self._columns(
            np.union1d(np.flatnonzero(worth > 0), np.argsort(-worth)[: settings.groups // 4])
        )

    def _settled(self, prices: Prices) -> Prices:
        """Where no member passes, the slope of a_i is arbitrary. There, the usual direction pays for its way back."""
        knots, own = prices.knots, self.atoms.own

        def net_rises(sources: np.ndarray, targets: np.ndarray) -> Array:
            ones = np.ones(len(sources))
            return np.cumsum(knots.hats(own[sources], ones)[0] - knots.hats(targets, ones)[0]).round(6)[:-1]

        is_passed = net_rises(*self.master.members()[::2]) != 0
        usual = (
            np.sign(net_rises(self.sources, self.targets)) * prices.transport * np.diff(self.atoms.roads[knots.index])
        )
        rises = np.where(is_passed, np.diff(prices.displacement), usual)
        return replace(prices, displacement=np.append(0.0, np.cumsum(rises)))

    def _improve(self, rows: np.ndarray, search: AtomSearch, steps: int) -> None:
        targets = search.improved(Trips(self.sources[rows], self.targets[rows]), steps, self._seed())
        self.targets[rows] = targets
        self.paid[rows] = self.payment.at(targets)
        self.costs[rows] = self.atoms.move_costs(self.sources[rows], targets)

    def _worth(self, prices: Prices, multiplier: float) -> Array:
        """What each searcher's move adds at these prices, but with this λ."""
        flows = prices.knots.interpolate(prices.displacement, np.arange(len(self.atoms.values)))
        charges = prices.carried(self.targets) + (flows[self.targets] - flows[self.atoms.own[self.sources]]).sum(1)
        worth = self.payment.floor + self.paid - prices.threshold - charges - multiplier * self.costs
        return np.where(self.paid > 0, worth, -np.inf)

    def _columns(self, rows: np.ndarray) -> Columns:
        """One for each group and each copy."""
        keys = self.master.groups[self.sources[rows]] * self.copies + rows % self.copies
        return Columns.of(keys, self.sources[rows], self.targets[rows])

    def _repair(self) -> MarginalRepair:
        return MarginalRepair(self.atoms, self.payment, *self.master.members())

    def _refine(self) -> None:
        knots = self.master.knots
        demand, displaced = self._repair().crowding()
        is_crowded = displaced > self.settings.crowded * demand.sum() / self.atoms.dimension
        if is_crowded.any() and len(knots) < self.settings.most_knots:
            self.master.set_knots(knots.refined(displaced * is_crowded * self.atoms.masses, demand))

    def _plans(self) -> list[Plan]:
        """The repair changes the cost. So aim again, a little past the radius, until models lie on both sides."""
        plans, costs = [], []
        aim = radius = self.penalty.radius if isinstance(self.penalty, Ball) else math.nan
        while True:
            repair = self._repair()
            members = repair.reaching(repair.aiming())
            members = members.cut(members.masses * (members.levels > members.aims / 2))
            plans.append(Plan(*repair.completed(members, math.inf)))
            costs.append(plans[-1].cost(self.discrete))
            is_off = 0.002 < abs(costs[-1] / radius - 1) < 1e6 and not min(costs) <= radius <= max(costs)
            if len(plans) == 4 or not is_off or self.master.prices.transport == 0:
                return plans
            aim *= (radius / max(costs[-1], radius / 4)) ** 1.3
            self.master.set_penalty(Ball(1.0, aim))
            self.master.solve()

    def _estimate(self, prices: Prices) -> Estimate:
        payment, own, mass = self.payment, self.atoms.own, self.discrete.mass
        idle = prices.carried(own)
        best = (self._worth(prices, prices.transport) + prices.threshold).reshape(len(own), self.copies).max(1)
        paying = idle + np.maximum(best, payment.floor + (0.0 if mass is None else payment.own - idle))
        suprema = [idle / mass, paying / mass] if mass else [paying + payment.terms[own].sum(1)]
        potentials = prices.knots.interpolate(prices.potentials + prices.displacement, own) + payment.terms[own]
        share = mass or 1.0
        return Estimate(self.discrete, self.side, potentials / share, prices.transport / share, np.array(suprema))

    def _seed(self) -> int:
        return int(self.rng.integers(2**62))
