"""Wrong-way risk from streamed paths, for simulators and for cubes that do not fit in memory."""

from dataclasses import replace

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.result import Result
from rrisk.problems.cva.certificate import certify, require_entropy, require_feasible
from rrisk.problems.cva.exact import annealing
from rrisk.problems.cva.module import StreamedDual, StreamSettings
from rrisk.problems.cva.newton import Dual, Moments, Newton
from rrisk.problems.cva.problem import CVA
from rrisk.problems.cva.questions import Answer, Question, asked, everything
from rrisk.problems.cva.result import assemble
from rrisk.problems.cva.table import Table, build, losses_and_features
from rrisk.training.sampler import Draw, Sampler
from rrisk.training.session import Session

PRESETS = {"neural": StreamSettings(steps=800, batch_size=2048, learning_rate=0.1)}

_ACCEPTED_GAP = 5e-3
_POLISHED_GAP = 1e-5


def solve(problem: CVA, settings: StreamSettings, session: Session) -> Result:
    """Learn the duals from batches, refine them by passes over the paths, and certify them on those paths."""
    table = build(problem, session.seed, in_memory=False)
    questions = everything(problem, table.scale, curve_when_small=False)
    closest = annealing.start(Newton(table), 1) if not table.reference_is_admissible else None
    if closest is not None:
        require_feasible(Newton(table), closest)
        require_entropy(Newton(table), closest, min(problem.eta or [np.inf]))

    learned: dict[Question, Dual] = {}
    if stressed := [question for question in questions if question.theta or question.eta]:
        module = StreamedDual(settings, table, stressed)
        session.fit(module, Sampler(_draw(problem, table), settings.batch_size, draw_per_rank=True), "dual")
        learned = dict(zip(stressed, module.duals(), strict=True))

    answers: dict[Question, Answer] = {}
    as_learned: dict[Question, float] = {}
    for question in questions:
        newton = Newton(table.with_independence() if question.is_linear else table)
        if question in learned:
            at = newton.measure(learned[question])
            answers[question] = certify(newton, at, question, _ACCEPTED_GAP)
            as_learned[question] = answers[question].cva
            if not settings.polish_passes:
                continue
            newton.budget = newton.passes + settings.polish_passes
            at = _polished(newton, at, question, min(settings.target_gap or 1, _POLISHED_GAP))
        else:
            at = annealing.start(newton, question.sign)
        answers[question] = certify(newton, at, question, _ACCEPTED_GAP)

    result = assemble(problem, table, answers, session.seed, "Raise solver.polish_passes or solver.steps.")
    points = [
        replace(point, extra={**point.extra, "learned_cva": as_learned.get(question)})
        for point, (_, question) in zip(result.points, asked(problem, table.scale), strict=True)
    ]
    return replace(result, points=tuple(points))


def _draw(problem: CVA, table: Table) -> Draw:
    """Batches of losses, constraints' variables and log reference probabilities, each with the paths first."""
    live = table.live
    if table.is_independent:
        log_probabilities = np.log(table.probabilities[live])

        def fresh(rng: np.random.Generator, size: int) -> tuple[Array, ...]:
            losses, features = losses_and_features(problem, problem.source.draw(rng, size), table.feature_scales)
            return (
                losses[live].T / table.scale,
                np.moveaxis(features[:, live], -1, 0),
                np.tile(log_probabilities, (size, 1)),
            )

        return fresh
    # A dependent reference law belongs to the paths at hand, so the batches come from those.
    weights, losses, *others = (np.concatenate(part, axis=-1) for part in zip(*table.live_blocks(), strict=True))
    held = [np.moveaxis(part, -1, 0) for part in (losses / table.scale, *others)]

    def resampled(rng: np.random.Generator, size: int) -> tuple[Array, ...]:
        rows = rng.choice(len(weights), size, p=weights)
        return tuple(part[rows] for part in held)

    return resampled


def _polished(newton: Newton, at: Moments, question: Question, gap: float) -> Moments:
    """Newton's method on the streamed paths. Theta stops growing once the linear bound is within `gap`."""
    learned = at.dual
    # Newton's method reaches further at a smaller theta, so a dual that was learned roughly restarts from there.
    while newton.error(at := newton.solve(at, most_passes=8)) > 1e-3 and at.dual.theta * newton.table.scale > 3:
        if newton.passes >= newton.budget:
            return at
        at = newton.measure(replace(learned, theta=at.dual.theta / 10))
    at = newton.solve(at)
    if question.theta is None:
        return annealing.spend(newton, at, question.eta or 0.0)
    return annealing.follow(newton, at, max(question.theta, at.dual.theta), gap=gap)
