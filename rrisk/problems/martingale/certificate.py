"""The dual side of a martingale, for every solver, and the best kernels at a given multiplier, for the exact one.

Against any hedge, no kernel of a scenario gains more than its ceiling (see `envelopes`). So no model's margin passes
the ceilings' mean plus the penalty's conjugate. The exact solver's hedges are the best ones, and a learned model's are
those that its own kernels imply. `method_for` chooses how the best kernels are found.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time
from rrisk.functions.structure import Structure
from rrisk.problems.martingale import envelopes
from rrisk.problems.martingale.envelopes import Envelope, implied_hedges
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.problems.moves.scenarios import chunks
from rrisk.problems.moves.task import Dual, Model, Multipliers, Solution, tightest
from rrisk.problems.moves.transforms import Segments, best_gain, closed_form, numbers_per_row

Method = Literal["factors", "formula", "line"]
# Some scenarios' ceilings, and the hedges from which `rrisk verify` recomputes them, if it needs any.
Bounds = tuple[Array, Array | None]


def method_for(known: Structure, order: float, kernel: str, nonnegative: bool) -> Method | None:
    """How a scenario's best kernel is found, if it can be. On several assets the formulas ignore a floor on prices."""
    if _splits(known, order) and kernel == "any":
        return "factors"
    if _has_formula(known) and not (nonnegative and known.dimension > 1):
        return "formula"
    return "line" if known.dimension == 1 else None


class MartingaleTransform:
    """The concave envelopes of one task.

    Attributes:
        exists: Whether `respond` can be called.
        closed_form: Whether it is cheap, and exact to rounding.
        tolerance: The share of the margin that a search for the multiplier should leave open.
    """

    def __init__(self, task: MartingaleTask) -> None:
        known = task.structure
        self.task = task
        self.method = method_for(known, task.order, task.kernel, task.nonnegative)
        self.exists = self.method is not None
        self.closed_form = self.method == "formula"
        is_exact = self.closed_form and not task.scenarios.drawn
        self.tolerance = 1e-4 if self.method == "factors" else 1e-9 if is_exact else 1e-5
        self._lowest: tuple[Dual, Multipliers] | None = None  # The best dual side that `respond` has met on its way.

    def respond(self, x: Array, multipliers: Multipliers) -> Model:
        """The best model of these scenarios at this multiplier."""
        if self.task.is_still:  # The formula for pieces is that of the worst case.
            return self.task.stay(x)
        if self.method == "factors":  # A pair of points on each line, all chosen by one coin.
            pairs = [_if_gaining(line, column, best.kernels) for line, column, best in self._by_factor(x, multipliers)]
            ends = np.stack([pair.moves[..., 0] for pair in pairs], 2)
            firsts = np.stack([pair.chances[:, 0] for pair in pairs], 1)
            return self.task.responder(lambda task, x, *own: Kernels.together(*own), ends, firsts)(x, multipliers)
        bounds = []

        def best_kernels(task: MartingaleTask, part: Array) -> Kernels:
            envelope = _best(task, part)
            if self.closed_form and x is task.scenarios.x:  # The ceilings then cost little more.
                bounds.append(_bounded(task, part, envelope))
            return _if_gaining(task, part, envelope.kernels)

        model = self.task.responder(best_kernels)(x, multipliers)
        dual = self._from_bounds(bounds, multipliers)
        if dual and dual.margin < (self._lowest[0].margin if self._lowest else math.inf):
            self._lowest = dual, multipliers
        return model

    def with_dual(self, solution: Solution) -> Solution:
        """The solution with the tightest dual side that its multiplier and the payoff's structure give."""
        known = self.task.structure
        is_exact = solution.respond == self.respond
        hedged, multipliers = None, solution.multipliers
        if is_exact and self._lowest:
            hedged, multipliers = self._lowest
        elif _splits(known, self.task.order):
            hedged = self._from_factors(multipliers)
        elif is_exact or _is_provable(known):
            hedged = self._from_bounds(list(self._bounds(solution, is_exact)), multipliers)
        duals = [dual for dual in (hedged, self._from_curvature()) if dual and math.isfinite(dual.margin)]
        return replace(solution, multipliers=multipliers, dual=tightest(duals))

    def _bounds(self, solution: Solution, is_exact: bool) -> Iterator[Bounds]:
        """For each chunk of scenarios in turn. A grid is dear, so it stops at the time limit."""
        task = replace(self.task, multiplier=float(solution.multipliers.cost))
        x = task.scenarios.x
        moves = solution.model.moves
        on_grid = self.method == "line"
        for rows in chunks(len(x), 8 * envelopes.GRID_CELLS if on_grid else task.usual_points * numbers_per_row(task)):
            if on_grid and out_of_time():
                return
            own = moves.pick(slice(*np.searchsorted(moves.row, [rows.start, rows.stop])))
            kernels = Kernels.of(own._replace(row=own.row - rows.start))
            yield _bounded(task, x[rows], _best(task, x[rows]) if is_exact else Envelope(kernels))

    def _from_bounds(self, bounds: list[Bounds], multipliers: Multipliers) -> Dual | None:
        """None unless they cover all scenarios, which a time limit or a share among ranks may prevent."""
        if sum(len(ceilings) for ceilings, _ in bounds) < len(self.task.scenarios.x):
            return None
        all_ceilings, all_hedges = zip(*bounds, strict=True)
        ceilings = np.concatenate(all_ceilings)
        hedges = None if all_hedges[0] is None else np.concatenate(all_hedges)
        proven = _is_provable(self.task.structure)
        dual = self.task.dual(ceilings, multipliers).with_evidence(hedges=hedges)
        return dual._replace(proven=proven, sharp=self.closed_form or not proven)

    def _from_factors(self, multipliers: Multipliers) -> Dual:
        """At the order 2 the cost is a sum over the factors too, and so is the ceiling."""
        task = self.task
        lines = list(self._by_factor(task.scenarios.x, multipliers))
        ceilings, hedges = zip(*(_bounded(*line) for line in lines), strict=True)
        each = np.stack(ceilings, 1)
        dual = task.dual(each.sum(1), multipliers)
        dual = dual.with_evidence(proof="separable", factor_ceilings=each, factor_hedges=list(hedges))
        proven = all(_is_provable(line.structure) for line, *_ in lines)
        return dual._replace(proven=proven, sharp=task.kernel == "any")

    def _from_curvature(self) -> Dual | None:
        """With a Hessian of at most M, a move of mean zero gains at most M E|u|² / 2. From the order 2, E|u|² <= W²."""
        task = self.task
        if task.structure.curvature is None or task.order < 2:
            return None
        bend = max(task.sign * end for end in task.structure.curvature)
        most = task.penalty.best_move(bend / 2, degree=2)[1]
        return Dual(most, sharp=False, evidence={"kind": "curvature", "curvature": bend})

    def _by_factor(self, x: Array, multipliers: Multipliers) -> Iterator[tuple[MartingaleTask, Array, Envelope]]:
        whole = replace(self.task, multiplier=float(multipliers.cost), kernel="any")
        for factor in range(whole.dimension):
            line = whole.on_line(factor, anchors=np.array([[1.0], [-1.0]]))
            column = x[:, [factor]]
            if line.structure.profile is not None:
                yield line, column, _best(line, column)
            elif out_of_time():
                yield line, column, envelopes.unmoved(column, math.inf)
            else:
                yield line, column, envelopes.kernels_on_lattice(line, column)


