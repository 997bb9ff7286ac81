"""The flat parts of a function's cliffs. Once a few sites have measured one, every site can step across it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rrisk.search.boundaries import Terraces, bisect, normals, shortest
from rrisk.search.climbing import merit
from rrisk.search.sites import Landscape, Sites, norm, unit, where

MOST_FACETS = 256
MOST_ROUNDS = 16
MEASURED_PER_ROUND = 48
RADIUS = 0.01  # of the spread: a facet is measured over this distance
CLEARANCE = 1e-4  # of the spread: a step ends this far beyond a facet


@dataclass(frozen=True)
class Facets:
    """Half-spaces `normals` · z >= `offsets`. Each of the `cells` (m, k) marks some that meet at one of `heights`."""

    normals: Tensor
    offsets: Tensor
    cells: Tensor
    heights: Tensor
    clearance: float

    @classmethod
    def of(cls, terraces: Terraces, rng: np.random.Generator) -> Facets:
        """Aim from each goal across the known facets of its terrace. A miss lies behind one that is not yet known."""
        anchor = terraces.anchor
        land = terraces.land
        empty = anchor.new_zeros(0)
        known = cls(anchor[:0], empty, empty, empty, CLEARANCE * land.spread)
        for _ in range(MOST_ROUNDS):
            aims = terraces.goal + known.step(terraces.goal, known.needs(anchor) < known.clearance)
            missed = where(~terraces.contain(aims))
            rows = missed[torch.as_tensor(rng.permutation(len(missed))[:MEASURED_PER_ROUND], device=missed.device)]
            if not len(rows):
                break
            more = known._with(*_measured(terraces[rows], aims[rows], rng))
            if len(more) == len(known):
                break
            known = more
        return known._with_cells(land, anchor) if len(known) else known

    def __len__(self) -> int:
        return len(self.offsets)

    def needs(self, points: Tensor) -> Tensor:
        """How far each point must go to clear each facet."""
        return self.offsets + self.clearance - points @ self.normals.T

    def step(self, points: Tensor, used: Tensor) -> Tensor:
        """The shortest step across the facets that each point has `used`."""
        if not len(self):
            return torch.zeros_like(points)
        return shortest(self.normals, self.needs(points), self.clearance / 4, used)

    def into_cells(self, sites: Sites, most: int = 2) -> list[Tensor]:
        """Moves into the cells that look best."""
        home = sites.ideal(torch.zeros_like(sites.z))
        squares = self.needs(sites.z + home).relu().square() @ self.cells.T.to(home.dtype)
        worth = merit(self.heights - sites.base[:, None], sites.cost * squares ** (sites.land.order / 2))
        chosen = worth.topk(min(most, len(self.cells)), 1).indices
        return [home + self.step(sites.z + home, self.cells[column]) for column in chosen.T]

    def cheapest_first(self, sites: Sites) -> Tensor:
        """Cross the nearest facets one after another, and stop where that paid best. It meets any k of d limits."""
        moves = sites.ideal(torch.zeros_like(sites.z))
        needs = self.needs(sites.z + moves)
        order = torch.where(needs > self.clearance, needs, math.inf).argsort(1)
        best = moves
        best_worth = torch.full_like(sites.base, -math.inf)
        for facet in order.T[: int((needs > self.clearance).sum(1).max())]:
            normal = self.normals[facet]
            need = self.offsets[facet] + self.clearance - (normal * (sites.z + moves)).sum(1)
            moves = moves + need.relu()[:, None] * normal
            worth = merit(sites.gain(moves), sites.price(moves))
            best = torch.where((worth > best_worth)[:, None], moves, best)
            best_worth = torch.maximum(worth, best_worth)
        return best

    def _with(self, found: Tensor, points: Tensor) -> Facets:
        """These facets and the new ones among those with the normals `found` through `points`."""
        every = torch.cat([self.normals, found])
        offsets = torch.cat([self.offsets, (found * points).sum(1)])
        alike = (found @ every.T > 1 - 1e-5) & ((points @ every.T - offsets).abs() < 10 * self.clearance)
        new = where(~alike.tril(len(self) - 1).any(1))[: MOST_FACETS - len(self)]
        kept = torch.cat([torch.arange(len(self), device=new.device), len(self) + new])
        return Facets(every[kept], offsets[kept], self.cells, self.heights, self.clearance)

    def _with_cells(self, land: Landscape, points: Tensor) -> Facets:
        """Each point falls back across every facet that it can do without. Those left over make up its cell."""
        heights, slopes = land.heights_and_slopes(points)
        for normal, offset in zip(self.normals, self.offsets, strict=True):
            step = -(points @ normal - offset + self.clearance).relu()[:, None] * normal
            there = land.heights(points + step)
            slack = 0.05 * norm(step) * norm(slopes) + 1e-9 * heights.abs()
            harmless = there >= heights + (step * slopes).sum(1) - slack
            points = torch.where(harmless[:, None], points + step, points)
            heights = torch.where(harmless, there, heights)
        cells = self.needs(points) < self.clearance
        # A point that needs no facet stands on a curved part.
        rows = np.unique(cells.cpu().numpy(), axis=0, return_index=True)[1]
        first = torch.as_tensor(rows, device=points.device)
        first = first[cells[first].any(1)]
        return Facets(self.normals, self.offsets, cells[first], heights[first], self.clearance)


def _measured(terraces: Terraces, outside: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The normals and the points of the edges between the anchors and points `outside`, where these are flat."""
    radius = RADIUS * terraces.land.spread
    points = bisect(terraces.contain, terraces.anchor, outside, 40)[0]
    found = normals(terraces, points, unit(terraces.anchor - outside), torch.full_like(points[:, 0], radius), 24)
    along = points.new_tensor(rng.standard_normal((len(points), 4, points.shape[1])))
    along = along - (along * found[:, None]).sum(-1, keepdim=True) * found[:, None]
    around = points[:, None] + 2 * radius * unit(along) * (points.shape[1] > 1)
    lift = 2e-4 * radius * found[:, None]
    flat = where((terraces.contain(around + lift) & ~terraces.contain(around - lift)).all(1))
    points = points[flat]
    found = found[flat]
    lift = lift[flat, 0]
    # A terrace on a smooth slope ends where the slope has changed, which is no cliff.
    above, slopes = terraces.land.heights_and_slopes(points + lift)
    sharp = where(above - terraces.land.heights(points - lift) > 100 * norm(slopes) * norm(lift))
    return found[sharp], points[sharp]
