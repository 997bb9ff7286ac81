"""From any dual, solved or learned, to a joint law with the right marginals and a bracket that holds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, rel_entr, softmax

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.problems.cva.evidence import in_own_units
from rrisk.problems.cva.exact import annealing
from rrisk.problems.cva.newton import Dual, Moments, Newton, Tilted, expansion
from rrisk.problems.cva.questions import Answer, Cells, Question
from rrisk.problems.cva.standard_error import PathVariance
from rrisk.problems.cva.table import ROUNDING, Block

SOLVED = 2e-10  # with an error below this, the marginals and constraints hold up to rounding
_NO_MASS = 1e-100


@dataclass(frozen=True, eq=False)
class _Law:
    """A dual's law. To repair it, outcomes with too much mass shed some to those with too little.

    The repair is that of Altschuler, Weed and Rigollet (2017). Mixing in the reference then lowers the entropy.
    """

    dual: Dual
    kept: Array | None = None
    shortfalls: Array | None = None
    reference_share: float = 0.0

    def given_path(self, block: Block, tilted: Tilted) -> Array:
        law = tilted.law * (tilted.law > _NO_MASS)
        if self.kept is not None and self.shortfalls is not None:
            law = law * self.kept[:, None] + np.outer(self.shortfalls, (1 - self.kept) @ law)
        if self.reference_share:
            law = law + self.reference_share * (np.exp(block.log_reference) - law)
        return law


class LawFigures(NamedTuple):
    """What one pass over the paths says about a law. Arrays go by outcome, but `means` by constraint."""

    masses: Array
    contributions: Array
    means: Array
    gross: float
    entropy: float  # 0 unless it was asked for
    path_error: float
    variance: PathVariance
    unused_multipliers: Array


def certify(
    newton: Newton,
    at: Moments,
    question: Question,
    accepted_gap: float,
    solved_figures: Callable[[Array], LawFigures] | None = None,
) -> Answer:
    """The answer that `at` supports. It has converged if its bracket is within `accepted_gap`, relatively.

    `solved_figures` spares a pass over the paths, where a solver has the figures of its law given the multipliers.
    """
    table = newton.table
    dual = at.dual
    solved = newton.error(at) <= SOLVED
    law = _Law(dual) if solved else _repaired(newton, at)
    on_budget = question.eta is not None and dual.theta > 0 and not annealing.saturated(newton, at)
    change, theta_slope = (dual.offsets / dual.theta, 0.0) if on_budget else newton.tangent(at)
    if solved_figures is not None and solved and not on_budget and table.live.all():
        figures = solved_figures(dual.slopes + change)
    else:
        figures = _inspected(newton, law, change, on_budget, with_entropy=not solved)
    answer = _answer(newton, law, change, figures, solved)
    entropy = annealing.entropy(newton, at) if solved else answer.entropy or 0.0
    eta = math.inf if question.eta is None else question.eta * (1 + 10 * annealing.ENTROPY_PRECISION) + 1e-14
    if entropy > eta and question.eta is not None and table.reference_is_admissible:
        law = replace(law, reference_share=1 - question.eta / entropy)
        answer = _answer(newton, law, change, _inspected(newton, law, change, on_budget, with_entropy=True), False)
        entropy = min(answer.entropy or 0.0, question.eta)
    if solved and dual.theta == 0 and table.reference_is_admissible:
        answer = replace(answer, cva=table.reference_cva)

    gain = dual.sign * answer.cva
    admissible = table.admits(answer.means) and entropy <= eta
    lower = gain if admissible else None
    upper = newton.linear_bound(at)
    if question.eta is not None and dual.theta > 0:
        upper = min(upper, _dual_value(newton, at) + question.eta / dual.theta)
    elif question.eta is not None and solved and question.eta <= entropy + 1e-14:
        upper = gain
    elif question.theta is not None and not question.is_linear:
        if solved:
            drift = abs(float((dual.slopes + change) @ newton.residual(at)))
            error = drift + ROUNDING * float(np.abs(dual.slopes) @ newton.sizes) if dual.theta else 0.0
        elif admissible and dual.theta > 0:
            # The law is within theta x the duality gap of the solution in entropy; Pinsker's inequality does the rest.
            distance = dual.theta * (_dual_value(newton, at) - gain) + entropy
            error = table.loss_range * math.sqrt(max(distance, 1e-15) / 2)
        else:
            error = math.inf
        shortfall = min(error, entropy / dual.theta) if dual.theta else error
        lower = gain - shortfall if admissible and shortfall < math.inf else None
        if dual.theta >= question.theta:
            upper = min(upper, gain + error)
    if admissible:
        upper = max(upper, gain)
    converged = lower is not None and upper - lower <= accepted_gap * table.gap_scale(answer.gross)
    return replace(answer, lower=lower, upper=upper, entropy=entropy, converged=converged, theta_slope=theta_slope)


def require_entropy(newton: Newton, closest: Moments, eta: float) -> None:
    """`closest` is the solution at theta = 0."""
    if newton.error(closest) <= SOLVED and closest.entropy > eta + 1e-14:
        raise InputError(
            f"Infeasible: meeting {', '.join(map(repr, newton.table.names))} takes an entropy of at least "
            f"{closest.entropy:.6g}, and eta is {eta:g}. Raise eta or widen the tolerances."
        )


def require_feasible(newton: Newton, closest: Moments) -> None:
    """Where no law is admissible, the coefficients at theta = 0 run off in a direction that proves it."""
    if newton.error(closest) <= SOLVED:
        return
    direction = closest.dual.offsets / np.abs(closest.dual.offsets).max()
    bound = direction @ newton.wanted + np.abs(direction) @ newton.slack
    for block in newton.table.live_blocks():
        bound += np.where(block.log_reference > -np.inf, -expansion(direction, block), -np.inf).max(0) @ block.weights
    if bound < -1e-13:
        involved = np.abs(direction[newton.outcomes :])
        names = [repr(newton.table.names[index]) for index in np.flatnonzero(involved > 1e-6 * involved.max())]
        within = "" if newton.table.is_independent else " without mass where the reference law has none"
        raise InputError(f"Infeasible: no joint law meets {' and '.join(names)}{within}. Move or widen the limits.")


def _dual_value(newton: Newton, at: Moments) -> float:
    """No admissible law has a larger gain less entropy / theta."""
    multipliers = at.dual.slopes + at.dual.offsets / at.dual.theta
    entropy = annealing.entropy(newton, at) if newton.error(at) <= SOLVED else at.entropy
    penalised = at.gain - entropy / at.dual.theta + newton.rounding(at)
    return float(penalised + multipliers @ (newton.wanted - at.means) + np.abs(multipliers) @ newton.slack)


def _repaired(newton: Newton, at: Moments) -> _Law:
    masses = at.means[: newton.outcomes]
    wanted = newton.wanted[: newton.outcomes]
    shortfalls = np.maximum(wanted - masses, 0)
    if not shortfalls.any():
        return _Law(at.dual)
    return _Law(at.dual, wanted / np.maximum(masses, wanted), shortfalls / shortfalls.sum())


def _inspected(newton: Newton, law: _Law, change: Array, on_budget: bool, with_entropy: bool) -> LawFigures:
    """The dual's slopes plus `change` are the multipliers."""
    table = newton.table
    live = table.live
    dual = law.dual
    of_constraints = (dual.slopes + change)[newton.outcomes :]
    variance = PathVariance(table, of_constraints)
    unused = _UnusedOutcomes(dual, of_constraints, on_budget)
    masses, contributions = np.zeros((2, len(live)))
    means = np.zeros(len(table.names))
    gross = entropy = path_error = 0.0
    for whole in table.blocks():
        block = whole if live.all() else whole.of_outcomes(live)
        tilted = dual.tilt(block)
        given_path = law.given_path(block, tilted)
        masses[live] += given_path @ block.weights
        path_error = max(path_error, np.abs((given_path.sum(0) - 1) * block.weights).max())
        expected_losses = given_path * block.losses
        contributions[live] += expected_losses @ block.weights
        gross += float(np.abs(expected_losses, out=expected_losses).sum(0) @ block.weights)
        means += np.einsum("kjn,jn->kn", block.features, given_path) @ block.weights
        if with_entropy:
            terms = rel_entr(given_path, np.exp(block.log_reference)).sum(0)
            entropy += float(terms[block.weights > 0] @ block.weights[block.weights > 0])
        if on_budget:
            influence = tilted.top + tilted.log_total / dual.theta
        else:
            influence = tilted.top + np.einsum("jn,jn->n", tilted.law, tilted.net - expansion(change, block))
        variance.add(block, influence)
        if not live.all():
            unused.add(whole.of_outcomes(~live), tilted, influence)
        del tilted, given_path, expected_losses  # Or they would stay while the next block's are made.
    return LawFigures(masses, contributions, means, gross, entropy, path_error, variance, unused.multipliers())


