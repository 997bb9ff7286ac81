"""A few scenarios search widely for higher ground, and leave what they found to all the others.

Random probes, far from the data and towards its corners, find where the payoff is higher than at most scenarios. The
explorers go there, climb, draw back to the edge that stops them and slide along it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.optimise.multiplier import bisect
from rrisk.problems.moves.ascent import (
    Origins,
    ascend,
    heights,
    merit,
    norm,
    on_device,
    promising,
    rows_for,
    unit,
    where,
)
from rrisk.problems.moves.edges import Facets, LevelSets, deepened, give_back, nearest
from rrisk.problems.moves.scenarios import without_outliers
from rrisk.training.ranks import split_rows


@dataclass(frozen=True)
class ExplorationSettings:
    known: int = 2048  # The scenarios that stand for all.
    probes: int = 8192  # In a round. Rounds go on until `enough_hits` have met higher ground.
    probe_rounds: int = 24
    enough_hits: int = 128
    explorers: int = 64
    targets: int = 128


EXPLORATION = ExplorationSettings()


@dataclass(frozen=True)
class Exploration:
    """Good `moves`, and the `targets` that they reach, with their `levels` and a point well `inside` each level set.

    Two targets are `linked` if no valley lies between them. `centre` and `cost` are those of the origins.
    `has_edges` says that some move was stopped by a jump or a kink along which it could slide.
    """

    cost: float
    centre: Tensor
    moves: Tensor
    targets: Tensor
    levels: Tensor
    inside: Tensor
    linked: Tensor
    facets: Facets
    has_edges: bool

    @classmethod
    def of(cls, origins: Origins) -> Exploration:
        rng = np.random.default_rng(0)
        highest = origins.base.topk(min(8, len(origins))).indices  # A rare part of the function is found from near it.
        known = origins[torch.cat([_some(len(origins), EXPLORATION.known, rng, origins.z), highest])]
        pool, levels = _pool(known, rng)
        explorers, starts = _starts(known, pool, levels, rng)
        moves, inside = split_rows(
            lambda rows: _explored(explorers[rows], starts[rows]), torch.arange(len(starts), device=starts.device)
        )
        useful = where(explorers.gain(moves) > (moves * explorers.tilt).sum(1).clamp_max(0))
        useful = useful if len(useful) else useful.new_zeros(1)
        reached = explorers.z[useful] + moves[useful]
        kept = _distinct(reached, EXPLORATION.targets)
        has_edges = moves.shape[1] > 1 and bool(len(LevelSets.around(explorers, moves).blocked(explorers)))
        inside = inside[useful][kept]
        return cls(
            cost=origins.cost,
            centre=on_device(without_outliers(known.z.cpu().numpy()).mean(0)),
            moves=moves[useful][_distinct(moves[useful], min(24 + 2 * moves.shape[1], 128))],
            targets=reached[kept],
            levels=heights(origins.task, reached[kept]),
            inside=inside,
            linked=_linked(origins, inside),
            facets=_facets(known, torch.cat([inside, pool[_some(len(pool), 3 * EXPLORATION.targets, rng, pool)]]), rng),
            has_edges=has_edges,
        )

    def stratified(self, origins: Origins, size: int) -> tuple[Tensor, Tensor]:
        """A sample of the rows, with weights. Half of it comes from the tenth that look most likely to move."""
        rng = np.random.default_rng(0)
        known = _some(len(origins), 3 * EXPLORATION.known, rng, origins.z)
        ranking = known[_merits(origins[known], self.targets, self.levels).amax(1).argsort(descending=True)]
        likely = max(len(known) // 10, size // 2)
        strata = [ranking[:likely], ranking[likely:]]
        chosen = [stratum[_some(len(stratum), size // 2, rng, stratum)] for stratum in strata]
        weights = [
            origins.z.new_full(rows.shape, len(each) / len(rows)) for each, rows in zip(strata, chosen, strict=True)
        ]
        return torch.cat(chosen), torch.cat(weights)

    def ranked(self, origins: Origins, rank: int) -> tuple[Tensor, Tensor]:
        """The rows that have a target of this rank, with none linked to a better one, and their moves to its inside."""
        worth = _merits(origins, self.targets, self.levels)
        for _ in range(rank):
            worth = worth.masked_fill(self.linked[worth.argmax(1)], -math.inf)
        best, column = worth.max(1)
        rows = where(best > -2)
        return rows, self.inside[column[rows]] - origins.z[rows]


def _merits(origins: Origins, targets: Tensor, levels: Tensor, factor: float = 1.0) -> Tensor:
    """The `merit` (n, m) of going to each target, at the cost times `factor`. At most -2 if it is no higher."""
    centre = targets[0]  # Any point near the others will do, to keep the squares small.
    near = origins.z - centre
    far = targets - centre
    squares = (far.square().sum(1) - 2 * near @ far.T + near.square().sum(1, keepdim=True)).clamp_min(0)
    gains = levels - origins.base[:, None] - origins.tilt @ far.T + (origins.tilt * near).sum(1, keepdim=True)
    return merit(gains, factor * origins.cost * squares ** (origins.task.order / 2)).nan_to_num(-math.inf)


def _some(count: int, most: int, rng: np.random.Generator, like: Tensor) -> Tensor:
    """Up to so many different rows, at random."""
    return torch.as_tensor(rng.choice(count, min(count, most), replace=False), device=like.device)


def _pool(known: Origins, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The origins and the probes that are higher than most, with their heights. Few hits call for more probes."""
    task = known.task
    points = without_outliers(known.z.cpu().numpy())
    usual = known.base.median()
    usual = usual if (known.base > usual).any() or known.base.min() == usual else known.base.min()
    higher = where(known.base > usual)
    pools = [known.z[higher]]
    levels = [known.base[higher]]
    size = min(EXPLORATION.probes, 2 * rows_for(points.shape[1]))
    for _ in range(EXPLORATION.probe_rounds):
        tried = known.z.new_tensor(_probes(points, size, max(task.length, task.spread), rng))
        found = split_rows(partial(heights, task), tried)
        hits = where(found > usual)
        pools.append(tried[hits])
        levels.append(found[hits])
        if sum(map(len, pools[1:])) >= EXPLORATION.enough_hits:
            break
    return torch.cat([*pools, tried[:1]]), torch.cat([*levels, found[:1]])


