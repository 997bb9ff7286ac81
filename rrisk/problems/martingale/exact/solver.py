"""Exact martingale kernels: one asset, a payoff of one linear form, or a maximum of affine pieces."""

from __future__ import annotations

from functools import partial

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.result import Result
from rrisk.problems.martingale import certificate
from rrisk.problems.martingale.exact import books
from rrisk.problems.martingale.exact.lines import best_on_line, reach
from rrisk.problems.martingale.preparation import tasks_of
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.martingale.result import answer
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.wasserstein.curve import with_curve
from rrisk.wasserstein.factors import splits
from rrisk.wasserstein.multipliers import optimise
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import Solution

# Even steps find features far out, and geometric ones those close by.
GRID = np.r_[np.geomspace(1e-5, 1 / 32, 48, endpoint=False), np.linspace(1 / 32, 1, 208)]


def obstacle(problem: Martingale) -> str | None:
    for assets in problem.assets:
        payoff = problem.checked_payoff(assets)
        if problem.kernel == "any" and splits(payoff, assets, problem.order):
            continue
        if assets > 1 and payoff.pieces(assets) is None and payoff.profile(assets) is None:
            return (
                "on several assets the payoff must be a basket, a maximum of affine functions or, at the order 2, a "
                "FactorSum"
            )
        if assets > 1 and problem.nonnegative:
            return "it keeps prices non-negative only for one asset"
    return None


def solve(problem: Martingale, seed: int) -> Result:
    def solver(task: MartingaleTask) -> Solution:
        if task.kernel == "any" and splits(task.payoff, task.dimension, task.order):
            return certificate.with_dual(task, optimise(task, partial(books.respond, task), 1e-4))
        structured = certificate.is_sharp(task)
        tolerance = 1e-9 if structured and not task.scenarios.drawn else 1e-5
        solution = optimise(task, task.responder(certificate.best_kernels if structured else _from_grid), tolerance)
        return certificate.with_dual(task, solution, proven=structured or task.payoff.lipschitz(1) is not None)

    tasks = tasks_of(problem, seed)
    result = answer(problem, tasks, solver)
    if not all(map(certificate.is_sharp, tasks)):
        return result
    return with_curve(result, problem, tasks, "h", partial(solve, seed=seed))


def _from_grid(task: MartingaleTask, x: Array) -> tuple[Kernels, Array]:
    """The concave envelope on a grid. Without a Lipschitz constant the grid may miss a spike, and proves nothing."""
    radius = reach(task, x, np.ones((1, 1)))
    if (lipschitz := task.payoff.lipschitz(1)) is not None:
        radius = min(radius or np.inf, float(task.best_distance(np.array(2 * lipschitz))))
    found = [
        best_on_line(task, x[rows], np.ones_like(x[rows]), np.tile(radius * GRID, (len(x[rows]), 1)))
        for rows in chunks(len(x), 8 * len(GRID))
    ]
    offered = Kernels(*map(np.concatenate, zip(*found, strict=True)))
    kernels, gain = task.better(x, Kernels.stay(x), np.zeros(len(x)), offered)
    ceiling = certificate.ceiling(task, x, kernels)
    return kernels, gain if ceiling is None else ceiling
