"""Learned martingale kernels: one `MartingaleKernel` for each number of assets and side serves all maturities."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrisk.core.result import Result
from rrisk.problems.martingale.module import MartingaleKernel
from rrisk.problems.martingale.preparation import tasks_of
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.martingale.result import answer
from rrisk.problems.martingale.settings import PRESETS
from rrisk.problems.martingale.task import MartingaleTask
from rrisk.training.session import Session
from rrisk.wasserstein.settings import WassersteinSettings
from rrisk.wasserstein.task import Solution

__all__ = ["PRESETS", "solve"]

TRAINED_MATURITIES = 3  # The network takes the maturity as an input, and serves those in between as well.


def solve(problem: Martingale, settings: WassersteinSettings, session: Session) -> Result:
    def fit_of(task: MartingaleTask) -> tuple[object, ...]:
        """The published network knows only one maturity."""
        return task.dimension, task.side, task.at["h"] if settings.published else None

    tasks = tasks_of(problem, session.seed)
    learned = sorted((task for task in tasks if not (task.is_still or task.unbounded)), key=lambda task: task.at["h"])
    session.plan(len(set(map(fit_of, learned))))
    modules: dict[tuple[object, ...], MartingaleKernel] = {}

    def solver(task: MartingaleTask) -> Solution:
        fit = fit_of(task)
        if fit not in modules:
            served = [other for other in learned if fit_of(other) == fit]
            picks = np.unique(np.linspace(0, len(served) - 1, TRAINED_MATURITIES).round().astype(int))
            modules[fit] = session.module(MartingaleKernel, problem, _tasks=[served[pick] for pick in picks])
            session.fit(modules[fit])
        return modules[fit].solution(task)

    result = answer(problem, tasks, solver)
    return replace(result, models={module.stage: module.network.saved() for module in modules.values()})
