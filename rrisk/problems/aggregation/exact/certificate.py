"""A proven bound from any prices, for a monotone function of a sum in a weighted L1 ball.

Call a scenario a member if it counts: it is in the tail event of ES, or it pays more than the curve's floor. Take
λ >= 0, potentials h_i >= 0, and functions a_i with slopes within ±λ. In any model the members' atoms are part of each
marginal, so they carry at most E h_i. The other scenarios must undo the members' change of each marginal, and so λ x
their cost is at least the members' total of a_i(y_i) - a_i(x_i). Hence, for any τ,

    E[(curve - τ) on the members] <= λ x cost + Σ E h_i + E (g - τ)⁺,
    g(x) = max_y curve(Σ u_i(y_i)) - Σ [h_i(y_i) + a_i(y_i) - a_i(x_i) + λ |y_i - x_i|].

The knapsack bounds each g(x). The prices come from the column generation, or from learned potentials: the largest
function below one with slopes within ±λ is a_i, and the rest is h_i.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time
from rrisk.functions.budgets import Ball, TransportPenalty
from rrisk.functions.tails import reached_quantile, upper_tail
from rrisk.optimise.atoms import Knots
from rrisk.optimise.column_generation import Prices
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.exact.knapsack import KnapsackArrays, best_moves
from rrisk.problems.aggregation.exact.sums import PaymentCurve, SumSide
from rrisk.problems.aggregation.models import Attained
from rrisk.problems.measures import DualLine


@dataclass(frozen=True, eq=False)
class KnapsackProof:
    """A dual line, with the prices that prove it, those as plain data, and its bound on each scenario's g."""

    line: DualLine
    prices: Prices
    solution: dict[str, Any]
    suprema: Array


