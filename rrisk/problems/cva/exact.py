"""Wrong-way risk with all paths in memory (Glasserman and Yang, 2015).

An infinite theta is a transport problem between the paths and the outcomes. A finite theta, or a budget of entropy, is
the tempered problem. So is an infinite theta whose transport plan breaks a constraint: theta then rises until the
bracket closes.
"""

import math
from collections.abc import Callable

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time
from rrisk.core.errors import InputError
from rrisk.core.resources import available_memory
from rrisk.core.result import Result
from rrisk.problems.cva.certificate import CvaAnswer, certify, require_feasible, spread_of
from rrisk.problems.cva.problem import CVA, CvaQuestion, all_questions, asked
from rrisk.problems.cva.result import assemble
from rrisk.problems.cva.table import MODEST_BYTES, CvaTable, build, needed_bytes
from rrisk.problems.cva.tempered import TEMPERED, DualMoments, TemperedSolver
from rrisk.problems.cva.transport import maximise

_ACCEPTED_GAP = 1e-7

# The tempered solution for a question, from that for the last one of its kind and side, if there was one.
_Method = Callable[[TemperedSolver, CvaQuestion, DualMoments | None], DualMoments]


def obstacle(problem: CVA) -> str | None:
    needed = needed_bytes(problem)
    if problem.reference is None and needed > MODEST_BYTES and needed > available_memory():
        return f"{problem.source.count:,} paths need about {needed / 1e9:,.1f} GB of memory, which is not free"
    return None


def solve(problem: CVA, seed: int) -> Result:
    return _solved(problem, seed, _by_newton, curve_when_small=True, remedy="")


def solve_paper(problem: CVA, seed: int) -> Result:
    """Plain IPFP for a finite theta. The paper leaves the linear programme to any solver, so that is the exact one."""
    if problem.constraints and not all(each.is_linear for each in all_questions(problem, 1.0)):
        raise InputError("Plain IPFP takes no expectation constraints. Use solver=exact, or only an infinite theta.")
    remedy = "Plain IPFP stalls at a large theta: use solver=exact."
    return _solved(problem, seed, _by_ipfp, curve_when_small=False, remedy=remedy)


def _solved(problem: CVA, seed: int, method: _Method, curve_when_small: bool, remedy: str) -> Result:
    table = build(problem, seed)
    solver = TemperedSolver(table)
    points = {question for _, question in asked(problem, table.scale)}
    answers = {}
    latest: dict[tuple[int, bool], DualMoments] = {}
    for question in all_questions(problem, table.scale, curve_when_small):
        if question not in points and out_of_time():
            continue
        if question.is_linear:
            answers[question] = _linear_answer(table, question)
        else:
            kind = (question.sign, question.theta is None)
            latest[kind] = method(solver, question, latest.get(kind))
            answers[question] = certify(solver, latest[kind], question)
    return assemble(problem, table, answers, seed, _ACCEPTED_GAP, remedy)


def _by_newton(solver: TemperedSolver, question: CvaQuestion, at: DualMoments | None) -> DualMoments:
    if at is None and question.theta is not None and not solver.table.names:
        at = solver.start(question.sign, question.theta)
    elif at is None:
        at = solver.closest(question.sign)
        if not solver.is_solved(at):
            _require_each_reachable(solver.table)
        require_feasible(solver, at, question.eta)
    if question.theta is None:
        return solver.spend(at, question.eta or 0.0, solver.follow)
    return solver.follow(at, question.theta, gap=_ACCEPTED_GAP / 1000 if question.is_linear else 0.0)


def _by_ipfp(solver: TemperedSolver, question: CvaQuestion, _: DualMoments | None) -> DualMoments:
    def fitted(_: DualMoments | None, theta: float) -> DualMoments:
        return solver.measure(solver.ipfp(question.sign, theta, TEMPERED.precision, most_sweeps=20_000).dual)

    at = fitted(None, question.theta or 0.0)
    return at if question.eta is None else solver.spend(at, question.eta, fitted)


def _linear_answer(table: CvaTable, question: CvaQuestion) -> CvaAnswer:
    answer = _transport_answer(table, question.sign)
    if answer is not None and table.admits(answer.means):
        return answer
    solver = TemperedSolver(table.with_independence())
    return certify(solver, _by_newton(solver, question, None), question)


def _transport_answer(table: CvaTable, sign: int) -> CvaAnswer | None:
    """The extreme without the constraints, or None at the time limit."""
    weights = table.weights()
    gains = table.by_path(lambda block: sign * block.losses)
    if (plan := maximise(gains, weights, table.probabilities)) is None:
        return None
    rows, columns, masses = plan.rows, plan.columns, plan.masses
    losses = sign * gains[rows, columns] + 0.0
    cva = float(losses @ masses)
    outcomes = len(table.probabilities)
    errors = np.append(
        np.bincount(rows, masses, table.paths) - weights, np.bincount(columns, masses, outcomes) - table.probabilities
    )
    means = [_variable(table, index)[rows, columns] @ masses for index in range(len(table.names))]
    unbound = np.zeros(len(table.names))
    return CvaAnswer(
        cva=cva,
        gross=float(np.abs(losses) @ masses),
        lower=sign * cva,
        upper=max(min(plan.proof.bound, table.largest_gain(sign)), sign * cva),
        theta=math.inf,
        entropy=None,
        marginal_error=float(np.abs(errors).max()),
        contributions=np.bincount(columns, masses * losses, outcomes).astype(float),
        means=np.array(means),
        multipliers=np.append(plan.least.potentials, unbound),
        influence=plan.least.row_potentials,
        spread=spread_of(table, plan.least.row_potentials),
        cells=lambda: iter([{"path": rows, "outcome": columns, "weight": masses, "loss": losses}]),
        always_exported=True,
        evidence={"kind": "linear", "slopes": np.append(plan.proof.potentials[table.live], unbound)},
    )


def _variable(table: CvaTable, index: int) -> Array:
    return table.by_path(lambda block: block.features[index])


def _require_each_reachable(table: CvaTable) -> None:
    """Name the constraints that no law meets even alone, with the range that is possible."""
    faults = []
    for index, name in enumerate(table.names):
        least, most = (
            maximise(sign * _variable(table, index), table.weights(), table.probabilities) for sign in (-1, 1)
        )
        if least is None or most is None:
            break
        figures = [-least.proof.bound + 0.0, most.proof.bound, table.targets[index], table.tolerances[index]]
        low, high, target, tolerance = np.multiply(figures, table.feature_scales[index])
        if not low - tolerance <= target <= high + tolerance:
            faults.append(
                f"{name!r} asks for {target:.8g} ± {tolerance:.3g}, but every joint law gives between {low:.8g} and "
                f"{high:.8g}"
            )
    if faults:
        raise InputError(f"Infeasible: {'; '.join(faults)}. Move the target or widen the tolerance.")
