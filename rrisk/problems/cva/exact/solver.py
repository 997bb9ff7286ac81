"""Wrong-way risk with all paths in memory: the linear programme, and Newton's method for the tempered bound."""

import math

from rrisk.core.errors import InputError
from rrisk.core.resources import available_memory
from rrisk.core.result import Result
from rrisk.problems.cva.certificate import certify, require_entropy, require_feasible
from rrisk.problems.cva.exact import annealing, ipfp, scaling
from rrisk.problems.cva.exact.linear import LinearProgramme
from rrisk.problems.cva.newton import Moments, Newton
from rrisk.problems.cva.problem import CVA
from rrisk.problems.cva.questions import Answer, Question, everything
from rrisk.problems.cva.result import assemble
from rrisk.problems.cva.table import MODEST_BYTES, build, needed_bytes

_ACCEPTED_GAP = 1e-7


def obstacle(problem: CVA) -> str | None:
    needed = needed_bytes(problem)
    if problem.reference is None and needed > MODEST_BYTES and needed > available_memory():
        return f"{problem.source.count:,} paths need about {needed / 1e9:,.1f} GB of memory, which is not free"
    return None


def solve(problem: CVA, seed: int) -> Result:
    table = build(problem, seed)
    linear = LinearProgramme(table)
    newton = Newton(table)
    if not table.reference_is_admissible:
        linear.require_feasible()
    answers: dict[Question, Answer] = {}
    latest: dict[tuple[int, bool], Moments] = {}
    for question in everything(problem, table.scale, curve_when_small=True):
        if question.is_linear:
            answers[question] = linear.solve(question.sign)
            continue
        route = (question.sign, question.theta is None)
        latest[route], answers[question] = _tempered(newton, question, latest.get(route))
    return assemble(problem, table, answers, seed)


def solve_paper(problem: CVA, seed: int) -> Result:
    """Plain IPFP for a finite theta. The paper leaves the linear programme to any solver, so that is the exact one."""
    table = build(problem, seed)
    linear = LinearProgramme(table)
    newton = Newton(table)
    questions = everything(problem, table.scale, curve_when_small=False)
    if problem.constraints and not all(question.is_linear for question in questions):
        raise InputError("Plain IPFP takes no expectation constraints. Use solver=exact, or only an infinite theta.")
    answers = {}
    for question in questions:
        sign, theta, eta = question
        if question.is_linear:
            answers[question] = linear.solve(sign)
        else:
            at = ipfp.spend(newton, sign, eta or 0.0) if theta is None else ipfp.fit(newton, sign, theta)
            answers[question] = certify(newton, at, question, _ACCEPTED_GAP)
    return assemble(problem, table, answers, seed, "Plain IPFP stalls at a large theta: use solver=exact.")


def _tempered(newton: Newton, question: Question, latest: Moments | None) -> tuple[Moments, Answer]:
    if question.theta is not None and scaling.applies(newton.table, question.sign, question.theta):
        solution = scaling.Scaling(newton, question.sign, question.theta).solve()
        if solution is not None:
            return solution.moments, certify(newton, solution.moments, question, _ACCEPTED_GAP, solution.figures)
    at = _annealed(newton, question, latest)
    return at, certify(newton, at, question, _ACCEPTED_GAP)


def _annealed(newton: Newton, question: Question, at: Moments | None) -> Moments:
    """The solution, from that of the last question on this route if there was one."""
    table = newton.table
    if at is None and (table.names or question.theta is None):
        at = annealing.start(newton, question.sign)
        require_feasible(newton, at)
        require_entropy(newton, at, math.inf if question.eta is None else question.eta)
    if question.theta is None:
        assert at is not None and question.eta is not None
        return annealing.spend(newton, at, question.eta)
    if at is None or (at.dual.theta == 0 and not table.names):
        return annealing.from_scratch(newton, question.sign, question.theta)
    return annealing.follow(newton, at, question.theta)
