"""Local and one-dimensional searches: up the gradient, along a ray, and along each axis in turn."""

import torch
from torch import Tensor

from rrisk.search.sites import Sites, norm, picked, unit, where

MOST_STEPS = 80


def ascend(sites: Sites, moves: Tensor, tolerance: float = 1e-7, first_step: float = 0.3) -> Tensor:
    """Climb from each move to a local maximum of its net gain, within `tolerance` of the typical one.

    The first step is at most that share of the move's length. A move on flat ground stays where it is.
    """
    land = sites.land
    order = land.order

    def net(sites: Sites, moves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        heights, slopes = land.heights_and_slopes(sites.z + moves)
        pull = order * sites.cost * norm(moves)[:, None] ** (order - 1) * unit(moves) + sites.tilt
        return heights - sites.price(moves), slopes - pull, slopes

    moves = moves.clone()
    rows = torch.arange(len(sites), device=moves.device)
    value, slope, ground = net(sites, moves)
    heading = slope
    lengths = norm(moves).clamp_min(0.01 * land.length)
    # On a plane, the cost's own curvature would give the step.
    newton = norm(slope) / (sites.cost * order * max(order - 1, 0.01) * lengths ** (order - 2))
    step = torch.minimum(newton, first_step * torch.where(norm(moves) > 0, lengths, land.length)) * (norm(ground) > 0)
    for _ in range(MOST_STEPS):
        going = (step * norm(slope) > tolerance * land.size) & value.isfinite() & (norm(moves[rows]) < land.longest)
        kept = where(going)
        if not len(kept):
            break
        rows, value, slope, heading, step = (part[kept] for part in (rows, value, slope, heading, step))
        direction = unit(heading)
        before = moves[rows]
        trial = before + step[:, None] * direction
        there, new_slope, _ = net(sites[rows], trial)
        better = there > value
        moves[rows] = torch.where(better[:, None], trial, before)
        bend = ((slope - new_slope) * direction).sum(1)
        secant = norm(new_slope) / torch.maximum(bend, 1e-300 + norm(new_slope) / 3)
        value = torch.where(better, there, value)
        slope = torch.where(better[:, None], new_slope, slope)
        heading = torch.where(better[:, None], new_slope, _along_ridge(heading, new_slope, slope))
        step = step * torch.where(better, secant.clamp_min(0.02), 0.4)
    return moves


def promising(sites: Sites, options: Tensor) -> Tensor:
    """Of each site's moves (n, k, d) the one with the best net gain. If none pays, that which comes closest to it."""
    gains = sites.gain(options)
    prices = sites.price(options)
    return picked(options, merit(gains, prices).argmax(1))


def merit(gains: Tensor, prices: Tensor) -> Tensor:
    """The net gain if that is positive. Else the share of the price that the gain leaves unpaid, negated."""
    net = gains - prices
    return torch.where(net > 0, net, net / prices.abs().clamp_min(1e-300) - (gains <= 0).to(net.dtype))


def along_axes(sites: Sites, moves: Tensor, tried: Tensor) -> Tensor:
    """Give each coordinate of the moves in turn its opposite, or one of the values `tried` (k, d), where that pays.

    A sum over factors has a local maximum for each combination of theirs, and this changes one at a time.
    """
    moves = moves.clone()
    net = sites.net(moves)
    for axis in range(moves.shape[1]):
        options = moves[:, None].repeat(1, len(tried) + 1, 1)
        options[:, 0, axis] = -moves[:, axis]
        options[:, 1:, axis] = tried[:, axis]
        best, column = sites.net(options).max(1)
        moves = torch.where((best > net)[:, None], picked(options, column), moves)
        net = torch.maximum(best, net)
    return moves


def _along_ridge(heading: Tensor, beyond: Tensor, slope: Tensor) -> Tensor:
    """After a failed step, the shortest vector between the two gradients, which climbs on both sides of a kink."""
    gap = heading - beyond
    share = ((heading * gap).sum(1) / gap.square().sum(1).clamp_min(1e-300)).clamp(0, 1)
    between = heading - share[:, None] * gap
    return torch.where((norm(between) > 1e-3 * norm(slope))[:, None], between, slope)
