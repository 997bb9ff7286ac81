"""The exact route for one task: its best moves at given prices, and the dual side of every solver's bracket."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.shift.exact.formulas import has_formula, transform
from rrisk.problems.shift.exact.grid import Grid
from rrisk.problems.shift.moments import bounded_model, is_priced
from rrisk.problems.shift.refine import ascend
from rrisk.problems.shift.task import Model, Prices, Task
from rrisk.wasserstein.scenarios import Scenarios, chunks

EXCESSES = (0.0, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2)


class Dual(NamedTuple):
    """A margin that no model passes, if `proven`. A `sharp` one would meet the best model's.

    `error` is its Monte Carlo error.
    """

    margin: float
    proven: bool
    sharp: bool
    error: float = 0.0


def tightest(duals: list[Dual]) -> Dual | None:
    """A bound goes before an estimate."""
    return min(duals, key=lambda dual: (not dual.proven, dual.margin), default=None)


class Route:
    def __init__(self, task: Task, scenarios: Scenarios) -> None:
        self.task, self.scenarios = task, scenarios
        self.formula = has_formula(task.payoff, task.dimension, task.sign, task.order)
        self.exists = self.formula or task.dimension <= 2

    def respond(self, x: Array, prices: Prices) -> Model:
        if self.task.bounds:
            return self._bounded(x, prices)[0]
        return self.task.model(x, self._moves(x, prices))

    def dual(self, prices: Prices) -> Dual | None:
        """The best bound that these prices or a Lipschitz constant give; failing both, an estimate."""
        task, found = self.task, []
        # Below the payoff's slope at infinity the dual is infinite, and the best multiplier may be on that edge.
        for excess in EXCESSES if self.exists else ():
            raised = prices._replace(cost=prices.cost + excess * max(float(prices.cost), task.cost))
            ceilings, proven = self._ceilings(self.scenarios.x, raised)
            margin = float(self.scenarios.weights @ ceilings) + task.penalty.conjugate(float(raised.cost))
            if math.isfinite(margin):
                smooth = self.formula or not proven or task.dimension == 1 or task.payoff.curvature() is not None
                sharp = smooth and (not task.bounds or is_priced(task))
                found.append(Dual(margin, proven, sharp, self.scenarios.error(ceilings)))
                break
        if task.bounds and task.dimension == 1 and not is_priced(task):  # The bounds that can be priced, alone.
            relaxed = replace(task, bounds=tuple(b for b in task.bounds if is_priced(replace(task, bounds=(b,)))))
            found += [dual._replace(sharp=False) for dual in [Route(relaxed, self.scenarios).dual(prices)] if dual]
        if (lipschitz := task.lipschitz()) is not None and math.isfinite(most := task.penalty.best_move(lipschitz)[1]):
            found.append(Dual(most, True, any(dual.sharp and dual.proven for dual in found)))
        return tightest(found)

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.task, self.scenarios.x)

    def _moves(self, x: Array, prices: Prices) -> Array:
        task, parts = self.task, []
        for rows in chunks(len(x), 8 * task.dimension):
            if self.formula:
                parts.append(task.best_of(x[rows], transform(task, x[rows], prices)[0], prices))
            else:
                start = task.best_of(x[rows], self._grid.moves(x[rows], prices), prices)
                parts.append(task.best_of(x[rows], ascend(task, x[rows], start, prices, 0.02)[:, None], prices))
        return np.concatenate(parts)

    def _ceilings(self, x: Array, prices: Prices) -> tuple[Array, bool]:
        if self.task.bounds and self.task.dimension == 1:
            return self._bounded(x, prices)[1:]
        return (transform(self.task, x, prices)[1], True) if self.formula else self._grid.ceilings(x, prices)

    def _bounded(self, x: Array, prices: Prices) -> tuple[Model, Array, bool]:
        proofs = [True]

        def pricing(x: Array, prices: Prices) -> tuple[Array, Array]:
            if self.formula:
                return transform(self.task, x, prices)
            ceilings, proven = self._grid.ceilings(x, prices)
            proofs.append(proven)
            return self._grid.moves(x, prices)[:, -1:], ceilings

        return *bounded_model(self.task, x, prices, self._moves, pricing), all(proofs)
