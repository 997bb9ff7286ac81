"""The ways to improve the moves that sites hold, cheapest first. Each treats every site by itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from rrisk.search.boundaries import MOST_CUTS, Terraces, bisect, give_back, nearest, reach_of
from rrisk.search.climbing import along_axes, ascend, promising
from rrisk.search.sites import COST_FACTORS, Held, Sites, norm, unit, where
from rrisk.search.survey import Survey

STRETCHES = (1.0, 1.05, 1.2, 1.6)  # of a proposed move, which may stop just short of a cliff
OUTWARD_LENGTHS = (-4.0, -2.0, -1.0, -0.5, 0.5, 1.0, 2.0, 4.0)  # times the spread


@dataclass(frozen=True)
class Work:
    """Some sites, the moves that they hold, and those that a network has `proposed`. The steps change `held`."""

    sites: Sites
    held: Held
    proposed: Tensor
    survey: Survey
    tolerance: float

    def as_proposed(self) -> None:
        self.held.offer(self.sites, self.proposed)

    def from_proposal(self) -> None:
        stretched = self.proposed[:, None] * self.proposed.new_tensor(STRETCHES)[:, None]
        self._refine(promising(self.sites, stretched))

    def from_home(self) -> None:
        self._refine(self.sites.ideal(torch.zeros_like(self.proposed)))

    def into_cells(self) -> None:
        if len(self.survey.facets.cells):
            for moves in self.survey.facets.into_cells(self.sites):
                self.held.offer(self.sites, ascend(self.sites, moves, self.tolerance))

    def across_facets(self) -> None:
        if len(self.survey.facets) > 1:
            moves = self.survey.facets.cheapest_first(self.sites)
            self.held.offer(self.sites, ascend(self.sites, moves, self.tolerance))

    def to_place(self, rank: int, cuts: int) -> None:
        if self.survey.has_edges or not cuts:
            rows, moves = self.survey.ranked(self.sites, rank)
            self._refine(moves, rows, cuts)

    def outward(self) -> None:
        lengths = self.sites.land.spread * self.proposed.new_tensor(OUTWARD_LENGTHS)
        self._refine(promising(self.sites, unit(self.sites.z - self.survey.centre)[:, None] * lengths[:, None]))

    def like_others(self) -> None:
        self._refine(promising(self.sites, self.survey.moves.expand(len(self.sites), -1, -1)))

    def along_edge(self) -> None:
        if self.survey.has_edges:
            rows = where(norm(self.held.boldest) > 0)
            self._refine(self.held.boldest[rows], rows, MOST_CUTS)

    def giving_back(self) -> None:
        terraces = Terraces.around(self.sites, self.held.boldest)
        rows = terraces.blocked(self.sites)
        self.held.offer(self.sites, give_back(terraces[rows], terraces.anchor[rows]) - self.sites.z[rows], rows)

    def by_axes(self) -> None:
        moves = self.survey.moves
        tried = moves.sort(0).values[[len(moves) // 8, -1 - len(moves) // 8]]
        start = self.held.best(self.sites)[0]
        found = along_axes(self.sites, start, torch.cat([tried, torch.zeros_like(tried[:1])]))
        rows = where(norm(found - start) > 0)
        self._refine(found[rows], rows)

    def _refine(self, moves: Tensor, rows: Tensor | None = None, cuts: int = 0) -> None:
        """Climb from the moves of these rows, draw them back to the edge that stops them, and slide along that."""
        held = self.held
        rows = torch.arange(len(moves), device=moves.device) if rows is None else rows
        if not len(rows):
            return
        sites = self.sites[rows]
        moves = ascend(sites, moves, self.tolerance)
        held.offer(self.sites, moves, rows)
        terraces = Terraces.around(sites, moves)
        blocked = terraces.blocked(sites)
        rows = rows[blocked]
        sites = sites[blocked]
        terraces = terraces[blocked]
        if not len(rows):
            return
        edge, beyond = bisect(terraces.contain, terraces.anchor, terraces.goal, 22 if self.tolerance < 1e-4 else 14)
        if cuts:
            net = held.gains[rows, 0] - sites.price(held.boldest[rows], COST_FACTORS[0])
            edge = nearest(terraces, edge, 1.01 * reach_of(sites, terraces, net), cuts)
            beyond = torch.lerp(edge, terraces.goal, 1e-4)
        held.offer(self.sites, edge - sites.z, rows)
        # Past a kink the ground slopes, and the best move may be further down.
        held.offer(self.sites, ascend(sites, beyond - sites.z, self.tolerance), rows)


Step = Callable[[Work], None]

WITH_PROPOSAL: tuple[Step, ...] = (Work.as_proposed, Work.from_proposal)
STEPS: tuple[Step, ...] = (
    Work.into_cells,
    Work.from_home,
    Work.across_facets,
    *(partial(Work.to_place, rank=rank, cuts=0) for rank in range(4)),
    Work.outward,
    Work.like_others,
    Work.along_edge,
    *(partial(Work.to_place, rank=rank, cuts=MOST_CUTS) for rank in range(3)),
    Work.giving_back,
    Work.by_axes,
)
