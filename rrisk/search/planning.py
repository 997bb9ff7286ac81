"""The search itself: try every step on a sample of the sites, and give the rest only the steps that paid."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from rrisk.search.climbing import ascend
from rrisk.search.sites import Held, Sites, norm, rows_for
from rrisk.search.steps import STEPS, WITH_PROPOSAL, Step, Work
from rrisk.search.survey import Survey, some, worth_of
from rrisk.training.ranks import split_rows

SAMPLE = 384
LIKELY_SHARE = 0.1
# What was found at one cost serves at these multiples of it.
MOVES_LAST = 1.4
PLAN_LASTS = 3.0
SURVEY_LASTS = 8.0

Item = TypeVar("Item")
Found = TypeVar("Found", bound=tuple[Tensor, ...])


class _Searched(NamedTuple):
    sites: Sites
    held: Held


@dataclass
class Search:
    """Finds the best moves of sites, and remembers enough to answer quickly at a nearby cost.

    A step is left out if it adds less than the share `negligible` of the sample's net gain. So the better the proposed
    moves are, the less is searched.
    """

    negligible: float = 1e-3
    survey: Survey | None = None
    survey_cost: float = math.nan
    plan: Sequence[Step] = ()
    _plan_cost: float = math.nan
    _last: _Searched | None = None

    def branch(self, negligible: float) -> Search:
        """A new search that starts from this one's survey."""
        return Search(negligible, self.survey, self.survey_cost)

    def surveyed(self, sites: Sites) -> Survey:
        if self.survey is None or not _within(sites.cost / self.survey_cost, SURVEY_LASTS):
            self.survey = Survey.of(sites)
            self.survey_cost = sites.cost
        return self.survey

    def held(self, sites: Sites, propose: Callable[[Tensor], Tensor] | None = None) -> Held:
        """The best moves at costs near the sites' own. `propose` maps points to first moves."""
        last = self._last if self._last is not None and self._last.sites.z is sites.z else None
        if last is not None and _is_near(sites, last.sites):
            return last.held
        self.surveyed(sites)
        steps: Sequence[Step] = STEPS if propose is None else WITH_PROPOSAL + STEPS
        if len(sites) > SAMPLE:
            if not _within(sites.cost / self._plan_cost, PLAN_LASTS):
                self.plan = self._paying(steps, sites, propose)
                self._plan_cost = sites.cost
            steps = self.plan
        self._last = None  # Its memory is free for the new moves.
        held = _in_blocks(lambda rows: self._after(steps, self._work(sites[rows], propose)), sites)
        self._last = _Searched(sites, held)
        return held

    def best(self, sites: Sites, propose: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """The best move of each site, which is none if none pays."""
        held = self.held(sites, propose)
        tolerance = self._tolerance(len(sites))

        def adjusted(rows: Tensor) -> tuple[Tensor]:
            block = sites[rows]
            moves = ascend(block, Held(held.moves[rows], held.gains[rows]).best(block)[0], tolerance)
            if block.tilt.any():
                home = ascend(block, block.ideal(torch.zeros_like(moves)), tolerance)
                moves = torch.where((block.net(home) > block.net(moves))[:, None], home, moves)
            return (torch.where(block.net(moves)[:, None] > 0, moves, 0.0),)

        return _in_blocks(adjusted, sites)[0]

    def _tolerance(self, count: int) -> float:
        """Of climbing, as a share of the typical net gain."""
        return 1e-7 if count <= SAMPLE else self.negligible / 20

    def _work(self, sites: Sites, propose: Callable[[Tensor], Tensor] | None) -> Work:
        assert self.survey is not None
        proposed = torch.zeros_like(sites.z) if propose is None else propose(sites.z)
        return Work(sites, Held.nothing(sites), proposed, self.survey, self.negligible / 20)

    @staticmethod
    def _after(steps: Sequence[Step], work: Work) -> Held:
        for step in steps:
            step(work)
        return work.held

    def _paying(self, steps: Sequence[Step], sites: Sites, propose: Callable[[Tensor], Tensor] | None) -> list[Step]:
        def nets(rows: Tensor, steps: Sequence[Step]) -> Tensor:
            """Each row's net gain at first, and after each step."""
            work = self._work(sites[rows], propose)
            found = [torch.zeros_like(work.sites.base)]
            for step in steps:
                step(work)
                found.append(work.held.best(work.sites)[1].clamp_min(0))
            return torch.stack(found, 1)

        rows, weights = stratified(sites, self.surveyed(sites), SAMPLE)
        return paying(steps, lambda tried: weights @ split_rows(partial(nets, steps=tried), rows), self.negligible)


def stratified(sites: Sites, survey: Survey, size: int) -> tuple[Tensor, Tensor]:
    """A sample of the rows, with weights. Half of it comes from the few that look most likely to move."""
    rng = np.random.default_rng(0)
    known = some(len(sites), 16 * SAMPLE, rng, sites.z)
    ranking = known[worth_of(sites[known], survey.places, survey.heights).amax(1).argsort(descending=True)]
    likely = max(int(LIKELY_SHARE * len(known)), size // 2)
    strata = [ranking[:likely], ranking[likely:]]
    chosen = [stratum[some(len(stratum), size // 2, rng, stratum)] for stratum in strata]
    weights = [sites.z.new_full(rows.shape, len(each) / len(rows)) for each, rows in zip(strata, chosen, strict=True)]
    return torch.cat(chosen), torch.cat(weights)


def paying(steps: Sequence[Item], totals_of: Callable[[Sequence[Item]], Tensor], negligible: float) -> list[Item]:
    """The steps that add more than this share. `totals_of` gives a sample's total before some steps, and after each."""
    totals = totals_of(steps)
    if not 0 < totals[-1] < math.inf:  # The sample cannot tell.
        return list(steps)
    shares = (totals.diff() / totals[-1]).tolist()
    kept = [step for step, share in zip(steps, shares, strict=True) if share > negligible]
    enough = totals[-1] * (1 - negligible - sum(share for share in shares if share <= negligible))
    for step in kept[:-1] if len(kept) > 2 else ():  # A later step may also do the work of an earlier one.
        others = [other for other in kept if other is not step]
        if totals_of(others)[-1] >= enough:
            kept = others
    return kept


def _in_blocks(function: Callable[[Tensor], Found], sites: Sites) -> Found:
    """`function` of the sites' row numbers, shared among the ranks and worked through in blocks."""

    def share(rows: Tensor) -> Found:
        blocks = [function(block) for block in rows.split(rows_for(sites.z.shape[1]))]
        joined: Any = getattr(blocks[0], "_make", tuple)
        return joined(map(torch.cat, zip(*blocks, strict=True)))

    return split_rows(share, torch.arange(len(sites), device=sites.z.device))


def _is_near(sites: Sites, earlier: Sites) -> bool:
    land = sites.land
    turned = float(norm(sites.tilt[:64] - earlier.tilt[:64]).max())
    return _within(sites.cost / earlier.cost, MOVES_LAST) and turned <= 0.1 * sites.cost * land.length ** (
        land.order - 1
    )


def _within(ratio: float, factor: float) -> bool:
    return 1 / factor <= ratio <= factor
