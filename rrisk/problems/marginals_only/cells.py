"""The extremes for any marginals: cut each into equally likely cells, and rearrange those.

The table of cells, (risks, points), stands for a true model in which the risks move in step within each row. The number
of cells doubles until cutting costs less than the tolerance. `certificate` proves the other side.
Source: Puccetti and Rüschendorf (2012).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rrisk.core.checks import Array, require_memory
from rrisk.core.deadline import out_of_time, progress
from rrisk.functions.tails import tail_mean, upper_tail
from rrisk.optimise.rearrangement import Rearrangement
from rrisk.problems.marginals_only.certificate import Ends, ProvenBound, convolution_bound, event_bound
from rrisk.problems.marginals_only.problem import MarginalsOnly


@dataclass(frozen=True)
class MarginalsOnlySettings:
    """Limits on the work, which keep a solve within about a minute and a gigabyte."""

    first_points: int = 1024
    most_points: int = 2**20
    most_cells: int = 2**25  # Of all risks together.
    # The linear programmes for discrete risks. For VaR, the combinations leave out the risk with most atoms.
    most_atoms: int = 2000
    exact_var_combinations: int = 1000
    most_var_combinations: int = 30_000  # Up to here, within the tolerance.
    most_es_combinations: int = 2000
    most_es_programmes: int = 150


SETTINGS = MarginalsOnlySettings()


@dataclass(frozen=True)
class Extreme:
    """`table` gives some of the model's rows as (risks, rows). `converged` says that more cells would not help.

    `evidence` has what `rrisk verify` needs: the `proof` of the bound, and how the rows stand for a `model`. `size` is
    that of the values that add up to the figure, by which its rounding is judged.
    """

    attained: float
    bound: float
    estimate: float
    converged: bool
    weights: Array
    table: Callable[[slice], Array]
    evidence: dict[str, Any]
    size: float

    @property
    def points(self) -> int:
        return len(self.weights)


def extreme_var(problem: MarginalsOnly, sign: int, mass: float, rng: np.random.Generator) -> Extreme:
    """Raise the smallest sum over the top `mass` of the (signed) risks.

    Each cell counts with its lowest value, so the true model's sums are at least those of the table.
    """
    ends = Ends(problem.laws.values(), sign)
    # The lower quantile needs a little more than `mass` at or above it.
    reach = min(mass * (1 + 1e-9) + 2e-13, 1.0) if sign == 1 else mass
    bound, proof = convolution_bound(ends, mass)
    gain = problem.tolerance / 20
    order = _first_order(problem, SETTINGS.first_points, rng)
    history = [-np.inf] * 3
    while True:
        edges = np.linspace(0, reach, order.points + 1)
        estimate = order.flatten(ends.values((edges[:-1] + edges[1:]) / 2), np.min, gain)
        floors = ends.values(edges[1:])
        attained = order.flatten(floors, np.min, gain)
        history.append(attained)
        progress(f"{order.points:,} cells: VaR between {sign * attained:.6g} and {sign * bound:.6g}")
        # A marginal with steps can keep the estimate apart at any number of points.
        to_gain = min(2 * (estimate - attained), 8 * abs(attained - history[-4]))
        slack = problem.tolerance * _size(attained, floors)
        converged = bound - attained <= slack or (to_gain <= slack and not out_of_time())
        # A little more may yet bring the two bounds within the tolerance.
        is_near = problem.tolerance * abs(bound) < bound - attained < problem.tolerance * abs(bound) + to_gain
        if (converged and not (is_near and to_gain > slack / 16)) or not _can_double(problem, order):
            break
        order.double()
    estimate = min(max(estimate, attained), bound)
    if converged and estimate - attained > problem.tolerance * _size(attained, floors):
        estimate = attained  # The level sits on a step, and the cells' midpoints are on its far side.
    attained, bound, estimate = (sign * end + 0.0 for end in (attained, bound, estimate))
    evidence = {"proof": proof, "model": "floors"}
    table = _table(order, floors, sign)
    size = _row_size(table, int(order.sums(floors).argmin()))
    return Extreme(attained, bound, estimate, converged, _even(mass, order.points), table, evidence, size)


def worst_es(problem: MarginalsOnly, mass: float) -> Extreme:
    """The risks move in step."""
    ends = Ends(problem.laws.values())
    points = problem.points or SETTINGS.first_points
    _require_memory(problem, points)
    value = float(np.sum(ends.means(np.array([0, mass]))))
    means = ends.means(np.linspace(0, mass, points + 1))

    def table(rows: slice) -> Array:
        return np.array([mean[rows] for mean in means])

    return Extreme(value, value, value, True, _even(mass, points), table, {"model": "means"}, abs(value))


def best_es(problem: MarginalsOnly, mass: float, rng: np.random.Generator) -> Extreme:
    """Flatten the sums of the cells' means, then bound ES of the true model, whose risks move in step within a row."""
    ends = Ends(problem.laws.values())
    bound, proof = event_bound(ends, mass)
    order = _first_order(problem, max(SETTINGS.first_points, 4 / mass), rng)
    while True:
        edges = np.linspace(0, 1, order.points + 1)
        means = ends.means(edges)
        smoothed = -order.flatten(
            means, lambda sums: -tail_mean(sums, np.full(len(sums), 1 / len(sums)), mass), problem.tolerance / 20
        )
        attained, ceiling = _es_ceiling(ends, order, edges, order.sums(means), mass)
        progress(f"{order.points:,} cells: ES between {bound:.6g} and {attained:.6g}")
        slack = problem.tolerance * _size(attained, means)
        is_fine = attained - smoothed <= slack / 2 and order.points * mass >= 256 and not out_of_time()
        converged = attained - bound <= slack or is_fine
        if converged or not _can_double(problem, order):
            break
        order.double()
    estimate = (max(smoothed, bound) + attained) / 2  # Cell means flatter the model; the ceiling does the opposite.
    evidence = {"proof": proof, "model": "means", "cells": order.cells, **ceiling}
    table = _table(order, means, 1)
    size = _row_size(table, int(np.abs(order.sums(means) - ceiling["threshold"]).argmin()))
    return Extreme(attained, bound, estimate, converged, _even(1.0, order.points), table, evidence, size)


