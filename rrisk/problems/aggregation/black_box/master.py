"""The restricted LP: mix the moves found so far, within the radius and the marginals.

A column moves some of one group's scenarios. No atom may be used beyond its mass, which is imposed against the hat
functions of some knots. The other scenarios pay nothing, and make room by flowing along each risk's line.
"""

from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse, special

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.problems.aggregation.black_box.payments import Payments
from rrisk.problems.aggregation.knapsack.atoms import Knots

GROUPS = 256
_COST_ROW, _MASS_ROW, _FIRST_GROUP_ROW = 0, 1, 2
_FIRST_FLOW_ROW = _FIRST_GROUP_ROW + GROUPS
_PENALTY_PIECES = 400


class Column(NamedTuple):
    """`masses` of the scenarios `sources` go to the atoms `targets`, where they pay `paid`."""

    group: int
    sources: np.ndarray
    masses: Array
    targets: np.ndarray
    paid: Array


@dataclass(frozen=True)
class Prices:
    """A member pays λ c(x, y) + `threshold` + Σ (flow(y_i) - flow(x_i) + scarcity(y_i)). Arrays are by atom."""

    multiplier: float
    threshold: float
    flow: Array
    scarcity: Array

    def towards(self, other: "Prices", share: float) -> "Prices":
        return Prices(*(a + share * (b - a) for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


class Master:
    """Maximises the members' payment less the penalty. The units are typical sizes of a mass, a cost and a payment."""

    def __init__(self, payments: Payments, penalty: TransportPenalty, units: tuple[float, float, float]) -> None:
        self.payments = payments
        self.penalty = penalty
        self.mass_unit, self.cost_unit, self.payment_unit = units
        atoms = payments.atoms
        count = int(np.clip(96 // atoms.dimension, 2, 14))
        levels = special.expit(np.linspace(-1, 1, count + 2)[1:-1] * np.log(len(atoms.own) + 1) * 0.8)
        self.stations = Knots.at_levels(atoms, levels)  # The knots between which the flows run.
        self._steps = np.flatnonzero(np.diff(self.stations.risks) == 0)
        self._lengths = np.diff(_roads(payments)[self.stations.index])[self._steps]
        self._habits = np.zeros(len(self._steps))
        self.columns: list[Column] = []
        self.shares = np.empty(0)
        self._reduced = np.empty(0)
        self.set_knots(self.stations)

    def set_knots(self, knots: Knots) -> None:
        """Start a new LP with the columns at hand."""
        self.knots = knots
        self._first_knot_row = _FIRST_FLOW_ROW + len(self.stations)
        self._height = self._first_knot_row + len(knots)
        self._lp = highspy.Highs()
        self._lp.setOptionValue("output_flag", False)
        self._lp.setOptionValue("presolve", "off")
        self._add_rows()
        self._add_flows()
        self._add_penalty()
        self._first_column = self._lp.getNumCol()
        self._solved = False
        columns = self.columns
        self.columns = []
        if columns:
            self.add(columns)

    def set_radius(self, radius: float) -> None:
        self._lp.changeRowBounds(_COST_ROW, -np.inf, radius / self.mass_unit / self.cost_unit)

    def add(self, columns: list[Column]) -> None:
        count = len(columns)
        labels = np.repeat(np.arange(count), [len(column.sources) for column in columns])
        sources, masses, targets, paid = (np.concatenate(part) for part in list(zip(*columns, strict=True))[1:])
        masses = masses / self.mass_unit
        dense = np.zeros((count, self._height))
        dense[:, _COST_ROW] = (
            np.bincount(labels, masses * self.payments.costs(sources, targets), count) / self.cost_unit
        )
        dense[:, _MASS_ROW] = np.bincount(labels, masses, count) * (self.payments.discrete.mass is not None)
        dense[np.arange(count), [_FIRST_GROUP_ROW + column.group for column in columns]] = 1.0
        own = self.payments.atoms.own[sources]
        rows, risks = np.nonzero(targets != own)
        for sign, ends in ((1, targets), (-1, own)):
            hats = self.stations.hats(ends[rows, risks][:, None], masses[rows], labels[rows], count)
            dense[:, _FIRST_FLOW_ROW : self._first_knot_row] += sign * hats
        self._habits += self._net_flows(dense[:, _FIRST_FLOW_ROW : self._first_knot_row].sum(0))
        dense[:, self._first_knot_row :] = self.knots.hats(targets, masses, labels, count)
        self._add_columns(sparse.csc_array(dense.T), np.bincount(labels, masses * paid, count) / self.payment_unit)
        self.columns += columns

    def solve(self) -> tuple[float, Prices]:
        """The score that the LP expects, and its multipliers."""
        self._lp.setOptionValue("simplex_strategy", 4 if self._solved else 1)  # New columns leave a basis feasible.
        self._lp.run()
        if self._lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._lp.clearSolver()
            self._lp.setOptionValue("simplex_strategy", 1)
            self._lp.run()
        self._solved = True
        solution = self._lp.getSolution()
        self.shares = np.array(solution.col_value)[self._first_column :].clip(0, 1)
        self._reduced = np.array(solution.col_dual)[self._first_column :]
        duals = -np.array(solution.row_dual) * self.payment_unit
        multiplier = max(duals[_COST_ROW] / self.cost_unit, 0.0)
        every = np.arange(len(self.payments.values))
        prices = Prices(
            multiplier,
            max(duals[_MASS_ROW], 0.0),
            self.stations.interpolate(
                self._flow_prices(duals[_FIRST_FLOW_ROW : self._first_knot_row], multiplier), every
            ),
            self.knots.interpolate(duals[self._first_knot_row :].clip(0), every),
        )
        return self.payments.floor - self._lp.getObjectiveValue() * self.payment_unit * self.mass_unit, prices

    def members(self) -> Column:
        """The solution as one column."""
        groups = np.array([column.group for column in self.columns[: len(self.shares)]])
        totals = np.bincount(groups, self.shares)
        shares = self.shares / np.where(totals > 1 - 1e-7, totals, 1.0)[groups]
        used = [
            self.columns[index]._replace(masses=self.columns[index].masses * shares[index])
            for index in np.flatnonzero(shares > 1e-9)
        ]
        if not used:
            used = [self.columns[0]._replace(masses=0 * self.columns[0].masses)]
        return Column(0, *(np.concatenate(part) for part in list(zip(*used, strict=True))[1:]))

    def prune(self, spare: int) -> None:
        """Keep the columns of the last solution, and the `spare` next best."""
        idle = np.flatnonzero((self.shares == 0) & (self._reduced > 0))
        dropped = np.sort(idle[np.argsort(self._reduced[idle])[spare:]])
        self._lp.deleteCols(len(dropped), (self._first_column + dropped).astype(np.int32))
        kept = np.delete(np.arange(len(self.columns)), dropped)
        self.columns = [self.columns[index] for index in kept]
        self.shares = self.shares[kept]
        self._reduced = self._reduced[kept]

    def _flow_prices(self, duals: Array, multiplier: float) -> Array:
        """Where no member passes, the LP's slope is arbitrary. There, the usual direction pays for its way back."""
        members = self.members()
        own = self.payments.atoms.own[members.sources]
        moved = (members.targets != own) & (members.masses > 0)[:, None]
        firsts = self.stations.cells[np.minimum(own, members.targets)[moved]]
        lasts = self.stations.cells[np.maximum(own, members.targets)[moved] - 1]
        size = len(self.stations) + 1
        passed = (
            np.cumsum(np.bincount(firsts, minlength=size) - np.bincount(lasts + 1, minlength=size))[self._steps] > 0
        )
        limits = multiplier * self._lengths
        usual = np.sign(self._habits.round(9)) * limits
        rises = np.zeros(len(duals))
        rises[self._steps + 1] = np.where(passed, np.diff(duals)[self._steps].clip(-limits, limits), usual)
        heights = np.cumsum(rises)
        return heights - heights[self.stations.starts[:-1]][self.stations.risks]

    def _net_flows(self, changes: Array) -> Array:
        """The members' net upward movement over each step, from their arrivals less their departures."""
        return -np.cumsum(changes)[self._steps]

    def _add_rows(self) -> None:
        lower = np.full(self._height, -np.inf)
        upper = np.ones(self._height)
        upper[_MASS_ROW] = (self.payments.discrete.mass or 1.0) / self.mass_unit
        balanced = _FIRST_FLOW_ROW + self._steps + 1  # Each risk's first row follows from its others.
        upper[_FIRST_FLOW_ROW : self._first_knot_row] = np.inf
        lower[balanced] = upper[balanced] = 0.0
        upper[self._first_knot_row :] = self.knots.masses / self.mass_unit
        nothing = np.empty(0, dtype=np.int32)
        self._lp.addRows(self._height, lower, upper, 0, nothing, nothing, np.empty(0))
        self.set_radius(self.penalty.radius if isinstance(self.penalty, Ball) else 0.0)

    def _add_flows(self) -> None:
        size = len(self._steps)
        rows = np.concatenate([_FIRST_FLOW_ROW + self._steps, _FIRST_FLOW_ROW + self._steps + 1, [_COST_ROW] * size])
        for sign in (1.0, -1.0):
            entries = np.concatenate([np.full(size, sign), np.full(size, -sign), self._lengths / self.cost_unit])
            matrix = sparse.csc_array((entries, (rows, np.tile(np.arange(size), 3))), shape=(self._height, size))
            self._add_columns(matrix, np.zeros(size))

    def _add_penalty(self) -> None:
        """Distance is bought in pieces, each at the penalty's mean slope on it."""
        if isinstance(self.penalty, Ball):
            return
        ends = np.append(0.0, np.geomspace(1e-6, 1, _PENALTY_PIECES)) * self.payments.discrete.largest_cost
        slopes = np.maximum.accumulate(np.diff([min(self.penalty(end), 1e200) for end in ends]) / np.diff(ends))
        matrix = sparse.csc_array(([-1.0] * _PENALTY_PIECES, ([_COST_ROW] * _PENALTY_PIECES, range(_PENALTY_PIECES))))
        charges = (slopes * self.cost_unit / self.payment_unit).clip(max=1e9)
        self._add_columns(matrix, -charges, np.diff(ends) / self.mass_unit / self.cost_unit)

    def _add_columns(self, matrix: sparse.csc_array, gains: Array, most: Array | None = None) -> None:
        size = len(gains)
        most = np.full(size, np.inf) if most is None else most
        starts = matrix.indptr[:-1].astype(np.int32)
        self._lp.addCols(
            size, -gains, np.zeros(size), most, matrix.nnz, starts, matrix.indices.astype(np.int32), matrix.data
        )


def _roads(payments: Payments) -> Array:
    """The cost of reaching each atom from the lowest of its risk, one atom at a time."""
    roads = []
    for risk, span in enumerate(payments.atoms.spans):
        steps = np.zeros((span.stop - span.start, payments.atoms.dimension))
        steps[1:, risk] = np.diff(payments.atoms.places[span])
        roads.append(np.cumsum(payments.discrete.cost.of(steps)))
    return np.concatenate(roads)
