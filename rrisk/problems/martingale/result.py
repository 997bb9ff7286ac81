"""Run a solver over every number of assets, side and maturity, and turn its models into a Result."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from rrisk.core.checks import sides
from rrisk.core.result import Point, Result
from rrisk.functions.transport_penalties import Ball, Penalty
from rrisk.problems.martingale.certificate import concave
from rrisk.problems.martingale.export import Export
from rrisk.problems.martingale.kernels import Pointwise
from rrisk.problems.martingale.multipliers import Responder, Response, respond, stay
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.martingale.scenarios import scenarios_of
from rrisk.problems.martingale.second_order import curvature_figures
from rrisk.problems.martingale.unbounded import outgrows
from rrisk.wasserstein.margins import NO_DUAL, OPEN_SHARE, PASSED_DUAL, margin_point, unbounded_point
from rrisk.wasserstein.scenarios import Scenarios


@dataclass(frozen=True)
class Solution:
    """A solver's model for one maturity. A `sharp` dual side would meet the best model; `estimated` is no bound."""

    response: Response
    responder: Responder
    sharp: bool = True
    estimated: bool = False
    extra: dict[str, Any] = field(default_factory=dict)


# Yields a solution for each of the maturities, in order.
Solver = Callable[[Pointwise, Scenarios, list[float]], Iterator[Solution]]


def answer(problem: Martingale, seed: int, solver: Solver) -> Result:
    points: list[Point] = []
    notes, status = [], "converged"
    export = Export(problem)
    for assets in problem.assets:
        scenarios = scenarios_of(problem, assets, seed)
        notes += _on_units(problem, scenarios)
        for side in sides(problem.side):
            sign = 1 if side == "worst" else -1
            task = Pointwise(problem.payoff, sign, problem.order, problem.kernel, problem.nonnegative, 1.0)
            started = time.perf_counter()
            for h, solution in _solutions(problem, task, scenarios, solver):
                at = {"assets": assets, "h": h} if len(problem.assets) > 1 else {"h": h}
                if solution is None:
                    point, note = unbounded_point(at, side, scenarios.price)
                    status, said = "unbounded", [note]
                else:
                    point, said = _point(at, task, solution, problem.penalty(h), scenarios)
                    export.add(len(points), task, scenarios, solution.response, solution.responder, h == max(problem.h))
                    if point.extra["open_share"] is not None and point.extra["open_share"] > OPEN_SHARE:
                        status = "not_converged" if solution.sharp and status == "converged" else status
                        said.append(_wide(point, solution.sharp))
                points.append(replace(point, extra={**point.extra, "seconds": time.perf_counter() - started}))
                started = time.perf_counter()
                notes += said
    return Result(
        problem=problem.family,
        status=status,
        points=tuple(points),
        title=f"Price of {problem.payoff!r} under martingale uncertainty",
        notes=tuple(dict.fromkeys([*getattr(problem.reference, "notes", ()), *notes, *export.notes])),
        details={"kernel": problem.kernel, "nonnegative": problem.nonnegative, "scenarios": len(scenarios.x)},
        tables=export.tables(),
    )


def _on_units(problem: Martingale, scenarios: Scenarios) -> list[str]:
    """On prices in the thousands, the default weight allows next to no move, and the band looks reassuringly thin."""
    size = float(scenarios.weights @ abs(scenarios.x).mean(1))
    if problem.radius is not None or problem.weight != 1 or not size or 0.1 <= size <= 10:
        return []
    return [
        f"The penalty's weight of 1 suits prices near 1, and these are near {size:.2g}. Check that the model's "
        "distance is a plausible move, or give a radius in the prices' units."
    ]


def _solutions(
    problem: Martingale, task: Pointwise, scenarios: Scenarios, solver: Solver
) -> Iterator[tuple[float, Solution | None]]:
    """Each maturity with its solution, or with None if it is unbounded. The solver sees only those that need it."""
    x = scenarios.x
    still = [h for h in problem.h if problem.penalty(h) == Ball(problem.order, 0.0) or concave(task, x.shape[1])]
    infinite = [h for h in problem.h if h not in still and outgrows(task, problem.penalty(h), x)]
    solved = solver(task, scenarios, [h for h in problem.h if h not in still + infinite])
    for h in problem.h:
        if h in still:
            yield h, Solution(respond(stay, replace(task, multiplier=0.0), x), stay)
        else:
            yield h, None if h in infinite else next(solved)


def _point(
    at: dict[str, Any], task: Pointwise, solution: Solution, penalty: Penalty, scenarios: Scenarios
) -> tuple[Point, list[str]]:
    response, weights = solution.response, scenarios.weights
    margin, dual = response.attained(weights, penalty), response.dual(weights, penalty)
    rounding = 1e-10 * (abs(scenarios.price) + abs(margin))
    notes = [NO_DUAL] if dual is None else []
    if dual is not None and dual < margin - rounding - 1e-9 * abs(margin) and not solution.estimated:
        dual, notes = None, [PASSED_DUAL]
    extra = {
        "open_share": None if dual is None else max(dual - margin - rounding, 0.0) / (abs(dual) or 1.0),
        "multiplier": response.multiplier,
        **solution.extra,
    }
    if at["h"] > 0 and not task.nonnegative:
        extra |= curvature_figures(task.payoff, task.sign, scenarios.x, weights, penalty)
    point = margin_point(
        at,
        "worst" if task.sign > 0 else "best",
        scenarios,
        penalty,
        change=response.change,
        moment=response.moment,
        net_gains=response.change - response.multiplier * response.moment,
        dual=dual,
        proven=not solution.estimated,
        extra=extra,
        dual_error=0.0 if dual is None or response.ceiling is None else scenarios.error(response.ceiling),
    )
    return point, notes


def _wide(point: Point, sharp: bool) -> str:
    if not sharp:
        return (
            "The dual side is loose: it ignores the floor on prices, or knows the payoff only by "
            "its Lipschitz constant. The attained side may be much closer to the truth."
        )
    where = ", ".join(f"{name} = {value:g}" for name, value in point.at.items())
    return (
        f"For the {point.side} case at {where}, the bracket leaves {point.extra['open_share']:.0%} of the "
        "margin open. Both sides hold; another solver, more steps or kernel=any may narrow it."
    )
