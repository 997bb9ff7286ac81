"""Slide a move along the jump or kink that stops it, knowing only which points lie on the high side.

Around a move's end, the payoff's level set is taken as the region to stay in, and the best move is the projection on
it. The edge's normals come from bisection, as in decision-based attacks on classifiers (Chen, Jordan and Wainwright,
2020), and feed Veinott's (1967) supporting hyperplane method. A flat part of an edge is a facet: once a few scenarios
have measured it, every scenario can step across it. That finds which k of d limits to breach, which sliding does not.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rrisk.optimise.multiplier import bisect
from rrisk.problems.moves.ascent import Origins, heights, heights_and_slopes, merit, norm, picked, rows_for, unit, where
from rrisk.problems.moves.task import Task


@dataclass(frozen=True)
class EdgeSettings:
    bending: float = 0.05  # The share by which the slope may change within a level set.
    close_enough: float = 2e-3  # Of the distance: a projection stops there.
    most_facets: int = 256
    facet_rounds: int = 16
    facets_per_round: int = 48
    facet_radius: float = 0.01  # Of the spread: a facet is measured over this distance.
    clearance: float = 1e-4  # Of the spread: a step ends this far beyond a facet.


EDGES = EdgeSettings()


@dataclass(frozen=True)
class LevelSets:
    """For each row, the points that are no lower than the tangent plane at `anchor` says, give or take some bending.

    On its level set, a origin does best at the point nearest to `goal`. All of these are points, and not moves.
    """

    task: Task
    anchor: Tensor
    level: Tensor
    slopes: Tensor | None  # None if all are flat.
    goal: Tensor

    @classmethod
    def around(cls, origins: Origins, moves: Tensor) -> LevelSets:
        anchor = origins.z + moves
        top, slopes = heights_and_slopes(origins.task, anchor)
        level = top - 1e-7 * (top - origins.base).abs() - 1e-14 * top.abs()
        return cls(origins.task, anchor, level, slopes if slopes.any() else None, origins.z + origins.ideal(slopes))

    def __getitem__(self, rows: Tensor | slice) -> LevelSets:
        slopes = None if self.slopes is None else self.slopes[rows]
        return LevelSets(self.task, self.anchor[rows], self.level[rows], slopes, self.goal[rows])

    def contain(self, points: Tensor) -> Tensor:
        """For points (n, d) or (n, k, d)."""
        grouped = points[:, None] if points.ndim == 2 else points
        level = self.level[:, None]
        if self.slopes is not None:
            steps = grouped - self.anchor[:, None]
            level = (
                level
                + (steps * self.slopes[:, None]).sum(-1)
                - EDGES.bending * norm(steps) * norm(self.slopes)[:, None]
            )
        return (heights(self.task, grouped) >= level).reshape(points.shape[:-1])

    def reach(self, origins: Origins, net: Tensor, cost: float) -> Tensor:
        """About the longest distance from the goal at which a level set still beats `net`, at this cost."""
        rise = self.level - origins.base
        if self.slopes is not None:
            rise = rise + (self.slopes * (self.goal - self.anchor)).sum(1)
        room = (rise - origins.price(self.goal - origins.z) - net).clamp_min(0)
        return (room / cost) ** (1 / self.task.order)

    def blocked(self, origins: Origins) -> Tensor:
        """The rows that an edge keeps from their goal, which a smooth maximum is not."""
        far = norm(self.anchor - self.goal) > 0.02 * norm(self.anchor - origins.z)
        return where(far & self.level.isfinite() & ~self.contain(self.goal))


def normals(sets: LevelSets, points: Tensor, inward: Tensor, radii: Tensor, bits: int) -> Tensor:
    """The inward unit normals at points of the edge, given any `inward` unit vectors.

    A small circle in the plane of an axis and that vector meets the edge at an angle, whose tangent is in proportion to
    the normal's coordinate.
    """
    dimension = points.shape[1]
    found = []
    step = rows_for(dimension**2)
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        block = sets[rows]
        radius = radii[rows, None]
        angles = torch.zeros_like(points[rows])
        for bit in range(bits):
            probes = torch.addcmul(points[rows, None], (radius * angles.sin())[..., None], inward[rows, None])
            probes.diagonal(dim1=1, dim2=2).add_(radius * angles.cos())
            angles += (1 - 2 * block.contain(probes).to(angles.dtype)) * math.pi / 2 ** (bit + 2)
        found.append(-angles.tan() * (angles.abs() > math.pi / 2**bits))
    return unit(torch.cat(found))


def deepened(sets: LevelSets, points: Tensor, directions: Tensor) -> Tensor:
    """The middle of the chord that runs from each point of the edge in its direction, if that is in the level set."""
    span = 8 * max(sets.task.spread, sets.task.length) * points.shape[1] ** 0.5
    far = bisect(sets.contain, points, points + span * unit(directions), 12)[0]
    middle = (points + far) / 2
    return torch.where(sets.contain(middle)[:, None], middle, points)


def give_back(sets: LevelSets, points: Tensor) -> Tensor:
    """Return one coordinate after another to the goal's, as far as the level set allows. It is exact for a box."""
    points = points.clone()
    for bits in (0, 12):
        for axis in range(points.shape[1]):
            rows = where(points[:, axis] != sets.goal[:, axis])
            block = sets[rows]
            start = points[rows]
            wanted = start.clone()
            wanted[:, axis] = block.goal[:, axis]
            reached = bisect(block.contain, start, wanted, bits)[0]
            points[rows] = torch.where(block.contain(wanted)[:, None], wanted, reached)
    return points


