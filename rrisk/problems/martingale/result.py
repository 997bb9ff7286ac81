"""From a solver's kernels to the Result: add the figures for small uncertainty, and each point's time."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from rrisk.core.result import Result
from rrisk.functions.checked import is_random
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.martingale.sensitivity import curvature_figures
from rrisk.problems.martingale.task import MartingaleTask
from rrisk.wasserstein.result import build_result, staying
from rrisk.wasserstein.task import Solution


def answer(
    problem: Martingale, tasks: Sequence[MartingaleTask], solver: Callable[[MartingaleTask], Solution]
) -> Result:
    """`solver` sees only the tasks in which something may gain."""

    def completed(task: MartingaleTask) -> Solution:
        started = time.perf_counter()
        solution = staying(task) if task.is_still else solver(task)
        extra = {"multiplier": float(solution.multipliers.cost), **solution.extra}
        if task.at["h"] > 0 and not task.nonnegative and not is_random(task.payoff):
            scenarios = task.scenarios
            extra |= curvature_figures(task.payoff, task.sign, scenarios.x, scenarios.weights, task.penalty)
        extra["seconds"] = time.perf_counter() - started
        plotted = task.at["h"] == max(problem.h)
        return replace(solution, extra=extra, respond=solution.respond if plotted else None)

    details = {"kernel": problem.kernel, "nonnegative": problem.nonnegative}
    result = build_result(problem, tasks, completed, "Price of {} under martingale uncertainty", details)
    points = [replace(point, extra={"seconds": 0.0} | dict(point.extra)) for point in result.points]
    return replace(result, points=tuple(points))