def _answer(newton: Newton, law: _Law, change: Array, figures: LawFigures, is_solution: bool) -> Answer:
    """The bracket is left open."""
    table = newton.table
    live = table.live
    dual = law.dual
    multipliers = dual.slopes + change
    by_outcome = np.zeros(len(live))
    by_outcome[live] = multipliers[: newton.outcomes]
    by_outcome[~live] = figures.unused_multipliers

    def cells() -> Iterator[Cells]:
        start = 0
        outcomes = np.flatnonzero(live)
        for block in table.live_blocks():
            joint = (law.given_path(block, dual.tilt(block)) * block.weights).T
            rows, columns = np.nonzero(joint)
            yield Cells(start + rows, outcomes[columns], joint[rows, columns], block.losses[columns, rows])
            start += len(joint)

    return Answer(
        cva=float(figures.contributions.sum()),
        gross=figures.gross,
        lower=None,
        upper=math.inf,
        converged=False,
        theta=dual.theta,
        entropy=max(figures.entropy, 0.0),
        marginal_error=float(max(np.abs(figures.masses - table.probabilities).max(), figures.path_error)),
        contributions=figures.contributions,
        means=figures.means,
        multipliers=np.append(by_outcome, multipliers[newton.outcomes :]),
        path_variance=figures.variance.total(),
        effective_paths=figures.variance.effective_paths(),
        path_influence=figures.variance.influence(),
        cells=cells,
        is_sparse=False,
        evidence={
            "kind": "tempered",
            "theta": dual.theta,
            "slopes": in_own_units(table, dual.slopes),
            "offsets": in_own_units(table, dual.offsets),
            "solved": is_solution,
            "kept": law.kept,
            "shortfalls": law.shortfalls,
            "reference_share": law.reference_share,
        },
    )