def nearest(sets: LevelSets, points: Tensor, reach: Tensor, most_cuts: int) -> Tensor:
    """From points of the edge, those nearest to the goals. A row gives up once its cuts put that beyond its `reach`."""
    best = points.clone()
    rows = torch.arange(len(points), device=points.device)
    inward = unit(points - sets.goal)
    inside = deepened(sets, points, inward)
    cuts = points.new_zeros(len(points), 0, points.shape[1])
    needs = points.new_zeros(len(points), 0)
    for _ in range(most_cuts):
        if not len(rows):
            break
        normal = normals(sets, points, inward, 3e-3 * norm(points - sets.goal), 9)
        cuts = torch.cat([cuts, normal[:, None]], 1)
        needs = torch.cat([needs, (normal * (points - sets.goal)).sum(1, keepdim=True)], 1)
        step = shortest(cuts, needs, 1e-4 * needs.abs().amax(1, keepdim=True))
        hopeful = where(norm(step) < reach[rows])
        sets = sets[hopeful]
        rows, inside, cuts, needs, step = (part[hopeful] for part in (rows, inside, cuts, needs, step))
        aim = sets.goal + step
        # An aim within the level set shows that it is not convex, so the cuts so far ask too much.
        within = sets.contain(aim)[:, None]
        needs = torch.where(within, -math.inf, needs).clamp_min(-1e3 * norm(step)[:, None])
        inner = torch.where(within, aim, inside)
        outer = torch.where(within, sets.goal, aim)
        points = bisect(sets.contain, inner, outer, 22)[0]
        inward = unit(inner - outer)
        distances = torch.stack([norm(best[rows] - sets.goal), norm(points - sets.goal)], 1)
        best[rows] = picked(torch.stack([best[rows], points], 1), distances.argmin(1))
        open_ = where((distances.amin(1) - norm(step)).abs() > EDGES.close_enough * norm(step))
        sets = sets[open_]
        rows, inside, cuts, needs = (part[open_] for part in (rows, inside, cuts, needs))
        points = points[open_]
        inward = inward[open_]
    return best


def shortest(cuts: Tensor, needs: Tensor, tolerance: Tensor | float, used: Tensor | None = None) -> Tensor:
    """The shortest steps w (n, d) with cuts · w >= needs (n, k), by accelerated projected ascent of the dual.

    The unit `cuts` are (n, k, d), or (k, d) for all rows, which then keep only to those that they have `used`.
    """

    def times(matrix: Tensor, vectors: Tensor) -> Tensor:
        return vectors @ matrix if matrix.ndim == 2 else (vectors[:, None] @ matrix)[:, 0]

    gram = cuts @ cuts.transpose(-1, -2)
    mask = torch.ones_like(needs) if used is None else used.to(needs.dtype)
    rate = mask / times(gram.abs(), mask).clamp_min(1)
    weights = torch.zeros_like(needs)
    ahead = weights
    for step in range(200 if cuts.ndim == 2 else 42):  # A row's own cuts are few, and the next round mends them.
        before = weights
        weights = (ahead + rate * (needs - times(gram, ahead))).relu()
        if step % 8 == 1 and bool(((weights - ahead).abs() <= rate * tolerance).all()):
            break
        ahead = weights + step / (step + 3) * (weights - before)
    return times(cuts, weights)


