"""A proven bound from any multipliers.

Call a scenario a member if it counts: it is in the tail event of ES, or it pays more than the curve's floor. Take
λ >= 0, potentials h_i >= 0, and functions a_i with slopes within ±λ. In any model the members' atoms are part of each
marginal, so they carry at most E h_i. The other scenarios must undo the members' change of each marginal, and so λ x
their cost is at least the members' total of a_i(y_i) - a_i(x_i). Hence, for any τ,

    E[(curve - τ) on the members] <= λ x cost + Σ E h_i + E (g - τ)⁺,
    g(x) = max_y curve(Σ u_i(y_i)) - Σ [h_i(y_i) + a_i(y_i) - a_i(x_i) + λ |y_i - x_i|].

Where u_i rises, a_i(y) = λ y is best.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.functions.tails import upper_tail
from rrisk.optimise.frontier import Line
from rrisk.problems.aggregation.knapsack.atoms import Knots
from rrisk.problems.aggregation.knapsack.curve import Curve
from rrisk.problems.aggregation.knapsack.pricing import Knapsack, best_moves


@dataclass(frozen=True, eq=False)
class Multipliers:
    """λ as `transport`, τ as `threshold`, and at the knots h as `potentials` and a as `displacement`."""

    knots: Knots
    transport: float
    threshold: float
    potentials: Array
    displacement: Array

    @classmethod
    def admissible(
        cls, knots: Knots, transport: float, threshold: float, potentials: Array, displacement: Array
    ) -> Self:
        """The nearest that meet the proof's conditions, which an LP solver keeps only up to its tolerance."""
        transport = max(transport, 0.0)
        fitted = transport * knots.places
        for risk in np.flatnonzero(~knots.atoms.monotone):
            span = slice(knots.starts[risk], knots.starts[risk + 1])
            steepest = transport * np.diff(knots.places[span])
            fitted[span] = np.append(0.0, np.cumsum(np.diff(displacement[span]).clip(-steepest, steepest)))
        return cls(knots, transport, threshold, potentials.clip(0), fitted)

    def towards(self, other: Self, share: float) -> Self:
        names = ("transport", "threshold", "potentials", "displacement")
        return replace(self, **{n: (1 - share) * getattr(self, n) + share * getattr(other, n) for n in names})

    def scaled(self, factor: float) -> Self:
        return replace(self, **{n: factor * getattr(self, n) for n in ("transport", "potentials", "displacement")})

    def on(self, finer: Knots) -> "Multipliers":
        potentials = self.knots.interpolate(self.potentials, finer.index)
        displacement = self.knots.interpolate(self.displacement, finer.index)
        return Multipliers(finer, self.transport, self.threshold, potentials, displacement)

    @cached_property
    def mean_potential(self) -> float:
        return float(self.knots.masses @ self.potentials)

    def solution(self, curve: Curve) -> dict[str, Any]:
        """As plain data. Each risk's functions are linear, in the cost's coordinate, between its ascending knots."""
        knots = self.knots
        values = knots.atoms.values[knots.index]
        orders = [start + np.argsort(values[start:stop]) for start, stop in pairwise(knots.starts)]
        return {
            "multiplier": float(self.transport),
            "threshold": float(self.threshold),
            "curve_sums": curve.sums,
            "curve_heights": curve.heights,
            "knots": [values[order] for order in orders],
            "terms": [knots.atoms.terms[knots.index][order] for order in orders],
            "potentials": [self.potentials[order] for order in orders],
            "displacements": [self.displacement[order] for order in orders],
        }

    def respond(
        self, curve: Curve, own: np.ndarray, tolerance: float, most_nodes: int, pinned: np.ndarray | None = None
    ) -> tuple[Array, Array, np.ndarray]:
        """For the scenarios with the atoms `own`: a bound on g, the best value found, and the atoms that give it."""
        knots = self.knots
        atoms = knots.atoms
        sack = Knapsack(
            starts=atoms.starts,
            places=atoms.places,
            terms=atoms.terms,
            cells=knots.cells,
            shares=knots.shares,
            knots=knots.index,
            knot_places=knots.places,
            knot_terms=atoms.terms[knots.index],
            heights=np.append(self.potentials + self.displacement, 0.0),
            multiplier=float(self.transport),
            sums=np.append(min(atoms.sum_range[0], curve.sums[0]), curve.sums),
            payments=np.append(curve.floor, curve.heights),
            pieces=self._pieces(curve),
        )
        refunds = knots.interpolate(self.displacement, own).sum(1)
        pinned = np.full(len(own), -1, dtype=np.int32) if pinned is None else pinned
        bounds, values, targets = best_moves(sack, own, self.threshold - refunds, pinned, float(tolerance), most_nodes)
        return bounds + refunds, values + refunds, targets

    def _pieces(self, curve: Curve) -> np.ndarray:
        """The curve's pieces, and one for all lower sums unless that cannot pass τ."""
        pieces = curve.concave_pieces + 1
        if self.threshold < curve.floor:
            return np.vstack([pieces, [0, 0]])
        paying = curve.heights[curve.concave_pieces[:, 1]] > curve.floor
        paying[0] = True
        return pieces[paying]


