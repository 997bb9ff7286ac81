"""The exact route for one task: its best moves at given multipliers, and the dual side of every solver's bracket."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.shift.exact.curvature import curved_ceilings, curved_dual
from rrisk.problems.shift.exact.formulas import has_formula, mixtures, transform
from rrisk.problems.shift.exact.grid import Grid
from rrisk.problems.shift.moments import bounded_model, folds
from rrisk.problems.shift.refine import ascend
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.factors import on_line, splits
from rrisk.wasserstein.multipliers import needs_search, optimise
from rrisk.wasserstein.result import open_share
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import Dual, Model, Moves, Multipliers, Solution, tightest

EXCESSES = (0.0, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2)


class Route:
    """It `exists` for a payoff with a `formula`, for one that `splits` by factor, and for any in one or two dimensions.

    `cells` sets the size of a grid.
    """

    def __init__(self, task: ShiftTask, cells: int | None = None) -> None:
        self.task = task
        self.cells = cells
        self.formula = has_formula(task.payoff, task.dimension, task.sign, task.order)
        is_diagonal = np.array_equal(task.frame, np.diag(task.frame.diagonal()))
        is_free = not (self.formula or task.bounds)
        self.splits = is_free and is_diagonal and splits(task.payoff, task.dimension, task.order)
        self.exists = self.formula or self.splits or task.dimension <= 2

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
            if tightest([dual, other]) is not dual:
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
                smooth = (
                    self.formula
                    or self.splits
                    or not proven
                    or task.dimension == 1
                    or task.payoff.curvature() is not None
                )
                found.append(dual._replace(proven=proven, sharp=smooth and (not task.bounds or folds(task))))
                break
        if task.bounds and task.dimension == 1 and not folds(task):
            relaxed = replace(task, bounds=tuple(b for b in task.bounds if folds(replace(task, bounds=(b,)))))
            if (looser := Route(relaxed).dual(relaxed, multipliers)) is not None:
                found.append(looser._replace(sharp=False))
        if not any(dual and dual.proven and dual.sharp for dual in found) and not task.noisy:
            curved = curved_dual(task, multipliers)
            found.append(curved._replace(sharp=False) if curved and task.bounds else curved)
        if (lipschitz := task.lipschitz()) is not None and math.isfinite(most := task.penalty.best_move(lipschitz)[1]):
            sharp = any(dual and dual.sharp and dual.proven for dual in found)
            found.append(Dual(most, sharp=sharp, evidence={"kind": "lipschitz"}))
        return tightest(found)

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.task, self.cells)

    @cached_property
    def _lines(self) -> list[Route]:
        task = self.task
        cells = 2 ** max(12, min(17, 19 - math.ceil(math.log2(task.dimension))))
        frames = task.frame.diagonal()[:, None, None]
        return [Route(on_line(task, factor, frame=frame), cells) for factor, frame in enumerate(frames)]

    def _by_factor(self, x: Array, multipliers: Multipliers) -> Iterator[tuple[Route, Array, Multipliers]]:
        for factor, line in enumerate(self._lines):
            yield line, x[:, [factor]], multipliers._replace(tilt=multipliers.tilt[[factor]])

    def _moves(self, x: Array, multipliers: Multipliers) -> Array:
        if self.splits:
            return np.hstack([line._moves(column, own) for line, column, own in self._by_factor(x, multipliers)])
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
        if self.splits:
            lines = [line._line_ceilings(column, own) for line, column, own in self._by_factor(x, multipliers)]
            ceilings = np.stack([each for each, _ in lines], 1)
            evidence = {"proof": "separable", "factor_ceilings": ceilings}
            return ceilings.sum(1), all(proven for _, proven in lines), evidence
        if not self.formula:
            return *self._grid.ceilings(x, multipliers), {}
        mixes = task.sign < 0 and task.payoff.profile(task.dimension) is None
        shares = {"mixtures": partial(mixtures, task, x, *multipliers.for_rows(len(x)))} if mixes else {}
        return transform(task, x, multipliers)[1], True, shares

    def _line_ceilings(self, x: Array, multipliers: Multipliers) -> tuple[Array, bool]:
        """A factor with no Lipschitz constant may have a proof from its curvature."""
        ceilings, proven, _ = self._ceilings(x, multipliers)
        curved = None if proven else curved_ceilings(self.task, x, multipliers)
        return (ceilings, proven) if curved is None else (curved[0], True)

    def _bounded(self, x: Array, multipliers: Multipliers) -> tuple[Model, Array, Array, bool]:
        proofs = [True]

        def oracle(x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
            if self.formula:
                return transform(self.task, x, multipliers)
            ceilings, proven = self._grid.ceilings(x, multipliers)
            proofs.append(proven)
            return self._grid.moves(x, multipliers)[:, -1:], ceilings

        return *bounded_model(self.task, x, multipliers, self._moves, oracle), all(proofs)