def _has_formula(known: Structure) -> bool:
    return known.profile is not None or known.pieces is not None


def _is_provable(known: Structure) -> bool:
    return _has_formula(known) or known.lipschitz is not None


def _splits(known: Structure, order: float) -> bool:
    return known.factors is not None and order == 2


def _best(task: MartingaleTask, x: Array) -> Envelope:
    if not _has_formula(task.structure):
        return envelopes.kernels_by_search(task, x)
    local = closed_form(task, x, np.eye(task.dimension))
    if isinstance(local, Segments):
        return envelopes.kernels_for_segments(task, local)
    return envelopes.kernels_for_pieces(task, local)


def _if_gaining(task: MartingaleTask, x: Array, kernels: Kernels) -> Kernels:
    return task.better(x, Kernels.stay(x), np.zeros(len(x)), kernels)[0]


def _bounded(task: MartingaleTask, x: Array, envelope: Envelope) -> Bounds:
    """With no formula and no Lipschitz constant, a search may have missed a spike: its gains are only an estimate."""
    if envelope.ceilings is not None:
        return envelope.ceilings, envelope.hedges
    if _has_formula(task.structure):
        return _by_formula(task, x, envelope)
    if (lipschitz := task.structure.lipschitz) is None:
        return task.gain(x, _if_gaining(task, x, envelope.kernels)), None
    unhedged = np.full(len(x), best_gain(np.array(lipschitz), task.multiplier, task.order))
    if task.dimension > 1:
        return unhedged, None
    hedges = implied_hedges(task, x, _if_gaining(task, x, envelope.kernels))[1].clip(-lipschitz, lipschitz)
    return np.minimum(unhedged, envelopes.grid_ceilings(task, x, hedges, lipschitz)), hedges


def _by_formula(task: MartingaleTask, x: Array, envelope: Envelope) -> Bounds:
    local = closed_form(task, x, np.eye(task.dimension))
    is_line = isinstance(local, Segments)
    if task.kernel == "coin_flip" or (task.kernel == "two_point" and not is_line):
        return _bounded(task, x, _best(task, x))
    tried = [envelope.hedges] if envelope.hedges is not None else [*implied_hedges(task, x, envelope.kernels)]
    if isinstance(local, Segments):  # Where nothing moves, the best hedge is a segment's own slope.
        tried += [np.broadcast_to(slope * local.direction, x.shape) for slope in local.slopes]
    ceilings = np.array([local.peak(Multipliers(task.multiplier, hedges))[1] for hedges in tried])
    return ceilings.min(0), np.array(tried)[ceilings.argmin(0), np.arange(len(x))]
