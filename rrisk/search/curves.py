"""Sort points of an edge, with their normals, into smooth parts, and fit a quadratic surface to each."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rrisk.search.cliffs import Curve
from rrisk.search.sites import norm, unit, where

MOST_CURVES = 12
ROUNDS = 8
EXPLAINED = 0.02  # the misfit below which a point needs no other curve


def curves_through(points: Tensor, normals: Tensor, length: float, rng: np.random.Generator) -> list[Curve]:
    """One for all the points, and others that grow from a few alike. `length` is that of a typical move."""
    if len(points) < 3:
        return []
    curves = [_fitted(points, normals, length)]
    unexplained = _misfit(curves[0], points, normals, length) > EXPLAINED
    traits = torch.cat([points / length, 4 * normals], 1)
    few = 2 * points.shape[1] + 6
    while len(curves) < MOST_CURVES and len(rows := where(unexplained)) >= max(3, len(points) // 100):
        seed = rows[rng.integers(len(rows))]
        members = rows[norm(traits[rows] - traits[seed]).argsort()[:few]]
        unexplained[members[: few // 4]] = False
        for _ in range(ROUNDS):
            curve = _fitted(points[members], normals[members], length)
            misfit = _misfit(curve, points, normals, length)
            # A loose fit holds points of another part, and must shed them before it grows.
            usual = misfit[members].median()
            members = where(misfit <= (1.2 * usual if usual > EXPLAINED else max(3 * float(usual), EXPLAINED / 4)))
            if len(members) < 3:
                break
        curves.append(curve)
        unexplained &= misfit > EXPLAINED
    return curves


def _misfit(curve: Curve, points: Tensor, normals: Tensor, length: float) -> Tensor:
    depth, slopes = curve.depth_and_slopes(points)
    return (depth.abs() / (length * norm(slopes)) + norm(unit(slopes) - normals @ curve.axes)).nan_to_num(torch.inf)


def _fitted(points: Tensor, normals: Tensor, length: float) -> Curve:
    """The gradient of a quadratic is linear, so once its sizes are known, least squares gives it."""
    origin = points.mean(0)
    places = (points - origin) / length
    gradients = _gradient_sizes(places, normals)[:, None] * normals
    slope = gradients.mean(0)
    # The symmetric least-squares solution solves a Lyapunov equation, which is diagonal in the points' own axes.
    spreads, frame = torch.linalg.eigh(places.T @ places)
    cross = frame.T @ places.T @ (gradients - slope) @ frame
    hessian = (cross + cross.T) / (spreads[:, None] + spreads + 1e-6 * len(points))
    bends, axes = torch.linalg.eigh(frame @ hessian @ frame.T / length)
    zero = origin.new_zeros(())
    curve = Curve(origin=origin, axes=axes, level=zero, slope=slope @ axes, bends=bends, clearance=zero, steps=zero)
    curve.level -= curve.depth_and_slopes(points)[0].median()
    return curve


def _gradient_sizes(places: Tensor, normals: Tensor) -> Tensor:
    """With a mean of one. On a quadric, the sum of the gradients at the ends of a chord is at right angles to it."""
    rises = normals @ places.T - (normals * places).sum(1, keepdim=True)
    system = torch.diag(rises.square().sum(1)) - rises * rises.T
    system.diagonal().add_(1e-6 * len(places) + 1e-9 * system.diagonal().max())  # On a plane any sizes would do.
    sizes = torch.linalg.solve(system, torch.ones_like(places[:, 0]))
    return sizes / sizes.mean()
