"""Column generation for the largest mean payment under fixed marginals, within a transport cost of a reference.

A model chooses members, the scenarios that count, and moves each to a point y: one atom of each risk. The other
scenarios pay the floor, and take the atoms that are left by flowing along each risk's line. That is the LP

    maximise    Σ over the members of (payment(y) - floor), less the penalty on the cost
    subject to  the members' cost + the others' flows <= radius           λ
                the members' mass <= `mass`, for an ES                    τ
                the members' use of each risk's atoms <= its marginal     h_i >= 0
                the flows undo the members' change of each marginal       a_i, with slopes within ±λ

with a column for each move. At these prices a move from x to y is worth

    payment(y) - τ - λ c(x, y) - Σ [h_i(y_i) + a_i(y_i) - a_i(x_i)].

Finding the best is the pricing, which is passed in. A column moves some scenarios of one group at once, and the
marginals are imposed only against the hat functions of the knots. So the LP's value is no bound and its solution no
model: a proof starts from its prices, and `repair` from its members. Where the payment rises with a risk, a_i(y) = λ y
is best, and that risk needs no rows for its flows.

Source: Dantzig and Wolfe (1960), with the smoothing of Wentges (1997).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from rrisk.core.checks import Array
from rrisk.functions.budgets import Ball, TransportPenalty
from rrisk.optimise.atoms import Knots, RiskAtoms
from rrisk.optimise.highs import HighsProgramme

_COST_ROW, _MASS_ROW, _FIRST_KNOT_ROW = range(3)


class Payment(ABC):
    """What a point pays above the `floor`, as the master and the repair ask for it.

    The payment rises with a `level` of the point, such as its sum. The repair keeps a member's level up by changing
    its atoms in the `adjustable` risks.
    """

    floor: float
    adjustable: np.ndarray

    @abstractmethod
    def at(self, points: np.ndarray) -> Array:
        """What the LP counts on."""

    @abstractmethod
    def levels(self, points: np.ndarray) -> Array: ...

    @abstractmethod
    def aims(self, points: np.ndarray) -> Array:
        """The least levels that pay as much as these points."""

    @abstractmethod
    def needs(
        self, points: np.ndarray, own: np.ndarray, aims: Array, levels: Array, risk: int
    ) -> tuple[np.ndarray, np.ndarray, Array]:
        """For each point, the last atom of this risk that meets its aim, and whether higher ones do, or lower ones.

        Then an urgency that orders equal needs. It is inf if no atom will do.
        """

    def descents(self, knots: Knots) -> tuple[Array, Array]:
        """For a step down to each knot from the next: the most that it loses, and the mass that can take it freely."""
        return np.full(len(knots), np.inf), np.zeros(len(knots))


@dataclass(frozen=True, eq=False)
class Prices:
    """λ as `transport`, τ as `threshold`, and at the knots h as `potentials` and a as `displacement`."""

    knots: Knots
    transport: float
    threshold: float
    potentials: Array
    displacement: Array

    @classmethod
    def admissible(cls, knots: Knots, transport: float, threshold: float, potentials: Array, flows: Array) -> Self:
        """The nearest that meet a proof's conditions, which an LP solver keeps only up to its tolerance."""
        transport = max(transport, 0.0)
        roads = knots.atoms.roads[knots.index]
        displacement = transport * roads
        for risk in np.flatnonzero(~knots.atoms.monotone):
            span = slice(knots.starts[risk], knots.starts[risk + 1])
            steepest = transport * np.diff(roads[span])
            displacement[span] = np.append(0.0, np.cumsum(np.diff(flows[span]).clip(-steepest, steepest)))
        return cls(knots, transport, threshold, potentials.clip(0), displacement)

    def towards(self, other: Self, share: float) -> Self:
        names = ("transport", "threshold", "potentials", "displacement")
        return replace(self, **{n: (1 - share) * getattr(self, n) + share * getattr(other, n) for n in names})

    def scaled(self, factor: float) -> Self:
        return replace(self, **{n: factor * getattr(self, n) for n in ("transport", "potentials", "displacement")})

    def on(self, finer: Knots) -> "Prices":
        potentials = self.knots.interpolate(self.potentials, finer.index)
        displacement = self.knots.interpolate(self.displacement, finer.index)
        return Prices(finer, self.transport, self.threshold, potentials, displacement)

    def carried(self, points: np.ndarray) -> Array:
        """Σ h_i(y_i) at each point."""
        return self.knots.interpolate(self.potentials, points).sum(1)

    @cached_property
    def mean_potential(self) -> float:
        return float(self.knots.masses @ self.potentials)


