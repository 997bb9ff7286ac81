"""Slide a move along the cliff or kink that stops it, knowing only which points lie on the high side.

The normals come from bisection, as in decision-based attacks on classifiers (Chen, Jordan and Wainwright, 2020), and
feed Veinott's (1967) supporting hyperplane method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rrisk.search.sites import COST_FACTORS, Landscape, Sites, norm, picked, rows_for, unit, where

MOST_CUTS = 8
CLOSE_ENOUGH = 2e-3  # of the distance
SHARED_STEPS = 200
OWN_STEPS = 42  # A row's own cuts are few, and the next round mends what is left.
BENDING = 0.05  # The share by which the slope may change within a terrace.


@dataclass(frozen=True)
class Terraces:
    """For each row, the points that are no lower than the tangent plane at `anchor` says, give or take some bending.

    On its terrace, a site does best at the point nearest to `goal`. All of these are points, and not moves.
    """

    land: Landscape
    anchor: Tensor
    level: Tensor
    slopes: Tensor | None  # None if all are flat.
    goal: Tensor

    @classmethod
    def around(cls, sites: Sites, moves: Tensor) -> Terraces:
        anchor = sites.z + moves
        heights, slopes = sites.land.heights_and_slopes(anchor)
        level = heights - 1e-7 * (heights - sites.base).abs() - 1e-14 * heights.abs()
        return cls(sites.land, anchor, level, slopes if slopes.any() else None, sites.z + sites.ideal(slopes))

    def __getitem__(self, rows: Tensor | slice) -> Terraces:
        slopes = None if self.slopes is None else self.slopes[rows]
        return Terraces(self.land, self.anchor[rows], self.level[rows], slopes, self.goal[rows])

    def contain(self, points: Tensor) -> Tensor:
        """For points (n, d) or (n, k, d)."""
        grouped = points[:, None] if points.ndim == 2 else points
        level = self.level[:, None]
        if self.slopes is not None:
            steps = grouped - self.anchor[:, None]
            level = level + (steps * self.slopes[:, None]).sum(-1) - BENDING * norm(steps) * norm(self.slopes)[:, None]
        return (self.land.heights(grouped) >= level).reshape(points.shape[:-1])

    def blocked(self, sites: Sites) -> Tensor:
        """The rows that an edge keeps from their goal, which a smooth maximum is not."""
        far = norm(self.anchor - self.goal) > 0.02 * norm(self.anchor - sites.z)
        return where(far & self.level.isfinite() & ~self.contain(self.goal))


def bisect(contain: Callable[[Tensor], Tensor], inner: Tensor, outer: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Two close points on each segment, the first in the set and the second not, if that is true of its ends."""
    step = outer - inner
    for _ in range(bits):
        step = step / 2
        inner = torch.addcmul(inner, step, contain(inner + step)[..., None].to(step.dtype))
    return inner, inner + step


def normals(terraces: Terraces, points: Tensor, inward: Tensor, radii: Tensor, bits: int) -> Tensor:
    """The inward unit normals at points of the edge, given any `inward` unit vectors.

    A small circle in the plane of an axis and that vector meets the edge at an angle, whose tangent is in proportion to
    the normal's coordinate.
    """
    dimension = points.shape[1]
    found = []
    step = rows_for(dimension**2)
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        block = terraces[rows]
        radius = radii[rows, None]
        angles = torch.zeros_like(points[rows])
        for bit in range(bits):
            probes = torch.addcmul(points[rows, None], (radius * angles.sin())[..., None], inward[rows, None])
            probes.diagonal(dim1=1, dim2=2).add_(radius * angles.cos())
            angles += (1 - 2 * block.contain(probes).to(angles.dtype)) * math.pi / 2 ** (bit + 2)
        found.append(-angles.tan() * (angles.abs() > math.pi / 2**bits))
    return unit(torch.cat(found))