@dataclass(frozen=True, eq=False)
class KnapsackDual:
    """The dual of the curve's mean, or of its ES on a tail of `mass`."""

    side: SumSide
    curve: PaymentCurve
    mass: float | None
    penalty: TransportPenalty

    def respond(
        self, prices: Prices, own: np.ndarray, tolerance: float, most_nodes: int, pinned: np.ndarray | None = None
    ) -> tuple[Array, Array, np.ndarray]:
        """For the scenarios with the atoms `own`: a bound on g, the best value found, and the point that gives it."""
        side, curve, knots = self.side, self.curve, prices.knots
        # Where a_i(y) = λ y, the search takes the move itself: a(y) - a(x) would lose its digits at a huge atom.
        is_other = ~np.isclose(prices.displacement, prices.transport * knots.places, rtol=1e-12, atol=0)
        doubled = np.bincount(knots.risks, is_other) == 0
        displacement = prices.displacement * ~doubled[knots.risks]
        sack = KnapsackArrays(
            starts=side.atoms.starts,
            places=side.atoms.places,
            terms=side.terms,
            cells=knots.cells,
            shares=knots.shares,
            knots=knots.index,
            knot_places=knots.places,
            knot_terms=side.terms[knots.index],
            heights=np.append(prices.potentials + displacement, 0.0),
            multiplier=float(prices.transport),
            doubled=doubled.astype(float),
            sums=np.append(min(side.sum_range[0], curve.sums[0]), curve.sums),
            payments=np.append(curve.floor, curve.heights),
            pieces=self._pieces(prices.threshold),
        )
        refunds = knots.interpolate(displacement, own[:, ~doubled])
        rounding = 1e-15 * own.shape[1] * np.abs(refunds).sum(1)
        refunds = refunds.sum(1)
        pinned = np.full(len(own), -1, dtype=np.int32) if pinned is None else pinned
        bounds, values, targets = best_moves(sack, own, prices.threshold - refunds, pinned, tolerance, most_nodes)
        return np.minimum(bounds + refunds + rounding, curve.heights[-1]), values + refunds, targets

    def suprema(self, prices: Prices, rows: np.ndarray, tolerance: float, most_nodes: int) -> Array:
        """Bounds on g for these scenarios. One search from the lowest corner rules out most of them at once."""
        atoms = self.side.atoms
        own = atoms.own[rows]
        corner = atoms.starts[None, :-1].astype(np.int32)
        at_corner = self.respond(replace(prices, threshold=-1e300), corner, tolerance, 50 * most_nodes)[0][0]
        bounds = at_corner + (2 + 1e-13) * prices.transport * (atoms.places[own] - atoms.places[corner]).sum(1)
        undecided = np.flatnonzero((bounds > prices.threshold + tolerance) & (prices.transport > 0))
        for part in np.array_split(undecided, len(undecided) // 4096 + 1):
            if not out_of_time():
                bounds[part] = np.minimum(bounds[part], self.respond(prices, own[part], tolerance, most_nodes)[0])
        return bounds

    def rebalanced(self, prices: Prices, suprema: Array, weights: Array) -> tuple[Prices, Array]:
        """What needs no new search: the best τ for ES, or the best common factor for a step. Also the new suprema."""
        curve = self.curve
        if self.mass is not None:
            # The search leaves out the floor, where g is at most the floor itself, unless τ was below it.
            suprema = suprema if prices.threshold < curve.floor else np.maximum(suprema, curve.floor)
            return replace(prices, threshold=upper_tail(suprema, weights, self.mass).threshold), suprema
        if not (curve.is_step and isinstance(self.penalty, Ball)):
            return prices, suprema
        # Scaling the prices scales every outlay. The best factor leaves the last member no gain.
        outlays = np.maximum(curve.heights[1] - suprema, 0.0)
        order = np.argsort(outlays)
        funds = prices.transport * self.penalty.radius + prices.mean_potential
        last = int(np.searchsorted(np.cumsum(weights[order] * outlays[order]), funds))
        marginal = outlays[order[min(last, len(order) - 1)]] / (curve.heights[1] - curve.floor)
        factor = float(1 / marginal) if marginal > 1e-3 else 1.0
        return prices.scaled(factor), curve.heights[1] - factor * outlays

    def proof(self, prices: Prices, suprema: Array) -> KnapsackProof:
        """From bounds on every scenario's g."""
        atoms = self.side.atoms
        best, bounds = self.rebalanced(prices, suprema, atoms.weights)
        share = self.mass or 1.0
        influence = best.threshold + (best.carried(atoms.own) + np.maximum(bounds - best.threshold, 0)) / share
        rounding = 1e-15 * abs(best.threshold)  # The gains are taken from τ, which may be far larger than the bound.
        solution = self._solution(best) | {"intercept": float(atoms.weights @ influence) + rounding}
        evidence = {"kind": "knapsack", "duals": [solution]}
        line = DualLine(best.transport / share, solution["intercept"], influence, evidence)
        return KnapsackProof(line, prices, solution, suprema)

    def trivial_proof(self, knots: Knots) -> KnapsackProof:
        """With no prices: nothing pays more than the curve's top."""
        nothing = Prices(knots, 0.0, self.curve.floor, np.zeros(len(knots)), np.zeros(len(knots)))
        return self.proof(nothing, np.full(len(self.side.sums), self.curve.heights[-1]))

    def proof_from(self, prices: Prices) -> KnapsackProof:
        """From prices that come with no τ."""
        side, curve = self.side, self.curve
        staying = curve(side.sums) - prices.carried(side.atoms.own)
        # The best τ is at least this, as every scenario may stay where it is.
        threshold = curve.floor if self.mass is None else upper_tail(staying, side.atoms.weights, self.mass).threshold
        prices = replace(prices, threshold=threshold)
        tolerance = 1e-4 * min(side.discrete.scale, float(curve.heights[-1] - curve.floor) or 1.0)
        return self.proof(
            prices, self.suprema(prices, np.arange(len(staying)), tolerance, 10 * side.atoms.dimension + 20)
        )

    def _pieces(self, threshold: float) -> np.ndarray:
        """The curve's concave pieces, and one for all lower sums unless that cannot pass τ."""
        curve = self.curve
        pieces = curve.concave_pieces + 1
        if threshold < curve.floor:
            return np.vstack([pieces, [0, 0]])
        paying = curve.heights[curve.concave_pieces[:, 1]] > curve.floor
        paying[0] = True
        return pieces[paying]

    def _solution(self, prices: Prices) -> dict[str, Any]:
        """Each risk's functions are linear, in the cost's coordinate, between its ascending knots."""
        knots = prices.knots
        values = knots.atoms.values[knots.index]
        orders = [start + np.argsort(values[start:stop]) for start, stop in pairwise(knots.starts)]
        return {
            "multiplier": float(prices.transport),
            "threshold": float(prices.threshold),
            "curve_sums": self.curve.sums,
            "curve_heights": self.curve.heights,
            "knots": [values[order] for order in orders],
            "terms": [self.side.terms[knots.index][order] for order in orders],
            "potentials": [prices.potentials[order] for order in orders],
            "displacements": [prices.displacement[order] for order in orders],
        }


def knapsack_lines(
    discrete: DiscreteProblem, side: str, potentials: Array, multiplier: float, penalty: TransportPenalty
) -> list[DualLine]:
    """From learned potentials (scenarios, risks), for the mean, a probability or the worst ES.

    Scaling them up helps where they price an atom too low. A step's best factor is part of its proof.
    """
    turned = SumSide(discrete.asked or discrete, side)
    dual = KnapsackDual(turned, turned.curve, discrete.mass, penalty)
    prices = _split(turned, potentials, multiplier).scaled(discrete.mass or 1.0)
    lines = [dual.proof_from(prices).line]
    for factor in () if turned.curve.is_step else (1.02, 1.1, 1.3, 2.0):
        lines.append(dual.proof_from(prices.scaled(factor)).line)
        if not lines[-1].bound(penalty) < lines[-2].bound(penalty):
            break
    return lines


def quantile_bound(
    discrete: DiscreteProblem, side: str, learned: Sequence[tuple[Array, float]], ball: Ball, model: Attained
) -> tuple[float, dict[str, Any]]:
    """The best bound on VaR, as a score, that these potentials and multipliers give for some sum; and its evidence."""
    turned = SumSide(discrete, side)
    low = reached_sum(turned, model)
    high = turned.ceiling
    best = None
    for potentials, multiplier in reversed(learned):
        prices = _split(turned, potentials, multiplier)
        start = low
        for step in range(8 * (high > low)):  # A first trial near the top shows whether these prices help at all.
            trial = float(turned.rounded_up(high - (high - start) / (8 if step == 0 else 2)))
            proof = KnapsackDual(turned, PaymentCurve.step(trial), None, ball).proof_from(prices)
            if proof.line.bound(ball) < turned.needed_mass:
                high, best = trial - turned.lattice, proof
            else:
                start = trial
            if high <= start or (step == 0 and start == trial):
                break
    return turned.figure(high), quantile_evidence(turned, high, best)


def quantile_evidence(side: SumSide, high: float, proof: KnapsackProof | None) -> dict[str, Any]:
    """That sums beyond `high` are too rare for VaR. With no proof, that is the side's ceiling."""
    duals = [] if proof is None else [proof.solution]
    return {"kind": "knapsack_var", "sum": float(high), "lattice": side.lattice, "duals": duals}


def reached_sum(side: SumSide, model: Attained) -> float:
    """The sum at which the model has its VaR."""
    sums = side.form.terms(model.plan.risks(side.discrete)).sum(1)
    return max(reached_quantile(sums, model.plan.weights, side.needed_mass), float(sums.min()))


def _split(side: SumSide, potentials: Array, multiplier: float) -> Prices:
    atoms = side.atoms
    levels = special.expit(np.linspace(-1, 1, 128) * np.log(2 * max(len(atoms.weights), 1000)))
    knots = Knots.at_levels(atoms, np.append(levels, np.linspace(0, 1, 33)), side.corners)
    heights = potentials[atoms.donors[knots.index], knots.risks]
    displacement = np.empty(len(knots))
    for start, stop in pairwise(knots.starts):
        own = slice(start, stop)
        displacement[own] = (heights[own] + multiplier * np.abs(knots.places[own, None] - knots.places[own])).min(1)
    return Prices(knots, multiplier, 0.0, heights - displacement, displacement)
