"""A few sites search widely, and leave what they found to all the others."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rrisk.search.boundaries import Terraces, bisect, deepened, give_back, nearest
from rrisk.search.climbing import ascend, merit, promising
from rrisk.search.facets import Facets
from rrisk.search.pool import probes
from rrisk.search.sites import Sites, norm, rows_for, unit, where
from rrisk.training.ranks import split_rows

KNOWN_ROWS = 2048
PROBES = 8192
MOST_PROBE_ROUNDS = 24
ENOUGH_HITS = 128
EXPLORERS = 64
EXPLORED_LENGTHS = (0.25, 1.0, 3.0, 10.0, 100.0)  # times the typical move
FACET_PAIRS = 512
PLACES = 128


@dataclass(frozen=True)
class Survey:
    """Good `moves`, and the `places` that they reach, with their `heights` and a point well `inside` each terrace.

    Two places are `linked` if no valley lies between them. `centre` is that of the sites. `has_edges` says that
    some move was stopped by a cliff or a kink along which it could slide.
    """

    centre: Tensor
    moves: Tensor
    places: Tensor
    heights: Tensor
    inside: Tensor
    linked: Tensor
    facets: Facets
    has_edges: bool

    @classmethod
    def of(cls, sites: Sites) -> Survey:
        rng = np.random.default_rng(0)
        highest = sites.base.topk(min(8, len(sites))).indices  # A rare part of the function is found from near it.
        known = sites[torch.cat([some(len(sites), KNOWN_ROWS, rng, sites.z), highest])]
        pool, heights = _pool(known, rng)
        explorers, starts = _starts(known, pool, heights, rng)
        moves, inside = split_rows(
            lambda rows: _explored(explorers[rows], starts[rows]), torch.arange(len(starts), device=starts.device)
        )
        useful = where(explorers.gain(moves) > (moves * explorers.tilt).sum(1).clamp_max(0))
        useful = useful if len(useful) else useful.new_zeros(1)
        reached = explorers.z[useful] + moves[useful]
        kept = _distinct(reached, PLACES)
        has_edges = moves.shape[1] > 1 and bool(len(Terraces.around(explorers, moves).blocked(explorers)))
        inside = inside[useful][kept]
        return cls(
            centre=known.z.mean(0),
            moves=moves[useful][_distinct(moves[useful], min(24 + 2 * moves.shape[1], 128))],
            places=reached[kept],
            heights=sites.land.heights(reached[kept]),
            inside=inside,
            linked=_linked(sites, inside),
            facets=_facets(known, torch.cat([inside, pool[some(len(pool), 3 * PLACES, rng, pool)]]), rng),
            has_edges=has_edges,
        )

    def ranked(self, sites: Sites, rank: int) -> tuple[Tensor, Tensor]:
        """The rows that have a place of this rank, with none linked to a better one, and their moves to its inside."""
        worth = worth_of(sites, self.places, self.heights)
        for _ in range(rank):
            worth = worth.masked_fill(self.linked[worth.argmax(1)], -math.inf)
        best, column = worth.max(1)
        rows = where(best > -2)
        return rows, self.inside[column[rows]] - sites.z[rows]


def worth_of(sites: Sites, places: Tensor, heights: Tensor, factor: float = 1.0) -> Tensor:
    """The `merit` (n, m) of going to each place, at the cost times `factor`. At most -2 if it is no higher."""
    centre = sites.z.mean(0)
    near = sites.z - centre
    far = places - centre
    squares = (far.square().sum(1) - 2 * near @ far.T + near.square().sum(1, keepdim=True)).clamp_min(0)
    gains = heights - sites.base[:, None] - sites.tilt @ far.T + (sites.tilt * near).sum(1, keepdim=True)
    return merit(gains, factor * sites.cost * squares ** (sites.land.order / 2)).nan_to_num(-math.inf)


def some(count: int, most: int, rng: np.random.Generator, like: Tensor) -> Tensor:
    """Up to so many different rows, at random."""
    return torch.as_tensor(rng.choice(count, min(count, most), replace=False), device=like.device)


def _pool(known: Sites, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The sites and the probes that are higher than most sites, with their heights. Few hits call for more probes."""
    land = known.land
    points = known.z.cpu().numpy()
    usual = known.base.median()
    usual = usual if (known.base > usual).any() or known.base.min() == usual else known.base.min()
    higher = where(known.base > usual)
    pools = [known.z[higher]]
    heights = [known.base[higher]]
    size = min(PROBES, 2 * rows_for(points.shape[1]))
    for _ in range(MOST_PROBE_ROUNDS):
        tried = known.z.new_tensor(probes(points, size, max(land.length, land.spread), rng))
        found = split_rows(land.heights, tried)
        hits = where(found > usual)
        pools.append(tried[hits])
        heights.append(found[hits])
        if sum(map(len, pools[1:])) >= ENOUGH_HITS:
            break
    return torch.cat([*pools, tried[:1]]), torch.cat([*heights, found[:1]])