def _starts(known: Origins, pool: Tensor, levels: Tensor, rng: np.random.Generator) -> tuple[Origins, Tensor]:
    """The explorers, each several times over, with a different first move each time."""
    z = known.z
    task = known.task
    # Half are the origins that look best placed, since in the end only a few may move.
    sampled = _some(len(pool), 512, rng, z)
    placed = (
        _merits(known, pool[sampled], levels[sampled]).amax(1).topk(min(EXPLORATION.explorers // 2, len(z))).indices
    )
    last = torch.arange(max(len(z) - 8, 0), len(z), device=z.device)
    explorers = known[torch.cat([_some(len(z), EXPLORATION.explorers // 2, rng, z), placed, last]).unique()]
    top = levels.topk(min(8, len(pool))).indices
    goals = [pool[_merits(explorers, pool, levels, factor).argmax(1)] for factor in (1.0, 0.05)]
    goals.append(pool[top][_merits(explorers, pool[top], levels[top]).argmax(1)])
    goals.append(pool[torch.as_tensor(rng.integers(len(pool), size=len(explorers)), device=z.device)])
    starts = [goal - explorers.z for goal in goals] + [torch.zeros_like(explorers.z)]
    dimension = z.shape[1]
    rays = unit(z.new_tensor(np.r_[np.eye(dimension)[:64], np.ones((1, dimension)), rng.normal(size=(6, dimension))]))
    rays = torch.cat([rays, -rays]).expand(len(explorers), -1, -1)
    starts += [promising(explorers, length * task.length * rays) for length in (0.25, 1.0, 3.0, 10.0, 100.0)]
    rows = torch.arange(len(explorers), device=z.device).repeat(len(starts))
    return explorers[rows], torch.cat(starts)


def _explored(origins: Origins, moves: Tensor) -> tuple[Tensor, Tensor]:
    """The local best from each first move, and a point well inside its level set."""
    moves = ascend(origins, moves, 1e-4)
    inside = origins.z + moves
    sets = LevelSets.around(origins, moves)
    rows = sets.blocked(origins)
    sets = sets[rows]
    edge = bisect(sets.contain, sets.anchor, sets.goal, 22)[0]
    edge = nearest(sets, edge, torch.full_like(sets.level, math.inf), most_cuts=4)
    inside[rows] = deepened(sets, edge, edge - sets.goal)
    moves[rows] = give_back(sets, edge) - origins.z[rows]
    return moves, inside


def _facets(known: Origins, points: Tensor, rng: np.random.Generator) -> Facets:
    """Those between the points and lower origins."""
    pairs = [torch.as_tensor(rng.integers(len(each), size=512), device=points.device) for each in (known, points)]
    origins = known[pairs[0]]
    sets = LevelSets.around(origins, points[pairs[1]] - origins.z)
    return Facets.of(sets[sets.blocked(origins)], rng)


def _linked(origins: Origins, points: Tensor) -> Tensor:
    levels = heights(origins.task, points)
    first, second = torch.triu_indices(len(points), len(points), device=points.device)
    between = split_rows(partial(heights, origins.task), (points[first] + points[second]) / 2)
    lower = torch.minimum(levels[first], levels[second])
    # Level sets at different heights are worth a visit each, even where one borders on the other.
    level = (between - lower).abs() <= 1e-9 * lower.abs()
    linked = torch.eye(len(points), dtype=torch.bool, device=points.device)
    linked[first, second] = (between >= lower) & (~level | (levels[first] == levels[second]))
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


def _probes(points: Array, size: int, scale: float, rng: np.random.Generator) -> Array:
    """Copies of the data (n, d), shrunk or widened about their centre, and carried off by up to 30 times `scale`.

    In many dimensions a small set is met only by shrunk copies, and an orthant only towards a corner.
    """
    dimension = points.shape[1]
    centre = points.mean(0)
    deviations = points - centre
    spreads = np.where(deviations.any(0), deviations.std(0), scale)

    def rows() -> Array:
        return deviations[rng.integers(len(points), size=size)]

    normal = rng.standard_normal((size, dimension))
    signs = np.sign(normal)
    few = rng.random((size, dimension)) < dimension ** -rng.random((size, 1))
    others = rows()
    kinds = [normal, signs * spreads, signs[:, :1] * spreads, signs * few, signs[:, :1] * few * spreads, others]
    kinds.append(np.sign(others) * spreads)
    directions = np.choose(rng.integers(len(kinds), size=(size, 1)), kinds)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
    # Half of the lengths are those at which a set can matter to a good share of the data.
    near = np.linalg.norm(spreads) * rng.uniform(0, 2.5, (size, 1))
    lengths = np.where(rng.random((size, 1)) < 0.5, near, scale * 10 ** rng.uniform(-1, 1.5, (size, 1)))
    return centre + rng.choice([0, 0, 0.3, 0.6, 1, 1, 2, 4], (size, 1)) * rows() + lengths * directions
