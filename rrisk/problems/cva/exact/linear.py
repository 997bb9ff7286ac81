"""The linear programme. With constraints, it mixes transport plans by Dantzig-Wolfe column generation."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NoReturn

import numpy as np
import scipy

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.problems.cva.evidence import in_own_units
from rrisk.problems.cva.exact.transport import Transport, maximise
from rrisk.problems.cva.questions import Answer, Cells
from rrisk.problems.cva.standard_error import PathVariance
from rrisk.problems.cva.table import ROUNDING, Table

_GAP = 1e-10
_ACCEPTED_GAP = 1e-7
_LARGEST_COST = 1e9  # that the master can weigh beside costs near 1
_SMOOTHING = 0.8
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}


class LinearProgramme:
    """A plan is named by its objective: the weights of the loss and of each constraint's variable.

    Plans are solved again rather than stored, which keeps the memory to that of a few.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self._weights = table.weights()
        self._objectives: list[Array] = []
        self._means: list[Array] = []
        self._gross_losses: list[float] = []
        self._most_plans = 100 + 150 * len(table.names)

    def require_feasible(self) -> None:
        """Find plans that mix to meet the constraints, or prove that there are none and name those at fault."""
        table = self.table
        if not table.names or self._objectives:
            return
        self._add(np.eye(1 + len(table.names))[0])
        for _ in range(self._most_plans):
            master, multipliers = self._nearest_mix()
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
        bound = self._add(np.append(sign, best))
        shares = None
        smooth = False
        for _ in range(self._most_plans):
            master, multipliers = self._best_mix(sign)
            if master is None:
                break
            shares = master.x
            value = sign * shares @ np.array(self._means)[:, 0]
            negligible = _GAP * self.table.gap_scale(shares @ self._gross_losses)
            if bound - value <= negligible:
                break
            # Leaning towards the best multipliers so far stops the master's from swinging.
            tried = _SMOOTHING * best + (1 - _SMOOTHING) * multipliers if smooth else multipliers
            if (found := self._add(np.append(sign, -tried))) < bound:
                bound = found
                best = tried
            merits = np.array(self._means) @ np.append(sign, -multipliers)
            helped = merits[-1] > merits[:-1].max() + negligible / 10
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
        matrix = np.empty((self.table.paths, len(self.table.probabilities)))
        start = 0
        for block in self.table.blocks():
            part = matrix[start : start + len(block.weights)]
            start += len(part)
            np.multiply(block.losses.T, objective[0], out=part)
            if len(objective) > 1:
                part += np.tensordot(objective[1:], block.features, 1).T
        return maximise(matrix, self._weights, self.table.probabilities, often=bool(self.table.names))

    def _figures(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """The loss and the constraints' variables in some cells, whose rows are in order."""
        parts = []
        start = 0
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
        figures = self._figures(plan.rows, plan.columns)
        self._means.append(figures @ plan.masses)
        self._gross_losses.append(float(np.abs(figures[0]) @ plan.masses))
        return self._bound(plan, -objective[1:])

    def _bound(self, plan: Transport, multipliers: Array) -> float:
        table = self.table
        rounding = ROUNDING * (abs(plan.bound) + np.abs(multipliers) @ table.feature_sizes)
        return float(plan.bound + multipliers @ table.targets + np.abs(multipliers) @ table.tolerances + rounding)

    def _nearest_mix(self) -> tuple[scipy.optimize.OptimizeResult | None, Array]:
        """The mix of the plans so far that is nearest to the limits, and its multipliers."""
        plans = len(self._means)
        limits = np.column_stack([self._limits(), -np.ones(2 * len(self.table.names))])
        return self._master(np.eye(plans + 1)[-1], limits, np.append(np.ones(plans), 0))

    def _best_mix(self, sign: int) -> tuple[scipy.optimize.OptimizeResult | None, Array]:
        """The best mix of the plans so far, and its multipliers.

        The unit of the costs comes down to the size of the mix itself, since other plans may rest on an outlier.
        """
        gains = sign * np.array(self._means)[:, 0]
        unit = self.table.gap_scale(max(self._gross_losses)) / 100 or 1.0
        while True:
            costs = np.clip(-gains / unit, -_LARGEST_COST, _LARGEST_COST)
            master, multipliers = self._master(costs, self._limits(), np.ones(len(costs)))
            size = 0.0 if master is None else self.table.gap_scale(master.x @ self._gross_losses)
            if not 0 < size < unit:
                return master, multipliers * unit
            unit = size / 100

    def _limits(self) -> Array:
        """By how much each plan passes each target, and then falls short of it."""
        excess = (np.array(self._means)[:, 1:] - self.table.targets) / self.table.feature_sizes
        return np.vstack([excess.T, -excess.T])

    def _master(self, costs: Array, limits: Array, total: Array) -> tuple[scipy.optimize.OptimizeResult | None, Array]:
        room = np.tile(self.table.tolerances / self.table.feature_sizes, 2)
        master = scipy.optimize.linprog(costs, limits, room, total[None], [1], method="highs-ds", options=_HIGHS)
        if master.status != 0:
            return None, np.zeros(0)
        above, below = np.split(-master.ineqlin.marginals, 2)
        return master, (above - below) / self.table.feature_sizes

    def _refuse(self, involved: np.ndarray) -> NoReturn:
        table = self.table
        alone = []
        for index, name in enumerate(table.names):
            objective = np.eye(1 + len(table.names))[1 + index]
            scale = table.feature_scales[index]
            low = -self._plan(-objective).bound + 0.0
            high = self._plan(objective).bound
            target = table.targets[index]
            tolerance = table.tolerances[index]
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
        table = self.table
        outcomes = len(table.probabilities)
        rows, columns, masses = _mixed(mix, outcomes)
        figures = self._figures(rows, columns)
        cva = float(figures[0] @ masses)
        gross = float(np.abs(figures[0]) @ masses)
        means = figures[1:] @ masses
        variance = PathVariance(table, multipliers)
        start = 0
        for block in table.blocks():
            variance.add(block, dual.row_potentials[start : start + len(block.weights)])
            start += len(block.weights)
        bound = min(self._bound(dual, multipliers), max(sign * loss for loss in table.loss_limits))
        admissible = table.admits(means)
        errors = (
            np.bincount(rows, masses, table.paths) - self._weights,
            np.bincount(columns, masses, outcomes) - table.probabilities,
        )

        def cells() -> Iterator[Cells]:
            yield Cells(rows, columns, masses, figures[0])

        return Answer(
            cva=cva,
            gross=gross,
            lower=sign * cva if admissible else None,
            upper=max(bound, sign * cva),
            converged=admissible and bound - sign * cva <= _ACCEPTED_GAP * table.gap_scale(gross),
            theta=math.inf,
            entropy=None,
            marginal_error=float(max(np.abs(error).max() for error in errors)),
            contributions=np.bincount(columns, masses * figures[0], outcomes).astype(float),
            means=means,
            multipliers=np.append(dual.potentials, multipliers),
            path_variance=variance.total(),
            effective_paths=variance.effective_paths(),
            path_influence=variance.influence(),
            cells=cells,
            is_sparse=True,
            evidence={"kind": "linear", "slopes": in_own_units(table, np.append(dual.proof[table.live], multipliers))},
        )


def _mixed(mix: list[tuple[float, Transport]], outcomes: int) -> tuple[np.ndarray, np.ndarray, Array]:
    if len(mix) == 1:
        return mix[0][1].rows, mix[0][1].columns, mix[0][1].masses
    cells, index = np.unique(
        np.concatenate([plan.rows * outcomes + plan.columns for _, plan in mix]), return_inverse=True
    )
    masses = np.bincount(index, np.concatenate([share * plan.masses for share, plan in mix]))
    return cells // outcomes, cells % outcomes, masses / masses.sum()
