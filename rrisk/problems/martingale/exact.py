"""Exact martingale kernels: one asset, a payoff of one linear form, a maximum of affine pieces, or a FactorSum."""

from __future__ import annotations

from rrisk.core.result import Result
from rrisk.functions.structure import structure_of
from rrisk.problems.martingale.certificate import MartingaleTransform, method_for
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.moves.exact import solve_exactly


def obstacle(problem: Martingale) -> str | None:
    for assets in problem.assets:
        known = structure_of(problem.checked_payoff(assets), assets)
        if method_for(known, problem.order, problem.kernel, nonnegative=False) is None:
            return (
                "on several assets the payoff must be a basket, a maximum of affine functions or, at the order 2, a "
                "FactorSum"
            )
        if method_for(known, problem.order, problem.kernel, problem.nonnegative) is None:
            return "it keeps prices non-negative only for one asset"
    return None


def solve(problem: Martingale, seed: int) -> Result:
    return solve_exactly(problem, seed, MartingaleTransform)