@dataclass(frozen=True)
class Facets:
    """Half-spaces `normals` · z >= `offsets`. Each of the `cells` (m, k) marks some that meet at one of `levels`."""

    normals: Tensor
    offsets: Tensor
    cells: Tensor
    levels: Tensor
    clearance: float

    @classmethod
    def of(cls, sets: LevelSets, rng: np.random.Generator) -> Facets:
        """Aim from each goal across the known facets of its level set. A miss lies behind one that is not yet known."""
        anchor = sets.anchor
        task = sets.task
        empty = anchor.new_zeros(0)
        known = cls(anchor[:0], empty, empty, empty, EDGES.clearance * task.spread)
        for _ in range(EDGES.facet_rounds):
            aims = sets.goal + known.step(sets.goal, known.needs(anchor) < known.clearance)
            missed = where(~sets.contain(aims))
            rows = missed[torch.as_tensor(rng.permutation(len(missed))[: EDGES.facets_per_round], device=missed.device)]
            if not len(rows):
                break
            more = known._with(*_measured(sets[rows], aims[rows], rng))
            if len(more) == len(known):
                break
            known = more
        return known._with_cells(task, anchor) if len(known) else known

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

    def into_cells(self, origins: Origins, most: int = 2) -> list[Tensor]:
        """Moves into the cells that look best."""
        home = origins.ideal(torch.zeros_like(origins.z))
        squares = self.needs(origins.z + home).relu().square() @ self.cells.T.to(home.dtype)
        worth = merit(self.levels - origins.base[:, None], origins.cost * squares ** (origins.task.order / 2))
        chosen = worth.topk(min(most, len(self.cells)), 1).indices
        return [home + self.step(origins.z + home, self.cells[column]) for column in chosen.T]

    def cheapest_first(self, origins: Origins) -> Tensor:
        """Cross the nearest facets one after another, and stop where that paid best. It meets any k of d limits."""
        moves = origins.ideal(torch.zeros_like(origins.z))
        needs = self.needs(origins.z + moves)
        order = torch.where(needs > self.clearance, needs, math.inf).argsort(1)
        best = moves
        best_worth = torch.full_like(origins.base, -math.inf)
        for facet in order.T[: int((needs > self.clearance).sum(1).max())]:
            normal = self.normals[facet]
            need = self.offsets[facet] + self.clearance - (normal * (origins.z + moves)).sum(1)
            moves = moves + need.relu()[:, None] * normal
            worth = merit(origins.gain(moves), origins.price(moves))
            best = torch.where((worth > best_worth)[:, None], moves, best)
            best_worth = torch.maximum(worth, best_worth)
        return best

    def _with(self, found: Tensor, points: Tensor) -> Facets:
        """These facets and the new ones among those with the normals `found` through `points`."""
        every = torch.cat([self.normals, found])
        offsets = torch.cat([self.offsets, (found * points).sum(1)])
        alike = (found @ every.T > 1 - 1e-5) & ((points @ every.T - offsets).abs() < 10 * self.clearance)
        new = where(~alike.tril(len(self) - 1).any(1))[: EDGES.most_facets - len(self)]
        kept = torch.cat([torch.arange(len(self), device=new.device), len(self) + new])
        return Facets(every[kept], offsets[kept], self.cells, self.levels, self.clearance)

    def _with_cells(self, task: Task, points: Tensor) -> Facets:
        """Each point falls back across every facet that it can do without. Those left over make up its cell."""
        levels, slopes = heights_and_slopes(task, points)
        for normal, offset in zip(self.normals, self.offsets, strict=True):
            step = -(points @ normal - offset + self.clearance).relu()[:, None] * normal
            there = heights(task, points + step)
            slack = EDGES.bending * norm(step) * norm(slopes) + 1e-9 * levels.abs()
            harmless = there >= levels + (step * slopes).sum(1) - slack
            points = torch.where(harmless[:, None], points + step, points)
            levels = torch.where(harmless, there, levels)
        cells = self.needs(points) < self.clearance
        # A point that needs no facet stands on a curved part.
        rows = np.unique(cells.cpu().numpy(), axis=0, return_index=True)[1]
        first = torch.as_tensor(rows, device=points.device)
        first = first[cells[first].any(1)]
        return Facets(self.normals, self.offsets, cells[first], levels[first], self.clearance)


def _measured(sets: LevelSets, outside: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The normals and the points of the edges between the anchors and points `outside`, where these are flat."""
    radius = EDGES.facet_radius * sets.task.spread
    points = bisect(sets.contain, sets.anchor, outside, 40)[0]
    found = normals(sets, points, unit(sets.anchor - outside), torch.full_like(points[:, 0], radius), 24)
    along = points.new_tensor(rng.standard_normal((len(points), 4, points.shape[1])))
    along = along - (along * found[:, None]).sum(-1, keepdim=True) * found[:, None]
    around = points[:, None] + 2 * radius * unit(along) * (points.shape[1] > 1)
    lift = 2e-4 * radius * found[:, None]
    flat = where((sets.contain(around + lift) & ~sets.contain(around - lift)).all(1))
    points = points[flat]
    found = found[flat]
    lift = lift[flat, 0]
    # A level set on a smooth slope ends where the slope has changed, which is no jump.
    above, slopes = heights_and_slopes(sets.task, points + lift)
    sharp = where(above - heights(sets.task, points - lift) > 100 * norm(slopes) * norm(lift))
    return found[sharp], points[sharp]
