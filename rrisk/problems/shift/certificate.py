"""The dual side of a shift, for every solver, and the best moves at given multipliers, for the exact one.

For any cost >= 0 and tilt, no model's margin passes the mean of the scenarios' ceilings plus the penalty's conjugate
(see `moves.transforms`). `method_for` chooses how the ceilings are found. Two more bounds hold in any dimension: the
ceilings under a declared curvature, and the Lipschitz constant times the distance. The least of all counts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time
from rrisk.functions.structure import Structure
from rrisk.problems.moves.multipliers import needs_search, optimise
from rrisk.problems.moves.result import open_share
from rrisk.problems.moves.scenarios import chunks
from rrisk.problems.moves.task import Dual, Model, Moves, Multipliers, Solution, tightest
from rrisk.problems.moves.transforms import Pieces, closed_form, numbers_per_row
from rrisk.problems.shift.repair import bounded_model, folds
from rrisk.problems.shift.task import ShiftTask
from rrisk.problems.shift.transforms import Grid, bend_of, lowest_piece, mixtures, under_parabola

Method = Literal["formula", "mixture", "factors", "grid"]


def method_for(known: Structure, sign: int, order: float, may_split: bool) -> Method | None:
    """How a scenario's best move is found, if it can be. `may_split` says that nothing ties the coordinates' moves."""
    if known.profile is not None or (known.pieces is not None and sign > 0):
        return "formula"
    if known.pieces is not None and order > 1:
        return "mixture"
    if known.factors is not None and order == 2 and may_split:  # The cost is then a sum over the factors too.
        return "factors"
    return "grid" if known.dimension <= 2 else None


class ShiftTransform:
    """The c-transform of one task. `cells` is the size of a grid along each axis.

    Attributes:
        exists: Whether `respond` can be called.
        closed_form: Whether it is cheap, and exact to rounding.
        tolerance: The share of the margin that a search for the multipliers should leave open.
    """

    def __init__(self, task: ShiftTask, cells: int | None = None) -> None:
        is_diagonal = np.array_equal(task.frame, np.diag(task.frame.diagonal()))
        self.task = task
        self.cells = cells or (2**17 if task.dimension == 1 else 2**10)
        self.method = method_for(task.structure, task.sign, task.order, is_diagonal and not task.bounds)
        self.exists = self.method is not None
        self.closed_form = self.method in ("formula", "mixture")
        self.tolerance = 1e-9 if self.closed_form and not (task.scenarios.drawn or task.bounds) else 1e-5

    def respond(self, x: Array, multipliers: Multipliers) -> Model:
        """The best model of these scenarios at these multipliers."""
        if self.task.bounds:
            return self._bounded(x, multipliers)[0]
        return self.task.model(x, Moves.of(self._moves(x, multipliers)))

    def with_dual(self, solution: Solution) -> Solution:
        """The dual side holds at any multipliers. Those of a poor model may be poor, so better ones are then sought."""
        task = self.task
        dual = self.dual(solution.multipliers)
        wide = dual is None or open_share(task, task.margin(solution.model), dual) > 0.01
        if wide and self.exists and needs_search(task) and solution.respond != self.respond:
            multipliers = optimise(task, self.respond, 1e-4).multipliers
            other = self.dual(multipliers)
            if tightest([dual, other]) is not dual:
                return replace(solution, multipliers=multipliers, dual=other)
        return replace(solution, dual=dual)

    def dual(self, multipliers: Multipliers) -> Dual | None:
        """The best bound, or failing that an estimate."""
        task = self.task
        is_cheap = self.method == "formula" and not task.bounds
        found = [self._from_ceilings(multipliers)] if self.exists and (is_cheap or not out_of_time()) else []
        if task.bounds and task.dimension == 1 and not folds(task):
            relaxed = replace(task, bounds=tuple(b for b in task.bounds if folds(replace(task, bounds=(b,)))))
            looser = ShiftTransform(relaxed).dual(multipliers)
            found.append(looser and looser._replace(sharp=False))
        if not _has_sharp_proof(found) and not task.noisy:
            found += self._from_curvature(multipliers)
        if (lipschitz := task.lipschitz()) is not None and math.isfinite(most := task.penalty.best_move(lipschitz)[1]):
            found.append(Dual(most, sharp=_has_sharp_proof(found), evidence={"kind": "lipschitz"}))
        return tightest(found)

    def _from_ceilings(self, multipliers: Multipliers) -> Dual | None:
        """Below the payoff's slope at infinity the dual is infinite, and the best multiplier may be on that edge."""
        task = self.task
        for excess in (0.0, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2):
            cost = multipliers.cost + excess * max(float(multipliers.cost), task.multiplier)
            raised = multipliers._replace(cost=cost)
            ceilings, proven, evidence = self._ceilings(task.scenarios.x, raised)
            dual = task.dual(ceilings, raised).with_evidence(**evidence)
            if math.isfinite(dual.margin):
                # In the plane, a Lipschitz constant leaves much room between the nodes.
                coarse = self.method == "grid" and task.dimension == 2 and proven and task.structure.curvature is None
                return dual._replace(proven=proven, sharp=not coarse and (not task.bounds or folds(task)))
        return None

    def _from_curvature(self, multipliers: Multipliers) -> Iterator[Dual]:
        """At these multipliers, and at higher ones where they are too low for a proof."""
        task = self.task
        if (bend := bend_of(task)) is None:
            return
        cost = float(multipliers.cost)
        is_concave = bend <= 0 or (task.order == 2 and 0.51 * bend < cost)
        higher = [] if is_concave or task.order > 2 else [share * bend for share in (0.51, 0.55, 0.65, 1.0)]
        for tried in (cost, *higher):
            if math.isfinite(task.penalty.conjugate(tried)):
                raised = multipliers._replace(cost=tried)
                moves, ceilings = self._in_chunks(partial(under_parabola, task, bend), task.scenarios.x, raised)
                dual = task.dual(ceilings, raised).with_evidence(proof="curvature", moves=moves, curvature=bend)
                if math.isfinite(dual.margin):
                    yield dual._replace(sharp=is_concave and not task.bounds)

    def _moves(self, x: Array, multipliers: Multipliers) -> Array:
        if self.method == "factors":
            return np.hstack([line._moves(column, own) for line, column, own in self._by_factor(x, multipliers)])
        return self._in_chunks(self._best_tried, x, multipliers)[0]

    def _best_tried(self, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
        task = self.task
        tried, ceilings = self._peak(x, multipliers)
        if self.method == "grid":
            tried = task.ascend(x, task.best_of(x, tried, multipliers), multipliers, 0.02)[:, None]
        return task.best_of(x, tried, multipliers)[:, None], ceilings

    def _ceilings(self, x: Array, multipliers: Multipliers) -> tuple[Array, bool, dict[str, Any]]:
        """The ceilings, whether they are proven, and what `rrisk verify` needs besides the multipliers."""
        task = self.task
        if task.bounds and task.dimension == 1:
            _, ceilings, duals, proven = self._bounded(x, multipliers)
            bounds = [[bound.sign, bound.room, bound.coordinate, bound.power] for bound in task.bounds]
            return ceilings, proven, {"bounds": bounds, "duals": duals}
        if self.method == "factors":
            lines = [line._line_ceilings(column, own) for line, column, own in self._by_factor(x, multipliers)]
            each = np.stack([ceilings for ceilings, _ in lines], 1)
            return each.sum(1), all(proven for _, proven in lines), {"proof": "separable", "factor_ceilings": each}
        proven = self.closed_form or self._grid.covers(multipliers)
        evidence = {"mixtures": partial(_mixtures, task, x, multipliers)} if self.method == "mixture" else {}
        peak = partial(self._peak, proven=proven)
        return self._in_chunks(peak, x, multipliers, may_stop=self.method != "formula")[1], proven, evidence

    def _line_ceilings(self, x: Array, multipliers: Multipliers) -> tuple[Array, bool]:
        """A factor with no Lipschitz constant may have a proof from its curvature."""
        ceilings, proven, _ = self._ceilings(x, multipliers)
        if not proven and (bend := bend_of(self.task)) is not None:
            curved = self._in_chunks(partial(under_parabola, self.task, bend), x, multipliers)[1]
            if np.isfinite(curved).all():
                return curved, True
        return ceilings, proven

    def _bounded(self, x: Array, multipliers: Multipliers) -> tuple[Model, Array, Array, bool]:
        """Under bounds on the moments: the model, the ceilings, the bounds' multipliers, and whether it is proven."""
        proofs = []

        def oracle(x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
            if self.closed_form:
                return self._peak(x, multipliers)
            proofs.append(self._grid.covers(multipliers))
            return self._peak(x, multipliers)[0][:, -1:], self._peak(x, multipliers, proofs[-1])[1]

        return *bounded_model(self.task, x, multipliers, self._moves, oracle), all(proofs)

    def _peak(self, x: Array, multipliers: Multipliers, proven: bool = False) -> tuple[Array, Array]:
        if self.method == "grid":
            return self._grid.peak(x, multipliers, proven)
        if self.method == "mixture":
            return lowest_piece(Pieces.of(self.task, x, self.task.frame), multipliers)
        return closed_form(self.task, x, self.task.frame).peak(multipliers)

    def _in_chunks(
        self, peak: Callable[..., tuple[Array, Array]], x: Array, multipliers: Multipliers, may_stop: bool = True
    ) -> tuple[Array, Array]:
        """The first move (n, d) that `peak` offers, and its ceilings. Rows left at the time limit have neither."""
        moves, ceilings = np.zeros(x.shape), np.full(len(x), math.inf)
        for rows in chunks(len(x), numbers_per_row(self.task)):
            if may_stop and out_of_time():
                break
            tried, ceilings[rows] = peak(x[rows], multipliers)
            moves[rows] = tried[:, 0]
        return moves, ceilings

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.task, self.cells)

    @cached_property
    def _lines(self) -> list[ShiftTransform]:
        cells = 2 ** max(12, min(17, 19 - math.ceil(math.log2(self.task.dimension))))
        frames = self.task.frame.diagonal()[:, None, None]
        return [ShiftTransform(self.task.on_line(factor, frame=frame), cells) for factor, frame in enumerate(frames)]

    def _by_factor(self, x: Array, multipliers: Multipliers) -> Iterator[tuple[ShiftTransform, Array, Multipliers]]:
        for factor, line in enumerate(self._lines):
            yield line, x[:, [factor]], multipliers._replace(tilt=multipliers.tilt[[factor]])


def _has_sharp_proof(duals: list[Dual | None]) -> bool:
    return any(dual and dual.proven and dual.sharp for dual in duals)


def _mixtures(task: ShiftTask, x: Array, multipliers: Multipliers) -> Array:
    return mixtures(Pieces.of(task, x, task.frame), multipliers)
