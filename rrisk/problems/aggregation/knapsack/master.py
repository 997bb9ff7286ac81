"""The master LP: mix the moves found so far, within the radius and the marginals.

A column moves some of one group's scenarios, each to its own atoms; the group's other scenarios are not members. The
marginals are imposed only against the hat functions of the knots, so the LP's value is no bound. Its solution guides
the repair, and its multipliers the proof.
"""

from dataclasses import dataclass
from typing import Any, Self

import highspy
import numpy as np
from scipy import sparse

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.problems.aggregation.knapsack.atoms import Knots
from rrisk.problems.aggregation.knapsack.curve import Curve
from rrisk.problems.aggregation.knapsack.dual import Multipliers

_COST_ROW, _MASS_ROW, _FIRST_KNOT_ROW = 0, 1, 2
_PENALTY_PIECES = 600
_RISE_FACTOR = 2.2  # A step up costs a scenario 2 for each unit of length, so no flow does better.


@dataclass(frozen=True, eq=False)
class Moves:
    """Row r takes scenario `sources[r]` to the atoms `targets[r]`, as part of the column `columns[r]`."""

    columns: np.ndarray
    sources: np.ndarray
    targets: np.ndarray

    @classmethod
    def of_groups(cls, groups: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> Self:
        """One column for each group."""
        return cls(np.unique(groups[sources], return_inverse=True)[1], sources, targets)

    @property
    def count(self) -> int:
        return int(self.columns.max(initial=-1)) + 1

    def only(self, kept: np.ndarray) -> "Moves":
        rows = kept[self.columns]
        return Moves((np.cumsum(kept) - 1)[self.columns[rows]], self.sources[rows], self.targets[rows])

    def joined(self, other: "Moves") -> "Moves":
        columns = np.append(self.columns, other.columns + self.count)
        return Moves(columns, np.append(self.sources, other.sources), np.vstack([self.targets, other.targets]))


@dataclass(frozen=True)
class Units:
    """Typical sizes, which bring the LP's numbers near 1."""

    mass: float
    place: float
    payment: float


class Master:
    """Maximises the members' total payment above the floor. With `mass`, that is the members' mass."""

    def __init__(
        self,
        knots: Knots,
        groups: np.ndarray,
        curve: Curve,
        mass: float | None,
        penalty: TransportPenalty,
        units: Units,
    ):
        self.knots = knots
        self.groups = groups
        self.curve = curve
        self.mass = mass
        self.units = units
        self.penalty = penalty
        self.moves = Moves(np.empty(0, dtype=int), np.empty(0, dtype=int), knots.atoms.own[:0])
        self._balance_row = _FIRST_KNOT_ROW + len(knots)
        self._group_row = self._balance_row + len(knots) * (not knots.atoms.monotone.all())
        self._height = self._group_row + int(groups.max()) + 1
        self._lp = highspy.Highs()
        options: dict[str, Any] = {"output_flag": False, "presolve": "off", "simplex_strategy": 4}
        options |= {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        for name, value in options.items():
            self._lp.setOptionValue(name, value)
        self._add_rows()
        self._add_flows()
        self._add_penalty()
        self._first_move = self._lp.getNumCol()

    def add(self, moves: Moves, only_improving: bool = False) -> int:
        """Returns how many columns were added."""
        matrix = self._matrix(moves)
        payments = self._payments(moves)
        if only_improving:
            kept = payments - matrix.T @ self._duals > 1e-8
            moves = moves.only(kept)
            matrix = matrix[:, kept]
            payments = payments[kept]
        self._add_columns(matrix, payments)
        self.moves = self.moves.joined(moves)
        return len(payments)

    def set_curve(self, curve: Curve) -> None:
        self.curve = curve
        index = self._first_move + np.arange(self.moves.count, dtype=np.int32)
        self._lp.changeColsCost(len(index), index, -self._payments(self.moves))

    def solve(self) -> tuple[float, Multipliers]:
        """The mean of the curve, or its ES, net of any penalty; and the multipliers."""
        self._lp.run()
        if self._lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._lp.clearSolver()
            self._lp.setOptionValue("simplex_strategy", 1)
            self._lp.run()
            self._lp.setOptionValue("simplex_strategy", 4)
        self.work = 5.0 * (self._lp.getInfo().simplex_iteration_count + 10) * self._lp.getNumNz()
        solution = self._lp.getSolution()
        self._duals = -np.array(solution.row_dual)
        self.shares = np.array(solution.col_value)[self._first_move :].clip(0)
        self._reduced = np.array(solution.col_dual)[self._first_move :]
        duals = self._duals * self.units.payment
        multipliers = Multipliers.admissible(
            self.knots,
            transport=duals[_COST_ROW] / self.units.place,
            threshold=self.curve.floor + (0.0 if self.mass is None else duals[_MASS_ROW]),
            potentials=duals[_FIRST_KNOT_ROW : self._balance_row],
            displacement=duals[self._balance_row : self._group_row],
        )
        total = -self._lp.getObjectiveValue() * self.units.payment * self.units.mass
        return self.curve.floor + total / (self.mass or 1.0), multipliers

    def promising(self, spare: float) -> np.ndarray:
        """Which columns are in use, or among the next best `spare` x rows. Those added since the last solve are."""
        kept = np.ones(self.moves.count, dtype=bool)
        idle = np.flatnonzero((self.shares == 0) & (self._reduced > 0))
        kept[idle[np.argsort(self._reduced[idle])[int(spare * self._height) :]]] = False
        return kept

    def prune(self) -> None:
        if self.moves.count > 4 * self._height:
            kept = self.promising(1.5)
            dropped = (self._first_move + np.flatnonzero(~kept)).astype(np.int32)
            self._lp.deleteCols(len(dropped), dropped)
            self.moves = self.moves.only(kept)

    def _add_rows(self) -> None:
        units = self.units
        lower = np.full(self._height, -np.inf)
        upper = np.ones(self._height)
        upper[_COST_ROW] = self.penalty.radius / units.mass / units.place if isinstance(self.penalty, Ball) else 0.0
        upper[_MASS_ROW] = np.inf if self.mass is None else self.mass / units.mass
        upper[_FIRST_KNOT_ROW : self._balance_row] = self.knots.masses / units.mass
        lower[self._balance_row : self._group_row] = upper[self._balance_row : self._group_row] = 0.0
        nothing = np.empty(0, dtype=np.int32)
        self._lp.addRows(self._height, lower, upper, 0, nothing, nothing, np.empty(0))

    def _add_flows(self) -> None:
        """Steps between neighbouring knots. In a monotone risk they only keep the potentials' slopes in range."""
        knots = self.knots
        lows = np.flatnonzero(np.diff(knots.risks) == 0)
        monotone = knots.atoms.monotone[knots.risks[lows]]
        lengths = np.diff(knots.places)[lows] / self.units.place
        rows = lows + np.where(monotone, _FIRST_KNOT_ROW, self._balance_row)
        self._add_steps(rows, rows + 1, lengths * np.where(monotone, _RISE_FACTOR, 1.0), np.zeros(len(rows)))
        self._add_steps(rows[~monotone] + 1, rows[~monotone], lengths[~monotone], np.zeros((~monotone).sum()))
        if np.isfinite(self.curve.steepness):
            # Dearer than a scenario's own step down, so that none is left in the end.
            falls = 1.01 * self.curve.steepness * np.diff(knots.atoms.terms[knots.index])[lows[monotone]]
            payments = -np.abs(falls) / self.units.payment - 1e-7
            self._add_steps(rows[monotone] + 1, rows[monotone], np.zeros(len(falls)), payments)

    def _add_steps(self, origins: np.ndarray, ends: np.ndarray, costs: Array, payments: Array) -> None:
        size = len(origins)
        entries = np.concatenate([-np.ones(size), np.ones(size), costs])
        rows = np.concatenate([origins, ends, np.full(size, _COST_ROW)])
        matrix = sparse.csc_array((entries, (rows, np.tile(np.arange(size), 3))), shape=(self._height, size))
        self._add_columns(matrix, payments)

    def _add_penalty(self) -> None:
        """Distance is bought in pieces, each at the penalty's mean slope on it."""
        if isinstance(self.penalty, Ball):
            return
        atoms = self.knots.atoms
        longest = 2 * sum(atoms.masses[span] @ (atoms.places[span] - atoms.places[span.start]) for span in atoms.spans)
        ends = np.append(0.0, np.geomspace(1e-7, 1, _PENALTY_PIECES)) * (longest or 1.0)
        penalties = np.minimum([self.penalty(float(end)) for end in ends], 1e200) * (self.mass or 1.0)
        slopes = np.maximum.accumulate(np.diff(penalties) / np.diff(ends)) * self.units.place / self.units.payment
        matrix = sparse.csc_array(([-1.0] * _PENALTY_PIECES, ([_COST_ROW] * _PENALTY_PIECES, range(_PENALTY_PIECES))))
        self._add_columns(matrix, -slopes.clip(max=1e9), np.diff(ends) / self.units.mass / self.units.place)

    def _add_columns(self, matrix: sparse.csc_array, payments: Array, most: Array | None = None) -> None:
        size = len(payments)
        most = np.full(size, np.inf) if most is None else most
        starts = matrix.indptr[:-1].astype(np.int32)
        self._lp.addCols(
            size, -payments, np.zeros(size), most, matrix.nnz, starts, matrix.indices.astype(np.int32), matrix.data
        )

    def _payments(self, moves: Moves) -> Array:
        atoms = self.knots.atoms
        paid = self.curve(atoms.terms[moves.targets].sum(1)) - self.curve.floor
        totals = np.bincount(moves.columns, atoms.weights[moves.sources] * paid, moves.count)
        return totals / self.units.mass / self.units.payment

    def _matrix(self, moves: Moves) -> sparse.csc_array:
        knots = self.knots
        atoms = knots.atoms
        masses = atoms.weights[moves.sources] / self.units.mass
        count = moves.count
        dense = np.zeros((count, self._height))
        costs = masses * atoms.move_costs(moves.sources, moves.targets) / self.units.place
        dense[:, _COST_ROW] = np.bincount(moves.columns, costs, count)
        dense[:, _MASS_ROW] = np.bincount(moves.columns, masses, count) * (self.mass is not None)
        arrivals = dense[:, _FIRST_KNOT_ROW : self._balance_row] = knots.hats(
            moves.targets, masses, moves.columns, count
        )
        if self._group_row > self._balance_row:
            change = arrivals - knots.hats(atoms.own[moves.sources], masses, moves.columns, count)
            dense[:, self._balance_row : self._group_row] = change * ~atoms.monotone[knots.risks]
        dense[moves.columns, self._group_row + self.groups[moves.sources]] = 1.0
        return sparse.csc_array(dense.T)