def deepened(terraces: Terraces, points: Tensor, directions: Tensor) -> Tensor:
    """The middle of the chord that runs from each point of the edge in its direction, if that is in the terrace."""
    span = 8 * max(terraces.land.spread, terraces.land.length) * points.shape[1] ** 0.5
    far = bisect(terraces.contain, points, points + span * unit(directions), 12)[0]
    middle = (points + far) / 2
    return torch.where(terraces.contain(middle)[:, None], middle, points)


def give_back(terraces: Terraces, points: Tensor) -> Tensor:
    """Return one coordinate after another to the goal's, as far as the terrace allows. It is exact for a box."""
    points = points.clone()
    for bits in (0, 12):
        for axis in range(points.shape[1]):
            rows = where(points[:, axis] != terraces.goal[:, axis])
            block = terraces[rows]
            start = points[rows]
            wanted = start.clone()
            wanted[:, axis] = block.goal[:, axis]
            reached = bisect(block.contain, start, wanted, bits)[0]
            points[rows] = torch.where(block.contain(wanted)[:, None], wanted, reached)
    return points


def nearest(terraces: Terraces, points: Tensor, reach: Tensor, most_cuts: int = MOST_CUTS) -> Tensor:
    """From points of the edge, those nearest to the goals. A row gives up once its cuts put that beyond its `reach`."""
    best = points.clone()
    rows = torch.arange(len(points), device=points.device)
    inward = unit(points - terraces.goal)
    inside = deepened(terraces, points, inward)
    cuts = points.new_zeros(len(points), 0, points.shape[1])
    needs = points.new_zeros(len(points), 0)
    for _ in range(most_cuts):
        if not len(rows):
            break
        normal = normals(terraces, points, inward, 3e-3 * norm(points - terraces.goal), 9)
        cuts = torch.cat([cuts, normal[:, None]], 1)
        needs = torch.cat([needs, (normal * (points - terraces.goal)).sum(1, keepdim=True)], 1)
        step = shortest(cuts, needs, 1e-4 * needs.abs().amax(1, keepdim=True))
        hopeful = where(norm(step) < reach[rows])
        terraces = terraces[hopeful]
        rows, inside, cuts, needs, step = (part[hopeful] for part in (rows, inside, cuts, needs, step))
        aim = terraces.goal + step
        # An aim within the terrace shows that it is not convex, so the cuts so far ask too much.
        within = terraces.contain(aim)[:, None]
        needs = torch.where(within, -math.inf, needs).clamp_min(-1e3 * norm(step)[:, None])
        inner = torch.where(within, aim, inside)
        outer = torch.where(within, terraces.goal, aim)
        points = bisect(terraces.contain, inner, outer, 22)[0]
        inward = unit(inner - outer)
        distances = torch.stack([norm(best[rows] - terraces.goal), norm(points - terraces.goal)], 1)
        best[rows] = picked(torch.stack([best[rows], points], 1), distances.argmin(1))
        open_ = where((distances.amin(1) - norm(step)).abs() > CLOSE_ENOUGH * norm(step))
        terraces = terraces[open_]
        rows, inside, cuts, needs = (part[open_] for part in (rows, inside, cuts, needs))
        points = points[open_]
        inward = inward[open_]
    return best


def reach_of(sites: Sites, terraces: Terraces, net: Tensor) -> Tensor:
    """About the longest distance from the goal at which a terrace still beats `net`, at the lowest cost held."""
    rise = terraces.level - sites.base
    if terraces.slopes is not None:
        rise = rise + (terraces.slopes * (terraces.goal - terraces.anchor)).sum(1)
    room = (rise - sites.price(terraces.goal - sites.z) - net).clamp_min(0)
    return (room / (COST_FACTORS[0] * sites.cost)) ** (1 / sites.land.order)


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
    for step in range(SHARED_STEPS if cuts.ndim == 2 else OWN_STEPS):
        before = weights
        weights = (ahead + rate * (needs - times(gram, ahead))).relu()
        if step % 8 == 1 and bool(((weights - ahead).abs() <= rate * tolerance).all()):
            break
        ahead = weights + step / (step + 3) * (weights - before)
    return times(cuts, weights)
