"""The dual line of any potentials, for a loss that is a monotone function of a sum, in an L1 ball.

Split a potential into the largest function below it with slopes within ±λ, and the rest. These are the displacement
and the potential of `knapsack.dual`, whose search bounds every scenario's supremum. Nothing is solved for here: the
bound is as good as the potentials.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.functions.tails import upper_tail
from rrisk.optimise.frontier import Line
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.knapsack.atoms import Knots
from rrisk.problems.aggregation.knapsack.curve import Curve
from rrisk.problems.aggregation.knapsack.dual import Multipliers, Proof, prove, suprema_of
from rrisk.problems.aggregation.knapsack.side import Side
from rrisk.problems.aggregation.models import Attained

_KNOTS = 128
_PRECISION = 1e-4  # Of a typical payment, for each scenario.
_HALVINGS = 8
_FACTORS = (1.02, 1.1, 1.3, 2.0)


def knapsack_lines(
    discrete: DiscreteProblem, side: str, potentials: Array, multiplier: float, penalty: TransportPenalty
) -> list[Line]:
    """For the mean, a probability or the worst ES. Scaling the potentials up helps where they price an atom too low."""
    turned = Side(discrete.asked or discrete, side)
    multipliers = split(turned, potentials, multiplier)
    lines = [proof_of(turned, multipliers, turned.curve, penalty).line]
    for factor in () if turned.curve.is_step else _FACTORS:  # A step's best factor is part of its proof.
        lines.append(proof_of(turned, multipliers.scaled(factor), turned.curve, penalty).line)
        if not lines[-1].bound(penalty) < lines[-2].bound(penalty):
            break
    return lines


def split(side: Side, potentials: Array, multiplier: float) -> Multipliers:
    """The knapsack's multipliers from potentials at the scenarios (scenarios, risks), and λ."""
    atoms = side.atoms
    share = (side.discrete.measure == "es" and side.discrete.mass) or 1.0
    levels = special.expit(np.linspace(-1, 1, _KNOTS) * np.log(2 * max(len(atoms.weights), 1000)))
    knots = Knots.at_levels(atoms, np.append(levels, np.linspace(0, 1, 33)))
    heights = share * potentials[atoms.donors[knots.index], knots.risks]
    transport = share * multiplier
    displacement = np.empty(len(knots))
    for risk in range(atoms.dimension):
        own = knots.risks == risk
        cones = heights[own] + transport * np.abs(knots.places[own, None] - knots.places[own])
        displacement[own] = cones.min(1)
    return Multipliers(knots, transport, 0.0, heights - displacement, displacement)


def proof_of(side: Side, multipliers: Multipliers, curve: Curve, penalty: TransportPenalty) -> Proof:
    """For the mean of the curve, or for its ES if the side's problem asks for that."""
    atoms = side.atoms
    mass = side.discrete.mass if side.discrete.measure == "es" else None
    staying = curve(atoms.sums) - multipliers.knots.interpolate(multipliers.potentials, atoms.own).sum(1)
    # The best τ is at least this, as every scenario may stay where it is.
    threshold = curve.floor if mass is None else upper_tail(staying, atoms.weights, mass).threshold
    multipliers = replace(multipliers, threshold=threshold)
    tolerance = _PRECISION * min(side.discrete.scale, float(curve.heights[-1] - curve.floor) or 1.0)
    suprema = suprema_of(multipliers, curve, np.arange(len(staying)), tolerance, 10 * atoms.dimension + 20)
    return prove(multipliers, curve, mass, penalty, suprema)


def quantile_bound(
    discrete: DiscreteProblem, side: str, learned: Sequence[tuple[Array, float]], ball: Ball, model: Attained
) -> tuple[float, dict[str, Any]]:
    """The best bound on VaR, as a score, that these potentials and multipliers give for some sum; and its evidence."""
    turned = Side(discrete, side)
    atoms = turned.atoms
    needed = turned.needed_mass
    low = turned.quantile(turned.form.terms(model.plan.risks(discrete)).sum(1), model.plan.weights)
    high = turned.ceiling
    duals = []
    for potentials, multiplier in reversed(learned):
        multipliers = split(turned, potentials, multiplier)
        start = low
        for step in range(_HALVINGS):
            if high <= start:
                break
            trial = float(atoms.rounded_up(high - (high - start) / (8 if step == 0 else 2)))
            proof = proof_of(turned, multipliers, Curve.step(trial), ball)
            if proof.line.bound(ball) < needed:
                high = trial - atoms.lattice
                duals = [proof.solution]
            elif step == 0:
                break
            else:
                start = trial
    evidence = {"kind": "knapsack_var", "sum": float(high), "lattice": atoms.lattice, "duals": duals}
    return float(turned.form.outer(np.array([high]))[0]), evidence
