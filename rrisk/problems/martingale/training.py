"""Learned martingale kernels: one `MartingaleKernel` for each number of assets and side serves all maturities."""

from rrisk.core.result import Result
from rrisk.problems.martingale.module import PRESETS, MartingaleKernel
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.moves.module import WassersteinSettings, solve_by_fits
from rrisk.training.session import Session

__all__ = ["PRESETS", "solve"]


def solve(problem: Martingale, settings: WassersteinSettings, session: Session) -> Result:
    """The published network knows only one maturity, so it takes a fit for each point."""
    fit_of = id if settings.published else lambda task: (task.dimension, task.side)
    return solve_by_fits(problem, problem.tasks(session.seed), MartingaleKernel, session, fit_of)
