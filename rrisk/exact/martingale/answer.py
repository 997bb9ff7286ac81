"""Run a solver over every number of assets, side and maturity, and turn its models into a Result."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rrisk.checks import sides
from rrisk.exact.martingale.ceilings import concave
from rrisk.exact.martingale.export import Export
from rrisk.exact.martingale.kernels import Pointwise
from rrisk.exact.martingale.scenarios import scenarios_of
from rrisk.exact.martingale.settle import Responder, Response, respond, stay
from rrisk.exact.martingale.unbounded import outgrows
from rrisk.exact.scenarios import Scenarios
from rrisk.functions.transport_penalties import Ball, Penalty
from rrisk.problems.martingale import Martingale
from rrisk.result import Point, Result

OPEN_SHARE = 0.05  # of the margin; a sharp dual side that leaves more than this open means no convergence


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
    points, notes, status = [], [], "converged"
    export = Export(problem)
    for assets in problem.assets:
        scenarios = scenarios_of(problem, assets, seed)
        for side in sides(problem.side):
            sign = 1 if side == "worst" else -1
            task = Pointwise(problem.payoff, sign, problem.order, problem.kernel, problem.nonnegative, 1.0)
            started = time.perf_counter()
            for h, solution in _solutions(problem, task, scenarios, solver):
                at = {"assets": assets, "h": h} if len(problem.assets) > 1 else {"h": h}
                if solution is None:
                    point, said = _unbounded(at, side, scenarios.price)
                    status = "unbounded"
                else:
                    point, said = _point(at, side, solution, problem.penalty(h), scenarios)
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


def _unbounded(at: dict[str, Any], side: str, price: float) -> tuple[Point, list[str]]:
    value = math.inf if side == "worst" else -math.inf
    note = (
        f"The {side} case is unbounded: far from the reference, the payoff was seen to outgrow the penalty. Raise "
        "order or weight, or cap the payoff."
    )
    ends: dict[str, Any] = {"lower": value, "upper": value, "lower_basis": "estimate", "upper_basis": "estimate"}
    return Point(at=at, side=side, reference=price, value=value, **ends), [note]


def _point(
    at: dict[str, Any], side: str, solution: Solution, penalty: Penalty, scenarios: Scenarios
) -> tuple[Point, list[str]]:
    response, weights, notes = solution.response, scenarios.weights, []
    margin, dual = response.attained(weights, penalty), response.dual(weights, penalty)
    rounding = 1e-10 * (abs(scenarios.price) + abs(margin))
    if dual is not None and dual < margin - rounding - 1e-9 * abs(margin) and not solution.estimated:
        dual = None
        notes.append("A model passed the dual side, which is therefore left out. Check the payoff's lipschitz.")
    elif dual is None:
        notes.append(
            "There is no dual side for this payoff, so the true figure may lie further out than the attained one. "
            "A stated Lipschitz constant gives a bound."
        )
    dual = None if dual is None else max(dual, margin)
    sign, basis = 1 if side == "worst" else -1, "sampled" if scenarios.batches else "proven"
    near, far = ("lower", "upper")[::sign]
    ends: dict[str, Any] = {
        near: scenarios.price + sign * margin,
        far: None if dual is None else scenarios.price + sign * dual,
        f"{near}_basis": basis,
        f"{far}_basis": "estimate" if solution.estimated else basis,
    }
    # With the multiplier in place of the penalty, the margin is a plain mean to first order.
    margin_error = scenarios.error(response.change - response.multiplier * response.moment)
    moment = float(weights @ response.moment)
    extra = {
        "margin": sign * margin + 0.0,
        "margin_stderr": margin_error if scenarios.batches else None,
        "open_share": None if dual is None else max(dual - margin - rounding, 0.0) / (abs(dual) or 1.0),
        "expected_payoff": scenarios.price + sign * float(weights @ response.change),
        "penalty": float(penalty.charge(moment)),
        "distance": moment ** (1 / penalty.order),
        "multiplier": response.multiplier,
        **solution.extra,
    }
    stderr = float(np.hypot(margin_error, scenarios.price_error)) if scenarios.batches else None
    return Point(
        at=at, side=side, reference=scenarios.price, value=ends[near], stderr=stderr, extra=extra, **ends
    ), notes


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
