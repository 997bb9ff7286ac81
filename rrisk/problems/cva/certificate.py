"""From any tempered dual, solved or learned, to a joint law with the right marginals and a bracket that holds.

The attained side is the dual's law, repaired if need be: outcomes with too much mass shed some to those with too little
(Altschuler, Weed and Rigollet, 2017), and mixing in the reference lowers an entropy that is over its budget.

For any slopes b, no admissible law gains more than `E max_j (gain - b . basis) + b . targets + |b| . tolerances`. With
a soft maximum in place of the maximum, that bounds `gain - entropy / theta`, and so the gain within a budget.
At a given theta the figure is the gain of one law, and the duality gap says how far this law can be from that one.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp, rel_entr, softmax

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.problems.cva.problem import CvaQuestion
from rrisk.problems.cva.table import ROUNDING, CvaTable
from rrisk.problems.cva.tempered import TEMPERED, DualMoments, TemperedDual, TemperedSolver, TiltedBlock
from rrisk.problems.data_error import Spread


@dataclass(frozen=True, kw_only=True, eq=False)
class CvaAnswer:
    """A joint law with its figures. The bounds, multipliers and influences are for the gain, which is sign x CVA."""

    cva: float
    gross: float  # the mean absolute loss, against which gaps and rounding are judged
    lower: float | None = None  # None if the law is not admissible
    upper: float = math.inf
    theta: float
    theta_slope: float = 0.0
    entropy: float | None
    marginal_error: float
    contributions: Array  # to the CVA, by outcome
    means: Array  # of the constraints' variables
    multipliers: Array  # the derivatives in each outcome's probability, up to a constant, then in each target
    influence: Array  # the derivative in each path's weight; empty for simulated paths that are streamed
    spread: Spread  # from the sampling of paths
    cells: Callable[[], Iterator[dict[str, np.ndarray]]]  # the law, as the columns path, outcome, weight and loss
    always_exported: bool  # An exact extreme is, since its law is mostly sparse.
    evidence: Mapping[str, Any]  # the dual solution, as rrisk.verify reads it

    def is_within(self, gap: float, table: CvaTable) -> bool:
        return self.lower is not None and self.upper - self.lower <= gap * table.gap_scale(self.gross)


@dataclass(frozen=True, eq=False)
class _LawRepair:
    """Each outcome keeps the share `kept` of its mass, and the rest goes to the outcomes in the shares `shortfalls`."""

    kept: Array | None = None
    shortfalls: Array | None = None
    reference_share: float = 0.0

    def law(self, tilted: TiltedBlock) -> Array:
        law = tilted.law
        if self.kept is not None and self.shortfalls is not None:
            law = law * self.kept[:, None] + np.outer(self.shortfalls, (1 - self.kept) @ law)
        if self.reference_share:
            law = law + self.reference_share * (np.exp(tilted.block.log_reference) - law)
        return law


def certify(solver: TemperedSolver, at: DualMoments, question: CvaQuestion) -> CvaAnswer:
    """The answer that `at` supports, however far it is from the solution."""
    table = solver.table
    dual = at.dual
    repair = _repair(solver, at)
    answer = _inspect(solver, at, question, repair)
    entropy = answer.entropy or 0.0
    eta = math.inf if question.eta is None else question.eta * (1 + 10 * TEMPERED.entropy_precision) + 1e-14
    if entropy > eta and question.eta is not None and table.reference_is_admissible:
        answer = _inspect(solver, at, question, replace(repair, reference_share=1 - question.eta / entropy))
        entropy = min(answer.entropy or 0.0, question.eta)
    is_solved = solver.is_solved(at)
    if is_solved and dual.theta == 0 and table.reference_is_admissible:
        answer = replace(answer, cva=table.reference_cva)

    gain = dual.sign * answer.cva
    is_admissible = table.admits(answer.means) and entropy <= eta
    lower = gain if is_admissible else None
    upper = solver.linear_bound(at)
    if question.eta is not None and dual.theta > 0:
        upper = min(upper, _dual_value(solver, at) + question.eta / dual.theta)
    elif question.eta is not None and is_solved and question.eta <= entropy + 1e-14:
        upper = gain  # No other law has so little entropy.
    elif question.theta is not None and not question.is_linear:
        error = math.inf
        if is_solved:
            multipliers = answer.multipliers[np.append(table.live, np.ones(len(table.names), bool))]
            rounding = ROUNDING * float(np.abs(dual.slopes) @ solver.sizes)
            error = abs(float(multipliers @ solver.residual(at))) + rounding if dual.theta else 0.0
        elif is_admissible and dual.theta > 0:
            # The law is within theta x the duality gap of the solution in entropy; Pinsker's inequality does the rest.
            distance = dual.theta * (_dual_value(solver, at) - gain) + entropy
            error = table.loss_range * math.sqrt(max(distance, 1e-15) / 2)
        shortfall = min(error, entropy / dual.theta) if dual.theta else error
        lower = gain - shortfall if is_admissible and shortfall < math.inf else None
        if dual.theta >= question.theta:  # The gain rises with theta.
            upper = min(upper, gain + error)
    return replace(answer, lower=lower, upper=max(upper, gain) if is_admissible else upper, entropy=entropy)


def require_feasible(solver: TemperedSolver, closest: DualMoments, eta: float | None) -> None:
    """Refuse constraints that no law meets, or none within the entropy `eta`. `closest` is the best at theta = 0."""
    table = solver.table
    offsets = closest.dual.offsets
    if solver.is_solved(closest) and eta is not None and closest.entropy > eta + 1e-14:
        raise InputError(
            f"Infeasible: meeting {', '.join(map(repr, table.names))} takes an entropy of at least "
            f"{closest.entropy:.6g}, and eta is {eta:g}. Raise eta or widen the tolerances."
        )
    if solver.is_solved(closest) or not offsets.any():
        return
    # Where no law is admissible, the coefficients run off in a direction that proves it.
    direction = offsets / np.abs(offsets).max()
    bound = direction @ solver.wanted + np.abs(direction) @ solver.slack
    for block in table.live_blocks():
        bound += np.where(block.log_reference > -np.inf, -block.expansion(direction), -np.inf).max(0) @ block.weights
    if bound < -1e-13:
        involved = np.abs(direction[solver.outcomes :])
        names = [repr(table.names[index]) for index in np.flatnonzero(involved > 1e-6 * involved.max())]
        within = "" if table.is_independent else " without mass where the reference law has none"
        raise InputError(f"Infeasible: no joint law meets {' and '.join(names)}{within}. Move or widen the limits.")


def spread_of(table: CvaTable, influence: Array) -> Spread:
    """The sampling error of the mean influence. It is summed in parts, to take no more memory."""
    parts = [slice(start, min(start + 2**14, table.paths)) for start in range(0, table.paths, 2**14)]
    mean = sum(table.shares(rows) @ influence[rows] for rows in parts)
    unbiased = math.sqrt(table.paths / max(table.paths - 1, 1))
    return sum((Spread.of_terms(unbiased * table.shares(rows) * (influence[rows] - mean)) for rows in parts), Spread())


def _dual_value(solver: TemperedSolver, at: DualMoments) -> float:
    """No admissible law has a larger gain less entropy / theta."""
    multipliers = at.dual.slopes + at.dual.offsets / at.dual.theta
    entropy = solver.entropy(at) if solver.is_solved(at) else at.entropy
    penalised = at.gain - entropy / at.dual.theta + solver.rounding(at)
    return float(penalised + multipliers @ (solver.wanted - at.means) + np.abs(multipliers) @ solver.slack)


def _repair(solver: TemperedSolver, at: DualMoments) -> _LawRepair:
    masses = at.means[: solver.outcomes]
    wanted = solver.wanted[: solver.outcomes]
    shortfalls = np.maximum(wanted - masses, 0)
    if solver.is_solved(at) or not shortfalls.any():
        return _LawRepair()
    return _LawRepair(wanted / np.maximum(masses, wanted), shortfalls / shortfalls.sum())


def _inspect(solver: TemperedSolver, at: DualMoments, question: CvaQuestion, repair: _LawRepair) -> CvaAnswer:
    """One pass for the repaired law's figures. The bracket is left open."""
    table = solver.table
    live = table.live
    dual = at.dual
    is_solution = solver.is_solved(at) and not repair.reference_share
    # Within a budget the figure is an optimum, whose derivatives are the coefficients. At a given theta it is not.
    on_budget = question.eta is not None and dual.theta > 0 and not solver.is_saturated(at)
    change, theta_slope = (dual.offsets / dual.theta, 0.0) if on_budget else solver.tangent(at)
    of_outcomes, of_constraints = np.split(dual.slopes + change, [solver.outcomes])
    of_targets = of_constraints * table.estimated_targets

    def influence_of(tilted: TiltedBlock, mean_losses: Array) -> Array:
        if on_budget:
            return tilted.top + tilted.log_total / dual.theta
        charges = np.einsum("k,kjn,jn->n", of_constraints, tilted.block.features, tilted.law) if table.names else 0.0
        return dual.sign * mean_losses - of_outcomes @ tilted.law - charges

    has_gains = table.loss_limits[0] < 0
    masses, contributions, by_outcome = np.zeros((3, len(live)))
    means = at.means if is_solution else np.zeros(len(at.means))
    gross = entropy = 0.0
    influences = np.empty(table.paths if table.given_paths or table.in_memory else 0)
    spread = Spread()
    for tilted in solver.laws(dual):
        block = tilted.block
        weights = block.weights
        law = repair.law(tilted)
        if not is_solution:  # Else the moments have these figures already.
            means += np.concatenate([law @ weights, np.vecdot(block.features * weights, law).sum(1)])
            entropy += float(rel_entr(law, np.exp(block.log_reference)).sum(0)[weights > 0] @ weights[weights > 0])
        losses = law * block.losses
        contributions[live] += losses @ weights
        influence = influence_of(tilted, np.ones(len(law)) @ losses)
        gross += float((np.abs(losses) @ weights).sum()) if has_gains else 0.0
        if of_targets.any():  # A target that was taken from the paths moves with them.
            influence = influence + of_targets @ block.reference_means
        if len(influences):
            influences[block.rows] = influence
        else:  # Each block of simulated paths is a sample of its own.
            spread += Spread.of(weights.sum() * influence, weights / weights.sum())
    masses[live], means = np.split(means, [solver.outcomes])
    by_outcome[live] = of_outcomes
    if not live.all():
        by_outcome[~live] = _unused_multipliers(table, dual, of_constraints, influence_of, on_budget)

    evidence = {"slopes": table.in_own_units(dual.slopes), "offsets": table.in_own_units(dual.offsets), **vars(repair)}
    return CvaAnswer(
        cva=float(contributions.sum()),
        gross=gross if has_gains else float(contributions.sum()),
        theta=dual.theta,
        theta_slope=theta_slope,
        entropy=solver.entropy(at) if is_solution else max(entropy, 0.0),
        marginal_error=float(np.abs(masses - table.probabilities).max()),  # Each path keeps its weight by design.
        contributions=contributions,
        means=means,
        multipliers=np.append(by_outcome, of_constraints),
        influence=influences,
        spread=spread_of(table, influences) if len(influences) else spread,
        cells=partial(_cells, table, dual, repair),
        always_exported=table.in_memory and question.is_linear,
        evidence={"kind": "tempered", "theta": dual.theta, "solved": is_solution, **evidence},
    )


