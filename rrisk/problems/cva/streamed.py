"""From learned duals to a result, by passes over paths that need not fit in memory."""

import math
from collections.abc import Mapping
from dataclasses import replace

from rrisk.core.result import Result
from rrisk.problems.cva.certificate import certify, require_entropy, require_feasible
from rrisk.problems.cva.exact import annealing
from rrisk.problems.cva.newton import Dual, Moments, Newton
from rrisk.problems.cva.problem import CVA
from rrisk.problems.cva.questions import Answer, Question, asked, everything
from rrisk.problems.cva.result import assemble
from rrisk.problems.cva.settings import StreamSettings
from rrisk.problems.cva.table import Table, build

_ACCEPTED_GAP = 5e-3
_POLISHED_GAP = 1e-5


def streamed_table(problem: CVA, seed: int) -> Table:
    """The table whose passes read or simulate the paths again. Constraints that no law meets are refused here."""
    table = build(problem, seed, in_memory=False)
    if not table.reference_is_admissible:
        newton = Newton(table)
        closest = annealing.start(newton, 1)
        require_feasible(newton, closest)
        require_entropy(newton, closest, min(problem.questions.get("eta", [math.inf])))
    return table


def stressed_questions(problem: CVA, table: Table) -> list[Question]:
    """Those with something to learn: all but the reference itself."""
    return [each for each in everything(problem, table.scale, curve_when_small=False) if each.theta or each.eta]


def as_learned(table: Table, question: Question, dual: Dual) -> Answer:
    """What a dual proves with no polishing."""
    newton = _newton(table, question)
    return certify(newton, newton.measure(dual), question, _ACCEPTED_GAP)


def learned_result(
    problem: CVA, table: Table, duals: Mapping[Question, Dual], settings: StreamSettings, seed: int
) -> Result:
    """Refine each dual by passes over the paths, and certify it on those paths."""
    answers = {question: as_learned(table, question, dual) for question, dual in duals.items()}
    learned_cvas = {question: answer.cva for question, answer in answers.items()}
    for question in everything(problem, table.scale, curve_when_small=False):
        newton = _newton(table, question)
        if question not in duals:
            at = annealing.start(newton, question.sign)
        elif settings.polish_passes:
            newton.budget = 1 + settings.polish_passes
            at = _polished(newton, duals[question], question, min(settings.target_gap or 1, _POLISHED_GAP))
        else:
            continue
        answers[question] = certify(newton, at, question, _ACCEPTED_GAP)

    result = assemble(problem, table, answers, seed, "Raise solver.polish_passes or solver.steps.")
    points = [
        replace(point, extra={**point.extra, "learned_cva": learned_cvas.get(question)})
        for point, (_, question) in zip(result.points, asked(problem, table.scale), strict=True)
    ]
    return replace(result, points=tuple(points))


def _newton(table: Table, question: Question) -> Newton:
    return Newton(table.with_independence() if question.is_linear else table)


def _polished(newton: Newton, learned: Dual, question: Question, gap: float) -> Moments:
    """Newton's method on the streamed paths. Theta stops growing once the linear bound is within `gap`."""
    at = newton.solve(newton.measure(learned), most_passes=8)
    # Newton's method reaches further at a smaller theta, so a dual that was learned roughly restarts from there.
    while newton.error(at) > 1e-3 and at.dual.theta * newton.table.scale > 3:
        if newton.passes >= newton.budget:
            return at
        at = newton.solve(newton.measure(replace(learned, theta=at.dual.theta / 10)), most_passes=8)
    at = newton.solve(at)
    if question.theta is None:
        return annealing.spend(newton, at, question.eta or 0.0)
    return annealing.follow(newton, at, max(question.theta, at.dual.theta), gap=gap)
