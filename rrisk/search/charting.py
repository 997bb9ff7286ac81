"""Chart the cliffs at which solved moves end: propose pieces, and keep those whose moves the function pays for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rrisk.search.boundaries import Terraces, bisect, deepened, normals
from rrisk.search.cliffs import Corner, Piece, best_piece
from rrisk.search.curves import curves_through
from rrisk.search.facets import Facets
from rrisk.search.sites import Sites, norm, picked, where
from rrisk.search.survey import some
from rrisk.training.ranks import split_rows

MOST_CELLS = 16
MOST_PIECES = 8
MOST_EDGE_POINTS = 512
TRIED_ROWS = 1024
CLEARANCES = (1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1)  # of the length of a move
STEPS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 32, 64)
LEAST_GAIN = 2e-3  # of the solved moves' net gain, which a piece must add
LEAST_SHARE = 0.5  # of the same, which all must earn together


@dataclass(frozen=True)
class _Trial:
    """A piece, with the `distances` to it from some sites, the `nets` that the function pays, and its `reach`."""

    piece: Piece
    distances: Tensor
    nets: Tensor
    reach: Tensor


def charted(sites: Sites, moves: Tensor, facets: Facets, rng: np.random.Generator) -> tuple[list[Piece], Tensor]:
    """The pieces of `Cliffs` and their reaches, from the best `moves` of the sites. None if cliffs matter little."""
    nothing: tuple[list[Piece], Tensor] = [], moves.new_zeros(0)
    movers = where(norm(moves) > 0)
    movers = movers[some(len(movers), TRIED_ROWS, rng, movers)]
    sites = sites[movers]
    moves = moves[movers]
    nets = split_rows(lambda rows: sites[rows].net(moves[rows]), _rows(sites)).clamp_min(0)
    blocked = _blocked(sites, moves)
    if not nets[blocked].sum() > LEAST_SHARE * nets.sum():
        return nothing
    length = float(norm(moves[blocked]).square().mean().sqrt())
    proposed = _corners(facets, sites.z + moves, nets) + _curves(sites[blocked], moves[blocked], facets, length, rng)
    trials = [trial for piece in proposed if (trial := _tried(piece, sites, length)) is not None]
    kept: list[_Trial] = []
    earned = 0.0
    while trials and len(kept) < MOST_PIECES:
        totals = [_earned([*kept, trial], sites.land.order) for trial in trials]
        if not max(totals) - earned > LEAST_GAIN * nets.sum():
            break
        earned = max(totals)
        kept.append(trials.pop(totals.index(earned)))
    if not earned > LEAST_SHARE * nets.sum():
        return nothing
    return [trial.piece for trial in kept], torch.stack([trial.reach for trial in kept])


def _rows(sites: Sites) -> Tensor:
    return torch.arange(len(sites), device=sites.z.device)


def _terraces(sites: Sites, moves: Tensor) -> Terraces:
    """Those just beyond the ends, since a move may stop on either side of a kink."""
    return Terraces.around(sites, 1.002 * moves)


def _blocked(sites: Sites, moves: Tensor) -> Tensor:
    def is_blocked(rows: Tensor) -> Tensor:
        blocked = _terraces(sites[rows], moves[rows]).blocked(sites[rows])
        return torch.zeros_like(rows, dtype=torch.bool).index_fill(0, blocked, True)

    return where(split_rows(is_blocked, _rows(sites)))


def _corners(facets: Facets, ends: Tensor, nets: Tensor) -> list[Piece]:
    """The cells in which most is earned, and for each size of cell, any so many of the facets that those cells have."""
    if not len(facets.cells):
        return []
    outside = (facets.needs(ends) > 10 * facets.clearance).to(ends.dtype)
    earned = nets @ (outside @ facets.cells.T.to(ends.dtype) == 0).to(ends.dtype)
    sizes = facets.cells.sum(1)
    rules = [(facets.cells[cell], sizes[cell]) for cell in earned.argsort(descending=True)[:MOST_CELLS]]
    rules += [(facets.cells[sizes == size].any(0), size) for size in sizes.unique() if (sizes == size).sum() > 1]
    zero = ends.new_zeros(())
    return [
        Corner(normals=facets.normals[used], offsets=facets.offsets[used], count=count, clearance=zero, steps=zero)
        for used, count in rules
    ]


def _curves(sites: Sites, moves: Tensor, facets: Facets, length: float, rng: np.random.Generator) -> list[Piece]:
    """Through points of the edge around the ends that lie on no facet."""
    curved = where(((facets.needs(sites.z + moves)).abs() > 10 * facets.clearance).all(1))
    if not len(curved):
        return []
    dimension = moves.shape[1]
    count = min(MOST_EDGE_POINTS, 128 + 24 * dimension)
    chosen = curved[torch.as_tensor(rng.integers(len(curved), size=count), device=curved.device)]
    sites = sites[chosen]
    moves = moves[chosen]
    shakes = moves.new_tensor(rng.standard_normal(moves.shape)) * length / dimension**0.5

    def edge(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        terraces = _terraces(sites[rows], moves[rows])
        inside = deepened(terraces, terraces.anchor, moves[rows])
        outside = sites.z[rows] + shakes[rows]
        points = bisect(terraces.contain, inside, outside, 36)[0]
        inward = (inside - outside) / norm(inside - outside)[:, None]
        radii = torch.full_like(points[:, 0], 5e-4 * length)
        return points, normals(terraces, points, inward, radii, 14), ~terraces.contain(outside)

    points, found, is_edge = split_rows(edge, _rows(sites))
    usable = where(is_edge & (norm(found) > 0.5) & (facets.needs(points).abs() > 10 * facets.clearance).all(1))
    curves = curves_through(points[usable].cpu(), found[usable].cpu(), length, rng)
    return [curve.to(points.device) for curve in curves]


def _tried(piece: Piece, sites: Sites, length: float) -> _Trial | None:
    """The piece with the fewest steps that settle its moves, and with the clearance that earns most."""
    settled = piece.changed(steps=torch.tensor(STEPS[-1]))(sites.z)
    near = where((norm(settled) > 0) & (norm(settled) < 3 * length))
    if not len(near):
        return None
    for steps in STEPS:
        piece = piece.changed(steps=torch.tensor(steps, device=settled.device))
        if norm(piece(sites.z[near]) - settled[near]).quantile(0.98) < 5e-4 * length:
            break
    pieces = [piece.changed(clearance=settled.new_tensor(share * length)) for share in CLEARANCES]
    moves = torch.stack([each(sites.z) for each in pieces], 1).nan_to_num(0.0, 0.0, 0.0)
    gains = split_rows(lambda rows: sites[rows].gain(moves[rows]), _rows(sites)).nan_to_num(0.0, 0.0, 0.0)
    nets = gains - sites.price(moves)
    best = int(nets.clamp_min(0).sum(0).argmax())
    paid = where(nets[:, best] > 0)
    if not len(paid):
        return None
    # From the low ground, which is where most sites stand.
    rise = (sites.base + gains[:, best])[paid].median() - sites.base.quantile(0.25)
    reach = (rise.clamp_min(0) / sites.cost) ** (1 / sites.land.order)
    return _Trial(pieces[best], norm(moves[:, best]), nets[:, best], reach)


def _earned(trials: list[_Trial], order: float) -> float:
    """What the function pays the sites, if they take these pieces for the truth."""
    distances = torch.stack([trial.distances for trial in trials], 1)
    column, reach = best_piece(distances, torch.stack([trial.reach for trial in trials]), order)
    nets = picked(torch.stack([trial.nets for trial in trials], 1), column)
    return float(nets @ (picked(distances, column) < reach).to(nets.dtype))