def _cells(table: CvaTable, dual: TemperedDual, repair: _LawRepair) -> Iterator[dict[str, np.ndarray]]:
    for block in table.live_blocks():
        joint = (repair.law(dual.tilt(block)) * block.weights).T
        rows, columns = np.nonzero(joint)
        yield {
            "path": block.rows.start + rows,
            "outcome": np.flatnonzero(table.live)[columns],
            "weight": joint[rows, columns],
            "loss": block.losses[columns, rows],
        }


def _unused_multipliers(
    table: CvaTable,
    dual: TemperedDual,
    of_constraints: Array,
    influence_of: Callable[[TiltedBlock, Array], Array],
    on_budget: bool,
) -> Array:
    """The multipliers of outcomes of probability 0: what a first sliver of mass there would gain."""
    live = table.live
    first = live.sum()
    log_masses = []
    net_gains = []
    for whole in (block for block in table.blocks() if block.weights.any()):
        tilted = dual.tilt(whole.of_outcomes(live))
        influence = influence_of(tilted, (tilted.law * tilted.block.losses).sum(0))
        unused = whole.of_outcomes(~live)
        gains = dual.sign * unused.losses
        logs = dual.theta * (gains - np.tensordot(dual.slopes[first:], unused.features, 1) - tilted.top)
        logs -= np.tensordot(dual.offsets[first:], unused.features, 1) + tilted.log_total
        logs += np.log(whole.weights, out=np.full(len(influence), -np.inf), where=whole.weights > 0)
        log_masses.append(logsumexp(logs, axis=1))
        net = gains - np.tensordot(of_constraints, unused.features, 1) - influence
        net_gains.append((softmax(logs, axis=1) * net).sum(1))
    if on_budget:
        return logsumexp(log_masses, axis=0) / dual.theta
    return (softmax(log_masses, axis=0) * net_gains).sum(0)