@dataclass(frozen=True, eq=False)
class Columns:
    """Row r takes the scenario `sources[r]` to the point `targets[r]`, as part of the column `labels[r]`."""

    labels: np.ndarray
    sources: np.ndarray
    targets: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> Self:
        """One column for each key. Rows with one key must be different scenarios of one group."""
        return cls(np.unique(keys, return_inverse=True)[1], sources, targets)

    @property
    def count(self) -> int:
        return int(self.labels.max(initial=-1)) + 1

    def only(self, kept: np.ndarray) -> "Columns":
        rows = kept[self.labels]
        return Columns((np.cumsum(kept) - 1)[self.labels[rows]], self.sources[rows], self.targets[rows])

    def joined(self, other: "Columns") -> "Columns":
        labels = np.append(self.labels, other.labels + self.count)
        return Columns(labels, np.append(self.sources, other.sources), np.vstack([self.targets, other.targets]))


class Units(NamedTuple):
    """Typical sizes, which bring the LP's numbers near 1."""

    mass: float
    cost: float
    payment: float


# At some prices: the dual's value, or inf from a search that proves nothing; and the best moves that it found.
Pricing = Callable[[Prices], tuple[float, Columns]]


class RestrictedMaster:
    """The LP over the columns found so far, for the mean payment or for its ES on a tail of `mass`.

    `groups` numbers each scenario's group. Columns of group 0 are never pruned. After `solve`, `value` is the LP's
    figure net of any penalty. During `rounds`, `centre` holds the best prices so far, and `estimate` their dual value.
    """

    def __init__(
        self,
        knots: Knots,
        groups: np.ndarray,
        payment: Payment,
        penalty: TransportPenalty,
        mass: float | None,
        units: Units,
    ) -> None:
        self.atoms: RiskAtoms = knots.atoms
        self.knots = knots
        self.groups = groups
        self.payment = payment
        self.penalty = penalty
        self.mass = mass
        self.units = units
        self.work = 0.0
        self.columns = Columns(np.empty(0, dtype=int), np.empty(0, dtype=int), self.atoms.own[:0])
        self._shares = np.empty(0)
        self._reduced = np.empty(0)
        self._build()

    def rounds(self, price: Pricing, most: int) -> Iterator[int]:
        """Price, add and solve, until no column helps. The caller sees each round after its pricing, and may stop.

        Columns are priced between the LP's prices and the best so far, which steadies them.
        """
        self.solve()
        self.centre: Prices = getattr(self, "centre", self.prices)
        if self.mass is None:
            self.centre = replace(self.centre, threshold=self.payment.floor)
        self.estimate = math.inf
        smoothing = 1.0
        for number in range(most):
            trial = self.prices.towards(self.centre, smoothing)
            found, columns = price(trial)
            if found <= self.estimate:
                self.centre, self.estimate = trial, found
            yield number
            if self.columns.count > 4 * self._height:
                self._keep(self._promising(1.5))
            added = self.add(columns)
            self.solve()
            if not added and smoothing == 0:
                return
            smoothing = 0.6 if added or smoothing == 1 else max(smoothing - 0.3, 0.0)

    def solve(self) -> None:
        units = self.units
        total = self._lp.solve() * units.payment * units.mass
        self.value = self.payment.floor + total / (self.mass or 1.0)
        self.work += 5.0 * self._lp.work
        self._shares = self._lp.values[self._first_move :].clip(0)
        self._reduced = self._lp.reduced[self._first_move :]
        self._duals: Array | None = self._lp.prices
        duals = self._lp.prices * units.payment
        self.prices = Prices.admissible(
            self.knots,
            transport=duals[_COST_ROW] / units.cost,
            threshold=self.payment.floor + duals[_MASS_ROW],
            potentials=duals[_FIRST_KNOT_ROW : self._flow_row],
            flows=duals[self._flow_row : self._group_row],
        )

    def members(self) -> tuple[np.ndarray, Array, np.ndarray]:
        """The last solution: each row's scenario, the share of it that moves, and its point."""
        used = self.columns.only(self._shares > 1e-13)
        shares = self._shares[self._shares > 1e-13][used.labels]
        counts = (self.mass is not None) | (self.payment.at(used.targets) > 0)
        return used.sources[counts], shares[counts], used.targets[counts]

    def add(self, columns: Columns) -> int:
        """Those that would improve the last solution, or all if the LP has changed since. Returns how many."""
        matrix = self._matrix(columns)
        gains = self._gains(columns)
        kept = np.full(len(gains), True) if self._duals is None else gains - matrix.T @ self._duals > 1e-8
        self._lp.add_columns(matrix[:, kept], gains[kept])
        self.columns = self.columns.joined(columns.only(kept))
        self._shares = np.append(self._shares, np.zeros(kept.sum()))
        self._reduced = np.append(self._reduced, np.zeros(kept.sum()))
        return int(kept.sum())

    def set_payment(self, payment: Payment) -> None:
        self.payment = payment
        self._duals = None
        self._lp.set_gains(self._first_move + np.arange(self.columns.count), self._gains(self.columns))
        losses, self.room = payment.descents(self.knots)
        steps = self._monotone_steps
        charged = np.arange(len(steps))
        self._lp.set_gains(charged, -losses[steps].clip(max=1e9 * self.units.payment) / self.units.payment - 1e-7)
        self._lp.set_most(charged, np.where(np.isfinite(losses[steps]), np.inf, 0.0))
        self._lp.set_most(len(steps) + charged, self.room[steps] / self.units.mass)

    def set_penalty(self, penalty: TransportPenalty) -> None:
        former, self.penalty = self.penalty, penalty
        if isinstance(former, Ball) and isinstance(penalty, Ball):
            self._lp.set_upper(_COST_ROW, penalty.radius / self.units.mass / self.units.cost)
        elif penalty != former:
            self._build()

    def set_groups(self, groups: np.ndarray, payment: Payment) -> None:
        """Columns that move a scenario whose group changes are dropped."""
        changed = (groups != self.groups)[self.columns.sources]
        self._keep(np.bincount(self.columns.labels, changed, self.columns.count) == 0)
        self.groups = groups
        self.payment = payment
        self._build()

    def set_knots(self, knots: Knots) -> None:
        self.knots = knots
        self.centre = self.centre.on(knots)
        self._build()

    def _promising(self, spare: float) -> np.ndarray:
        """Which columns are in use, or among the next best `spare` x rows."""
        kept = np.ones(self.columns.count, dtype=bool)
        idle = np.flatnonzero((self._shares == 0) & (self._reduced < 0))
        kept[idle[np.argsort(-self._reduced[idle])[int(spare * self._height) :]]] = False
        kept[self.columns.labels[self.groups[self.columns.sources] == 0]] = True
        return kept

    def _keep(self, kept: np.ndarray) -> None:
        self._lp.delete_columns(self._first_move + np.flatnonzero(~kept))
        self.columns = self.columns.only(kept)
        self._shares = self._shares[kept]
        self._reduced = self._reduced[kept]

    def _build(self) -> None:
        """A new LP, with the promising columns of the last."""
        if self.columns.count:
            self._keep(self._promising(0.5))
        units = self.units
        self._flow_row = _FIRST_KNOT_ROW + len(self.knots)
        self._group_row = self._flow_row + len(self.knots) * (not self.atoms.monotone.all())
        self._height = self._group_row + int(self.groups.max()) + 1
        lower = np.full(self._height, -np.inf)
        upper = np.ones(self._height)
        upper[_COST_ROW] = self.penalty.radius / units.mass / units.cost if isinstance(self.penalty, Ball) else 0.0
        upper[_MASS_ROW] = np.inf if self.mass is None else self.mass / units.mass
        upper[_FIRST_KNOT_ROW : self._flow_row] = self.knots.masses / units.mass
        lower[self._flow_row : self._group_row] = upper[self._flow_row : self._group_row] = 0.0
        self._lp = HighsProgramme(lower, upper, primal_feasibility_tolerance=1e-9, dual_feasibility_tolerance=1e-9)
        self._add_flows()
        if not isinstance(self.penalty, Ball):
            self._add_penalty()
        self._first_move = self._lp.width
        self._lp.add_columns(self._matrix(self.columns), np.zeros(self.columns.count))
        self.set_payment(self.payment)

    def _add_flows(self) -> None:
        """Steps between neighbouring knots. In a monotone risk they are the members' own, and keep h's slopes in range.

        The first two sets are the `descents`, charged and free, which `set_payment` fills in.
        """
        knots = self.knots
        steps = np.flatnonzero(np.diff(knots.risks) == 0)
        monotone = self.atoms.monotone[knots.risks[steps]]
        lengths = np.diff(self.atoms.roads[knots.index])[steps] / self.units.cost
        self._monotone_steps = steps[monotone]
        used = _FIRST_KNOT_ROW + steps[monotone]
        flows = self._flow_row + steps[~monotone]
        for origins, ends, costs in (
            (used + 1, used, 0 * lengths[monotone]),
            (used + 1, used, 0 * lengths[monotone]),
            (used, used + 1, 2.2 * lengths[monotone]),  # Dearer than a member's own step up, which costs 2.
            (flows, flows + 1, lengths[~monotone]),
            (flows + 1, flows, lengths[~monotone]),
        ):
            size = len(origins)
            entries = np.concatenate([-np.ones(size), np.ones(size), costs.clip(max=1e9)])
            rows = np.concatenate([origins, ends, np.full(size, _COST_ROW)])
            matrix = sparse.csc_array((entries, (rows, np.tile(np.arange(size), 3))), shape=(self._height, size))
            self._lp.add_columns(matrix, np.zeros(size))

    def _add_penalty(self, pieces: int = 600) -> None:
        """Distance is bought in pieces, each at the penalty's mean slope on it."""
        atoms, units = self.atoms, self.units
        from_lowest = atoms.weights @ atoms.cost.of(atoms.places[atoms.own] - atoms.places[atoms.starts[:-1]])
        ends = np.append(0.0, np.geomspace(1e-7, 1, pieces)) * (2**atoms.cost.exponent * from_lowest or 1.0)
        penalties = np.minimum([self.penalty(float(end)) for end in ends], 1e200) * (self.mass or 1.0)
        slopes = np.maximum.accumulate(np.diff(penalties) / np.diff(ends)) * units.cost / units.payment
        matrix = sparse.csc_array(([-1.0] * pieces, ([_COST_ROW] * pieces, range(pieces))))
        self._lp.add_columns(matrix, -slopes.clip(max=1e9), np.diff(ends) / units.mass / units.cost)

    def _gains(self, columns: Columns) -> Array:
        paid = self.atoms.weights[columns.sources] * self.payment.at(columns.targets)
        return (np.bincount(columns.labels, paid, columns.count) / self.units.mass / self.units.payment).clip(max=1e15)

    def _matrix(self, columns: Columns) -> sparse.csc_array:
        atoms, knots, labels, count = self.atoms, self.knots, columns.labels, columns.count
        masses = atoms.weights[columns.sources] / self.units.mass
        costs = masses * atoms.move_costs(columns.sources, columns.targets) / self.units.cost
        dense = np.zeros((count, self._height))
        dense[:, _COST_ROW] = np.bincount(labels, costs, count).clip(max=1e9)
        dense[:, _MASS_ROW] = np.bincount(labels, masses, count) * (self.mass is not None)
        arrivals = dense[:, _FIRST_KNOT_ROW : self._flow_row] = knots.hats(columns.targets, masses, labels, count)
        if self._group_row > self._flow_row:
            change = arrivals - knots.hats(atoms.own[columns.sources], masses, labels, count)
            dense[:, self._flow_row : self._group_row] = change * ~atoms.monotone[knots.risks]
        dense[labels, self._group_row + self.groups[columns.sources]] = 1.0
        return sparse.csc_array(dense.T)
