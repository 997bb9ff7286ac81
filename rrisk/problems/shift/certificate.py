"""The exact route for one task: its best moves at given multipliers, and the dual side of every solver's bracket."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.shift.exact.formulas import has_formula, mixtures, transform
from rrisk.problems.shift.exact.grid import Grid
from rrisk.problems.shift.moments import bounded_model, folds
from rrisk.problems.shift.refine import ascend
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.multipliers import needs_search, optimise
from rrisk.wasserstein.result import open_share
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import Dual, Model, Moves, Multipliers, Solution

EXCESSES = (0.0, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2)


class Route:
    """It `exists` for a payoff with a `formula`, and for any payoff in one or two dimensions."""

    def __init__(self, task: ShiftTask) -> None:
        self.task = task
        self.formula = has_formula(task.payoff, task.dimension, task.sign, task.order)
        self.exists = self.formula or task.dimension <= 2

    def respond(self, x: Array, multipliers: Multipliers) -> Model:
        if self.task.bounds:
            return self._bounded(x, multipliers)[0]
        return self.task.model(x, Moves.of(self._moves(x, multipliers)))

    def with_dual(self, solution: Solution) -> Solution:
        """The dual side holds at any multipliers. Those of a poor model may be poor, so the route seeks its own."""
        task = self.task
        dual = self.dual(task, solution.multipliers)
        wide = dual is None or open_share(task, task.margin(solution.model), dual) > 0.01
        if wide and self.exists and needs_search(task) and solution.respond != self.respond:
            multipliers = optimise(task, self.respond, 1e-4).multipliers
            other = self.dual(task, multipliers)
            if _tightest([dual, other]) is not dual:
                return replace(solution, multipliers=multipliers, dual=other)
        return replace(solution, dual=dual)

    def dual(self, task: ShiftTask, multipliers: Multipliers) -> Dual | None:
        """The best bound that these multipliers or a Lipschitz constant give; failing both, an estimate.

        `task` is the route's own, or that on some of its scenarios.
        """
        found: list[Dual | None] = []
        # Below the payoff's slope at infinity the dual is infinite, and the best multiplier may be on that edge.
        for excess in EXCESSES if self.exists else ():
            cost = multipliers.cost + excess * max(float(multipliers.cost), task.multiplier)
            raised = multipliers._replace(cost=cost)
            ceilings, proven, evidence = self._ceilings(task.scenarios.x, raised)
            dual = task.dual(ceilings, raised).with_evidence(**evidence)
            if math.isfinite(dual.margin):
                smooth = self.formula or not proven or task.dimension == 1 or task.payoff.curvature() is not None
                found.append(dual._replace(proven=proven, sharp=smooth and (not task.bounds or folds(task))))
                break
        if task.bounds and task.dimension == 1 and not folds(task):
            relaxed = replace(task, bounds=tuple(b for b in task.bounds if folds(replace(task, bounds=(b,)))))
            if (looser := Route(relaxed).dual(relaxed, multipliers)) is not None:
                found.append(looser._replace(sharp=False))
        if (lipschitz := task.lipschitz()) is not None and math.isfinite(most := task.penalty.best_move(lipschitz)[1]):
            sharp = any(dual and dual.sharp and dual.proven for dual in found)
            found.append(Dual(most, sharp=sharp, evidence={"kind": "lipschitz"}))
        return _tightest(found)

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.task)

    def _moves(self, x: Array, multipliers: Multipliers) -> Array:
        task = self.task
        parts = []
        for rows in chunks(len(x), 8 * task.dimension):
            if self.formula:
                tried = transform(task, x[rows], multipliers)[0]
            else:
                start = task.best_of(x[rows], self._grid.moves(x[rows], multipliers), multipliers)
                tried = ascend(task, x[rows], start, multipliers, 0.02)[:, None]
            parts.append(task.best_of(x[rows], tried, multipliers))
        return np.concatenate(parts)

    def _ceilings(self, x: Array, multipliers: Multipliers) -> tuple[Array, bool, dict[str, Any]]:
        """The ceilings, whether they are proven, and what `rrisk verify` needs besides the multipliers."""
        task = self.task
        if task.bounds and task.dimension == 1:
            _, ceilings, duals, proven = self._bounded(x, multipliers)
            bounds = [[bound.sign, bound.room, bound.coordinate, bound.power] for bound in task.bounds]
            return ceilings, proven, {"bounds": bounds, "duals": duals}
        if not self.formula:
            return *self._grid.ceilings(x, multipliers), {}
        mixes = task.sign < 0 and task.payoff.profile(task.dimension) is None
        evidence = {"mixtures": partial(mixtures, task, x, *multipliers.for_rows(len(x)))} if mixes else {}
        return transform(task, x, multipliers)[1], True, evidence

    def _bounded(self, x: Array, multipliers: Multipliers) -> tuple[Model, Array, Array, bool]:
        proofs = [True]

        def oracle(x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
            if self.formula:
                return transform(self.task, x, multipliers)
            ceilings, proven = self._grid.ceilings(x, multipliers)
            proofs.append(proven)
            return self._grid.moves(x, multipliers)[:, -1:], ceilings

        return *bounded_model(self.task, x, multipliers, self._moves, oracle), all(proofs)


def _tightest(duals: list[Dual | None]) -> Dual | None:
    """A bound goes before an estimate."""
    return min(filter(None, duals), key=lambda dual: (not dual.proven, dual.margin), default=None)