def _es_ceiling(
    ends: Ends, order: Rearrangement, edges: Array, means: Array, mass: float, parts: int = 64
) -> ProvenBound:
    """τ + E (sum - τ)+ / mass, from each row's mean and range. The rows that matter most are cut finer.

    No row may be unbounded both ways. A row's top cells are unbounded in its first part only, and its bottom cells
    in its last, so cutting such rows is enough.
    """
    corners = ends.values(edges)
    highs = order.sums([c[:-1] for c in corners])
    lows = order.sums([c[1:] for c in corners])
    weights = np.full(order.points, 1 / order.points)
    rough = upper_tail(means, weights, mass).threshold
    doubt = _excess(lows, means, highs, rough) - np.maximum(means - rough, 0)
    doubt[np.isinf(highs) & np.isinf(lows)] = np.inf
    rows = np.argsort(-doubt)[: max(min(2**20 // (parts * len(ends)), 1024), np.isinf(doubt).sum())]
    fine = np.zeros((3, len(rows), parts))
    for law, cells in zip(ends.laws, order.cells, strict=True):
        cuts = (cells[rows, None] + np.linspace(0, 1, parts + 1)) / order.points
        values = ends.value(law, cuts)
        fine += values[:, 1:], ends.mean(law, cuts[:, :-1], cuts[:, 1:]), values[:, :-1]
    lows, means, highs = (np.append(np.delete(a, rows), b) for a, b in zip((lows, means, highs), fine, strict=True))
    weights = np.append(np.delete(weights, rows), np.full(fine[0].size, 1 / (order.points * parts)))
    threshold = upper_tail(means, weights, mass).threshold
    ceiling = threshold + float(weights @ _excess(lows, means, highs, threshold)) / mass
    return ProvenBound(ceiling, {"threshold": threshold, "cut_rows": rows.copy(), "parts": parts})


def _excess(lows: Array, means: Array, highs: Array, threshold: float) -> Array:
    """The most that E (S - threshold)+ can be for S in [low, high] with this mean: the chord, by convexity."""
    with np.errstate(invalid="ignore", divide="ignore"):
        chord = np.where(np.isinf(lows), highs - threshold, (highs - threshold) * (means - lows) / (highs - lows))
        chord = np.where(np.isinf(highs), means - lows, chord)
    return np.where(lows >= threshold, means - threshold, np.where(highs <= threshold, 0.0, chord))


def _even(mass: float, points: int) -> Array:
    return np.full(points, mass / points)


def _size(value: float, columns: list[Array]) -> float:
    """What the tolerance is a share of: the value, unless the risks cancel and leave it near 0."""
    spreads = [float(column[len(column) // 4] - column[-len(column) // 4]) for column in columns]
    # Not the largest spread, which one huge value may set.
    return max(abs(value), float(np.quantile([*filter(None, spreads)] or 0.0, 0.5, method="lower")))


def _row_size(table: Callable[[slice], Array], row: int) -> float:
    return float(np.abs(table(slice(row, row + 1))).sum())


def _first_order(problem: MarginalsOnly, wanted: float, rng: np.random.Generator) -> Rearrangement:
    risks = len(problem.laws)
    most = min(SETTINGS.most_points, SETTINGS.most_cells / risks)
    points = problem.points or 2 ** int(min(np.ceil(np.log2(wanted)), np.log2(most)))
    _require_memory(problem, points)
    return Rearrangement(risks, points, rng)


def _require_memory(problem: MarginalsOnly, points: int) -> None:
    risks = len(problem.laws)
    require_memory(40.0 * risks * points, f"{risks} risks at {points:,} points", "Lower problem.points.")


def _can_double(problem: MarginalsOnly, order: Rearrangement) -> bool:
    has_room = 2 * order.points <= SETTINGS.most_points and 2 * order.cells.size <= SETTINGS.most_cells
    return problem.points is None and has_room and not out_of_time()


def _table(order: Rearrangement, columns: list[Array], sign: int) -> Callable[[slice], Array]:
    return lambda rows: sign * np.array([c.take(cells[rows]) for c, cells in zip(columns, order.cells, strict=True)])
