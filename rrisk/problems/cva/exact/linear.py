"""The linear programme. With constraints, it mixes transport plans by Dantzig-Wolfe column generation."""

import math
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
from scipy.optimize import linprog

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.problems.cva.exact.transport import Transport, maximise
from rrisk.problems.cva.questions import Answer, Cells
from rrisk.problems.cva.standard_error import PathVariance
from rrisk.problems.cva.table import Table

_GAP = 1e-10
_ACCEPTED_GAP = 1e-8
_SMOOTHING = 0.8
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}


class LinearProgramme:
    """A plan is named by its objective: the weights of the loss and of each constraint's variable.

    Plans are solved again rather than stored, which keeps the memory to that of a few.
    """

    def __init__(self, table: Table) -> None:
        self.table, self._weights = table, table.weights()
        self._objectives: list[Array] = []
        self._means: list[Array] = []
        self._most_plans = 100 + 150 * len(table.names)

    def require_feasible(self) -> None:
        """Find plans that mix to meet the constraints, or prove that there are none and name those at fault."""
        table = self.table
        if not table.names or self._objectives:
            return
        self._add(np.eye(1 + len(table.names))[0])
        for _ in range(self._most_plans):
            master, multipliers = self._master(None)
            if master is None or master.fun <= 1e-11:
                return
            bound = self._add(np.append(0, -multipliers))
            if bound < -1e-10:
                self._refuse(np.flatnonzero(np.abs(multipliers * table.feature_sizes) > 1e-9))
            if bound <= 1e-11 - master.fun:
                return

    def solve(self, sign: int) -> Answer:
        if not self.table.names:
            plan = self._plan(np.array([sign]))
            return self._answer(sign, [(1.0, plan)], plan, np.zeros(0))
        self.require_feasible()
        best = np.zeros(len(self.table.names))
        bound, shares, smooth = self._add(np.append(sign, best)), None, False
        for _ in range(self._most_plans):
            master, multipliers = self._master(sign)
            if master is None:
                break
            shares = master.x
            value = sign * shares @ np.array(self._means)[:, 0]
            if bound - value <= _GAP * self.table.yardstick(value):
                break
            # Leaning towards the best multipliers so far stops the master's from swinging.
            tried = _SMOOTHING * best + (1 - _SMOOTHING) * multipliers if smooth else multipliers
            if (found := self._add(np.append(sign, -tried))) < bound:
                bound, best = found, tried
            merits = np.array(self._means) @ np.append(sign, -multipliers)
            helped = merits[-1] > merits[:-1].max() + _GAP / 10 * self.table.yardstick(value)
            if not helped and not smooth:
                break
            smooth = helped and len(best) > 1
        if shares is None:
            raise InputError(
                f"No joint law was found that meets {', '.join(self.table.names)}: the limits lie at the very edge of "
                "what is possible. Widen the tolerances."
            )
        mix = [(shares[index], self._plan(self._objectives[index])) for index in np.flatnonzero(shares > 0)]
        return self._answer(sign, mix, self._plan(np.append(sign, -best)), best)

    def _plan(self, objective: Array) -> Transport:
        matrix, start = np.empty((self.table.paths, len(self.table.probabilities))), 0
        for block in self.table.blocks():
            part = matrix[start : (start := start + len(block.weights))]
            np.multiply(block.losses.T, objective[0], out=part)
            if len(objective) > 1:
                part += np.tensordot(objective[1:], block.features, 1).T
        return maximise(matrix, self._weights, self.table.probabilities)

    def _figures(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """The loss and the constraints' variables in some cells, whose rows are in order."""
        parts, start = [], 0
        for block in self.table.blocks():
            inside = slice(*np.searchsorted(rows, (start, start + len(block.weights))))
            cells = (columns[inside], rows[inside] - start)
            parts.append(np.vstack([block.losses[cells], block.features[:, *cells]]))
            start += len(block.weights)
        return np.hstack(parts)

    def _add(self, objective: Array) -> float:
        """Add a plan, and return the bound that its multipliers prove."""
        plan = self._plan(objective)
        self._objectives.append(objective)
        self._means.append(self._figures(plan.rows, plan.columns) @ plan.masses)
        return self._bound(plan, -objective[1:])

    def _bound(self, plan: Transport, multipliers: Array) -> float:
        return float(plan.bound + multipliers @ self.table.targets + np.abs(multipliers) @ self.table.tolerances)

    def _master(self, sign: int | None) -> tuple[Any, Array]:
        """The best mix of the plans so far and its multipliers; with no `sign`, the mix nearest to the limits."""
        table, means = self.table, np.array(self._means).T
        excess = (means[1:] - table.targets[:, None]) / table.feature_sizes[:, None]
        limits, total = np.vstack([excess, -excess]), np.ones(means.shape[1])
        if sign is None:
            unit, costs = 1.0, np.append(0 * total, 1)
            limits, total = np.column_stack([limits, -np.ones(len(limits))]), np.append(total, 0)
        else:
            unit = table.yardstick(np.abs(means[0]).max()) / 100
            costs = -sign * means[0] / unit
        room = np.tile(table.tolerances / table.feature_sizes, 2)
        master = linprog(costs, limits, room, total[None], [1], method="highs-ds", options=_HIGHS)
        if master.status != 0:
            return None, np.zeros(0)
        above, below = np.split(-master.ineqlin.marginals, 2)
        return master, (above - below) * unit / table.feature_sizes

    def _refuse(self, involved: np.ndarray) -> NoReturn:
        table, alone = self.table, []
        for index, name in enumerate(table.names):
            objective, scale = np.eye(1 + len(table.names))[1 + index], table.feature_scales[index]
            low, high = -self._plan(-objective).bound + 0.0, self._plan(objective).bound
            target, tolerance = table.targets[index], table.tolerances[index]
            if not low - tolerance <= target <= high + tolerance:
                alone.append(
                    f"{name!r} asks for {target * scale:.8g} ± {tolerance * scale:.3g}, but every joint law gives "
                    f"between {low * scale:.8g} and {high * scale:.8g}"
                )
        if alone:
            raise InputError(f"Infeasible: {'; '.join(alone)}. Move the target or widen the tolerance.")
        raise InputError(
            f"Infeasible: {' and '.join(repr(table.names[index]) for index in involved)} can each be met, but not "
            "together. Drop one, or widen the tolerances."
        )

    def _answer(self, sign: int, mix: list[tuple[float, Transport]], dual: Transport, multipliers: Array) -> Answer:
        table, outcomes = self.table, len(self.table.probabilities)
        rows, columns, masses = _mixed(mix, outcomes)
        figures = self._figures(rows, columns)
        cva, means = float(figures[0] @ masses), figures[1:] @ masses
        variance, start = PathVariance(table, multipliers), 0
        for block in table.blocks():
            variance.add(block, dual.row_potentials[start : (start := start + len(block.weights))])
        bound, admissible = self._bound(dual, multipliers), table.admits(means)
        errors = (
            np.bincount(rows, masses, table.paths) - self._weights,
            np.bincount(columns, masses, outcomes) - table.probabilities,
        )

        def cells() -> Iterator[Cells]:
            yield Cells(rows, columns, masses, figures[0])

        return Answer(
            cva=cva,
            lower=sign * cva if admissible else None,
            upper=max(bound, sign * cva),
            converged=admissible and bound - sign * cva <= _ACCEPTED_GAP * table.yardstick(cva),
            theta=math.inf,
            entropy=None,
            marginal_error=float(max(np.abs(error).max() for error in errors)),
            contributions=np.bincount(columns, masses * figures[0], outcomes).astype(float),
            means=means,
            prices=np.append(dual.prices, multipliers),
            path_variance=variance.total(),
            cells=cells,
            is_sparse=True,
        )


def _mixed(mix: list[tuple[float, Transport]], outcomes: int) -> tuple[np.ndarray, np.ndarray, Array]:
    if len(mix) == 1:
        return mix[0][1].rows, mix[0][1].columns, mix[0][1].masses
    cells, index = np.unique(
        np.concatenate([plan.rows * outcomes + plan.columns for _, plan in mix]), return_inverse=True
    )
    masses = np.bincount(index, np.concatenate([share * plan.masses for share, plan in mix]))
    return cells // outcomes, cells % outcomes, masses / masses.sum()