def _starts(known: Sites, pool: Tensor, heights: Tensor, rng: np.random.Generator) -> tuple[Sites, Tensor]:
    """The explorers, each several times over, with a different first move each time."""
    z = known.z
    land = known.land
    # Half are the sites that look best placed, since in the end only a few may move.
    sampled = some(len(pool), 512, rng, z)
    placed = worth_of(known, pool[sampled], heights[sampled]).amax(1).topk(min(EXPLORERS // 2, len(z))).indices
    last = torch.arange(max(len(z) - 8, 0), len(z), device=z.device)
    explorers = known[torch.cat([some(len(z), EXPLORERS // 2, rng, z), placed, last]).unique()]
    top = heights.topk(min(8, len(pool))).indices
    goals = [pool[worth_of(explorers, pool, heights, factor).argmax(1)] for factor in (1.0, 0.05)]
    goals.append(pool[top][worth_of(explorers, pool[top], heights[top]).argmax(1)])
    goals.append(pool[torch.as_tensor(rng.integers(len(pool), size=len(explorers)), device=z.device)])
    starts = [goal - explorers.z for goal in goals] + [torch.zeros_like(explorers.z)]
    dimension = z.shape[1]
    rays = unit(z.new_tensor(np.r_[np.eye(dimension)[:64], np.ones((1, dimension)), rng.normal(size=(6, dimension))]))
    rays = torch.cat([rays, -rays]).expand(len(explorers), -1, -1)
    starts += [promising(explorers, length * land.length * rays) for length in EXPLORED_LENGTHS]
    rows = torch.arange(len(explorers), device=z.device).repeat(len(starts))
    return explorers[rows], torch.cat(starts)


def _explored(sites: Sites, moves: Tensor) -> tuple[Tensor, Tensor]:
    """The local best from each first move, and a point well inside its terrace."""
    moves = ascend(sites, moves, 1e-4)
    inside = sites.z + moves
    terraces = Terraces.around(sites, moves)
    rows = terraces.blocked(sites)
    terraces = terraces[rows]
    edge = bisect(terraces.contain, terraces.anchor, terraces.goal, 22)[0]
    edge = nearest(terraces, edge, torch.full_like(terraces.level, math.inf), most_cuts=4)
    inside[rows] = deepened(terraces, edge, edge - terraces.goal)
    moves[rows] = give_back(terraces, edge) - sites.z[rows]
    return moves, inside


def _facets(known: Sites, points: Tensor, rng: np.random.Generator) -> Facets:
    """Those between the points and lower sites."""
    pairs = [
        torch.as_tensor(rng.integers(len(each), size=FACET_PAIRS), device=points.device) for each in (known, points)
    ]
    sites = known[pairs[0]]
    terraces = Terraces.around(sites, points[pairs[1]] - sites.z)
    return Facets.of(terraces[terraces.blocked(sites)], rng)


def _linked(sites: Sites, points: Tensor) -> Tensor:
    heights = sites.land.heights(points)
    first, second = torch.triu_indices(len(points), len(points), device=points.device)
    between = split_rows(sites.land.heights, (points[first] + points[second]) / 2)
    lower = torch.minimum(heights[first], heights[second])
    # Terraces at different heights are worth a visit each, even where one borders on the other.
    level = (between - lower).abs() <= 1e-9 * lower.abs()
    linked = torch.eye(len(points), dtype=torch.bool, device=points.device)
    linked[first, second] = (between >= lower) & (~level | (heights[first] == heights[second]))
    return linked | linked.T


def _distinct(points: Tensor, most: int) -> Tensor:
    """The rows of up to so many of the points, each as far as can be from the earlier ones."""
    chosen = [0]
    distances = torch.full_like(points[:, 0], math.inf)
    while len(chosen) < most:
        distances = torch.minimum(distances, norm(points - points[chosen[-1]]))
        farthest, row = distances.max(0)
        if not farthest > 0:
            break
        chosen.append(int(row))
    return torch.as_tensor(chosen, device=points.device)