@dataclass(frozen=True, eq=False)
class Proof:
    """A dual line with the multipliers and the curve that prove it. `gains` bounds each scenario's g - τ."""

    line: Line
    multipliers: Multipliers
    curve: Curve
    gains: Array
    solution: dict[str, Any]


def rebalanced(
    multipliers: Multipliers,
    curve: Curve,
    mass: float | None,
    penalty: TransportPenalty | None,
    suprema: Array,
    weights: Array,
) -> tuple[Multipliers, Array]:
    """What needs no new search: the best τ for ES, or the best common factor for a step. Also the new bounds on g."""
    if mass is not None:
        # The search leaves out the floor, where g is at most the floor itself, unless τ was below it.
        suprema = suprema if multipliers.threshold < curve.floor else np.maximum(suprema, curve.floor)
        return replace(multipliers, threshold=upper_tail(suprema, weights, mass).threshold), suprema
    if not (curve.is_step and isinstance(penalty, Ball)):
        return multipliers, suprema
    # Scaling the multipliers scales every outlay. The best factor leaves the last member no gain.
    outlays = np.maximum(curve.heights[1] - suprema, 0.0)
    order = np.argsort(outlays)
    funds = multipliers.transport * penalty.radius + multipliers.mean_potential
    last = int(np.searchsorted(np.cumsum(weights[order] * outlays[order]), funds))
    marginal = outlays[order[min(last, len(order) - 1)]] / (curve.heights[1] - curve.floor)
    factor = float(1 / marginal) if marginal > 1e-3 else 1.0
    return multipliers.scaled(factor), curve.heights[1] - factor * outlays


def prove(
    multipliers: Multipliers, curve: Curve, mass: float | None, penalty: TransportPenalty | None, suprema: Array
) -> Proof:
    """The line for the mean of the curve, or for its ES if the tail's `mass` is given. `suprema` are bounds on g."""
    atoms = multipliers.knots.atoms
    gains = suprema - multipliers.threshold
    multipliers, suprema = rebalanced(multipliers, curve, mass, penalty, suprema, atoms.weights)
    share = mass or 1.0
    carried = multipliers.knots.interpolate(multipliers.potentials, atoms.own).sum(1)
    influence = multipliers.threshold + (carried + np.maximum(suprema - multipliers.threshold, 0)) / share
    intercept = float(atoms.weights @ influence)
    solution = multipliers.solution(curve) | {"intercept": intercept}
    line = Line(multipliers.transport / share, intercept, influence, {"kind": "knapsack", "duals": [solution]})
    return Proof(line, multipliers, curve, gains, solution)


def trivial_proof(knots: Knots, curve: Curve, mass: float | None) -> Proof:
    """With no multipliers: nothing pays more than the curve's top."""
    nothing = Multipliers(knots, 0.0, curve.floor, np.zeros(len(knots)), np.zeros(len(knots)))
    return prove(nothing, curve, mass, None, np.full(len(knots.atoms.weights), curve.heights[-1]))


def suprema_of(multipliers: Multipliers, curve: Curve, rows: np.ndarray, tolerance: float, most_nodes: int) -> Array:
    """Bounds on g for these scenarios. One search from the lowest corner rules out most of them at once."""
    atoms = multipliers.knots.atoms
    own = atoms.own[rows]
    corner = atoms.starts[None, :-1].astype(np.int32)
    exhaustive = replace(multipliers, threshold=min(multipliers.threshold, curve.floor) - 1e300)
    at_corner = exhaustive.respond(curve, corner, tolerance, 50 * most_nodes)[0][0]
    distances = (atoms.places[own] - atoms.places[corner]).sum(1)
    bounds = at_corner + 2 * multipliers.transport * distances
    if multipliers.transport > 0:
        open_rows = np.flatnonzero(bounds > multipliers.threshold + tolerance)
        found = multipliers.respond(curve, own[open_rows], tolerance, most_nodes)[0]
        bounds[open_rows] = np.minimum(bounds[open_rows], found)
    return bounds
