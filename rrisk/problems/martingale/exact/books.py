"""Exact kernels for a sum over factors at the order 2: a pair of points on each line, all chosen by one coin.

On a line the best gain at x is the concave envelope of f(y) - λ y² there, less that function itself. So one envelope on
a fine lattice serves all scenarios.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from rrisk.core.checks import Array
from rrisk.problems.martingale.exact.lines import reach
from rrisk.problems.martingale.exact.segments import Segments
from rrisk.problems.martingale.task import Kernels, MartingaleTask, require_finite
from rrisk.wasserstein.factors import on_line
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import Model, Moves, Multipliers

NODES = 2**17
# A column for each factor, or the function that gives it: only `rrisk verify` needs them.
Hedges = list[Array | Callable[[], Array | None]]


def is_proven(task: MartingaleTask) -> bool:
    terms = task.payoff.factor_terms(task.dimension) or ()
    return all(term.profile(1) is not None or term.lipschitz(1) is not None for term in terms)


def respond(task: MartingaleTask, x: Array, multipliers: Multipliers) -> Model:
    pairs, ceilings, _ = by_factor(task, x, multipliers)
    ends = np.stack([pair.moves[..., 0] for pair in pairs], 2)
    firsts = np.stack([pair.chances[:, 0] for pair in pairs], 1)
    blocks = chunks(len(x), (task.dimension + 1) * task.dimension)
    models = [task.model(x[rows], Moves.of(*Kernels.together(ends[rows], firsts[rows]))) for rows in blocks]
    moves = [each.moves._replace(row=each.moves.row + rows.start) for each, rows in zip(models, blocks, strict=True)]
    change = np.concatenate([model.change for model in models])
    return Model(Moves.join(moves), change, np.concatenate([model.moment for model in models]), ceilings.sum(1))


def by_factor(task: MartingaleTask, x: Array, multipliers: Multipliers) -> tuple[list[Kernels], Array, Hedges]:
    """Each factor's best two-point kernels, the most (n, d) that any kernel gains on it, and the hedges behind that."""
    whole = replace(task, multiplier=float(multipliers.cost), kernel="any")
    pairs = []
    ceilings = []
    hedges: Hedges = []
    for factor in range(task.dimension):
        line = on_line(whole, factor, anchors=np.array([[1.0], [-1.0]]))
        column = x[:, factor, None]
        profile = line.payoff.profile(1)
        if profile is None:
            offered, ceiling, hedge = _envelope(line, column)
            hedges.append(hedge[:, None])
        else:
            segments = Segments(line, profile, column)
            offered, ceiling = segments.best()
            hedges.append(segments.best_hedge)
        pairs.append(line.better(column, Kernels.stay(column), np.zeros(len(x)), offered)[0])
        ceilings.append(ceiling)
    return pairs, np.stack(ceilings, 1), hedges


def _envelope(task: MartingaleTask, x: Array) -> tuple[Kernels, Array, Array]:
    """Against a hedge of at most L, the gain falls beyond L / λ, and between nodes it rises by L h / 2 + λ h² / 4."""
    cost = task.multiplier
    lipschitz = task.payoff.lipschitz(1)
    radius = reach(task, x, np.ones((1, 1))) if lipschitz is None else 2 * lipschitz / cost
    if radius == 0:
        nothing = np.zeros(len(x))
        return Kernels.between(nothing, nothing, np.ones(1)), nothing, nothing
    places = x[:, 0]
    nodes, step = _lattice(places, radius)
    if task.nonnegative:
        nodes = np.unique(nodes.clip(0))
    values = task.values(nodes[:, None])
    require_finite(values, nodes[:, None])
    centre = float(np.median(places))
    widths = np.diff(nodes)
    slopes = np.diff(values) / widths - cost * (nodes[1:] + nodes[:-1] - 2 * centre)
    hull = isotonic_regression(slopes, weights=widths, increasing=False)
    corners = hull.blocks
    chord = (np.searchsorted(nodes[corners], places, "right") - 1).clip(0, len(corners) - 2)
    back = (places - nodes[corners[chord]]).clip(0)
    forth = (nodes[corners[chord + 1]] - places).clip(0)
    hedges = hull.x[corners[chord]] + 2 * cost * (places - centre)
    slack = 0.0
    if lipschitz is not None:
        hedges = hedges.clip(-lipschitz, lipschitz)
        slack = lipschitz * step / 2 + cost * step**2 / 4
    # The best node against a hedge is the corner at which the envelope's slope passes it.
    top = corners[np.searchsorted(-hull.x[corners[:-1]], 2 * cost * (places - centre) - hedges)]
    moves = nodes[top] - places
    ceilings = values[top] - task.values(x) - hedges * moves - cost * moves**2 + slack
    return Kernels.between(back, forth, np.ones(1)), ceilings.clip(0), hedges


def _lattice(places: Array, radius: float) -> tuple[Array, float]:
    """Evenly spaced nodes wherever a place is within the radius, and their spacing."""
    ordered = np.unique(places)
    breaks = np.flatnonzero(np.diff(ordered) > 2.5 * radius)
    lows = ordered[np.r_[0, breaks + 1]] - radius
    highs = ordered[np.r_[breaks, -1]] + radius
    step = float((highs - lows).sum()) / NODES
    parts = [np.linspace(low, high, int((high - low) / step) + 2) for low, high in zip(lows, highs, strict=True)]
    return np.unique(np.concatenate(parts)), step
