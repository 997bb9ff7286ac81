"""Polish many scenarios: try every step on a sample of them, and give the rest only the steps that paid."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.problems.martingale import certificate
from rrisk.problems.martingale.refine import Polish, Step
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.search.planning import PLAN_LASTS, SAMPLE, Search, paying, stratified
from rrisk.search.sites import Sites, norm, picked, rows_for, unit, where
from rrisk.training.ranks import split_rows
from rrisk.wasserstein.searching import SitesOf, on_device
from rrisk.wasserstein.task import Model, Multipliers, length

MOST_AXES = 64
FLAT_SHARE = 0.9


class Polisher:
    """A `Responder` that improves the kernels that `propose` gives for scenarios.

    `lead` maps scenarios to moves that may end on higher ground, from which the `search` starts. If `bounded`,
    a model has the ceilings that its hedges prove.
    """

    def __init__(
        self,
        task: MartingaleTask,
        search: Search,
        propose: Callable[[Array], Kernels] | None = None,
        lead: Callable[[Tensor], Tensor] | None = None,
        bounded: bool = True,
    ) -> None:
        self.task = task
        self.search = search
        self.propose = propose or task.coin_flips
        self.lead = lead
        self.bounded = bounded
        self.plan: Sequence[Step] = ()
        self._plan_cost = math.nan
        self._sites_of = SitesOf(task)
        self._hedged: Sites | None = None

    def __call__(self, x: Array, multipliers: Multipliers) -> Model:
        def bounded(task: MartingaleTask, x: Array, *leads: Array) -> tuple[Kernels, Array | None]:
            kernels = self._after(steps, task, x, *leads)
            return kernels, certificate.ceiling(task, x, kernels) if self.bounded else None

        steps, leads = self._prepared(x, multipliers)
        return self.task.responder(bounded, *leads)(x, multipliers)

    def _prepared(self, x: Array, multipliers: Multipliers) -> tuple[Sequence[Step], tuple[Array, ...]]:
        """The steps for these scenarios, and the ends of their jumps if those are among the steps."""
        if self.task.dimension == 1:
            return [Polish.along_line], ()
        sites = self._sites(x, multipliers)
        steps: Sequence[Step] = self._steps(sites)
        if len(x) > SAMPLE:
            if not 1 / PLAN_LASTS <= sites.cost / self._plan_cost <= PLAN_LASTS:
                self.plan = self._paying(steps, x, sites)
                self._plan_cost = sites.cost
            steps = self.plan
        return steps, self._jumps(self.search, sites) if Polish.by_jumps in steps else ()

    def _sites(self, x: Array, multipliers: Multipliers) -> Sites:
        """A split pays just where a move beats the payoff's own tangent, so that is the tilt."""
        sites = self._sites_of(x, multipliers)
        if self._hedged is None or self._hedged.z is not sites.z:

            def slopes(z: Tensor) -> Tensor:
                return torch.cat([sites.land.heights_and_slopes(each)[1] for each in z.split(rows_for(z.shape[1]))])

            self._hedged = replace(sites, tilt=split_rows(slopes, sites.z))
        return replace(self._hedged, cost=sites.cost)

    def _steps(self, sites: Sites) -> list[Step]:
        """The search for jumps is dear, so it comes last unless there is little else to go by."""
        local: list[Step] = [Polish.from_afar, Polish.along_line, Polish.by_tangents]
        wide: list[Step] = [Polish.by_jumps]
        is_flat = float((norm(sites.tilt) == 0).double().mean()) > FLAT_SHARE
        has_axes = self.task.kernel == "any" and self.task.dimension <= MOST_AXES
        axes: list[Step] = [Polish.by_axes] * has_axes
        last: list[Step] = [Polish.behind_jumps, Polish.climb]
        return wide + local + axes + last if is_flat else local + axes + wide + last

    def _paying(self, steps: Sequence[Step], x: Array, sites: Sites) -> list[Step]:
        task = replace(self.task, multiplier=sites.cost)
        rows, weights = stratified(sites, self.search.surveyed(sites), SAMPLE if task.dimension <= 16 else SAMPLE // 3)
        jumps = self._jumps(self.search.branch(self.search.negligible), sites[rows])
        few = x[rows.cpu().numpy()]
        start = self.propose(few)

        def totals_of(tried: Sequence[Step]) -> Tensor:
            polish = Polish(task, few, start, *jumps)
            gains = [polish.gain]
            for step in tried:
                step(polish)
                gains.append(polish.gain)
            return weights @ on_device(np.stack(gains, 1))

        return paying(steps, totals_of, self.search.negligible)

    def _jumps(self, search: Search, sites: Sites) -> tuple[Array, Array]:
        """The move to higher ground that each site has found, and how far back the other point of its kernel lies."""
        forth = search.held(sites, self.lead).boldest
        back = torch.zeros_like(sites.base)
        rows = where(norm(forth) > 0)
        if self.task.kernel == "coin_flip":
            back = norm(forth)
        elif len(rows):
            back[rows] = split_rows(lambda share: _best_back(sites[share], forth[share]), rows)
        return forth.cpu().numpy(), back.cpu().numpy()

    def _after(self, steps: Sequence[Step], task: MartingaleTask, x: Array, *jumps: Array) -> Kernels:
        polish = Polish(task, x, self.propose(x), *jumps)
        for step in steps:
            step(polish)
        moves, chances = polish.held.trimmed()
        # Below a quadratic payoff's own multiplier the moves run away, too far for the search to weigh them.
        excess = (length(moves).max(1) / task.longest).clip(1)
        return Kernels(moves / excess[:, None, None], chances)


def _best_back(sites: Sites, forth: Tensor) -> Tensor:
    """With one end of a two-point kernel fixed, the distance of the other, by a scan that zooms in."""
    ahead = norm(forth)[:, None]
    won = sites.net(forth)[:, None]
    rise = won + sites.cost * ahead**sites.land.order
    back = (rise.clamp_min(0) / sites.cost) ** (1 / sites.land.order) / 3
    for factor in (3.0, 1.45, 1.13):
        tried = back * forth.new_tensor([1 / factor, 1.0, factor])
        lost = sites.net(-tried[..., None] * unit(forth)[:, None])
        back = picked(tried, ((tried * won + ahead * lost) / (ahead + tried)).nan_to_num(-math.inf).argmax(1))[:, None]
    return back[:, 0]