class _UnusedOutcomes:
    """The multipliers of outcomes of probability 0: what a first sliver of mass there would gain."""

    def __init__(self, dual: Dual, multipliers: Array, on_budget: bool) -> None:
        self._dual = dual
        self._multipliers = multipliers
        self._on_budget = on_budget
        self._log_masses: list[Array] = []
        self._gains: list[Array] = []

    def add(self, block: Block, tilted: Tilted, influence: Array) -> None:
        if not block.weights.any():
            return
        dual = self._dual
        first = len(dual.slopes) - len(self._multipliers)
        gains = dual.sign * block.losses
        logs = dual.theta * (gains - np.tensordot(dual.slopes[first:], block.features, 1) - tilted.top)
        logs -= np.tensordot(dual.offsets[first:], block.features, 1) + tilted.log_total
        logs = np.where(block.weights > 0, logs + np.log(np.maximum(block.weights, _NO_MASS)), -np.inf)
        self._log_masses.append(logsumexp(logs, axis=1))
        net = gains - np.tensordot(self._multipliers, block.features, 1) - influence
        self._gains.append((softmax(logs, axis=1) * net).sum(1))

    def multipliers(self) -> Array:
        if not self._gains:
            return np.zeros(0)
        if self._on_budget:
            return logsumexp(self._log_masses, axis=0) / self._dual.theta
        return (softmax(self._log_masses, axis=0) * self._gains).sum(0)
