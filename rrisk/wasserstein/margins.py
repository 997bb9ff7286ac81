"""From the margins of a shift or a martingale over its reference to a bracket."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from rrisk.core.checks import Array
from rrisk.core.result import Point
from rrisk.functions.transport_penalties import Penalty
from rrisk.wasserstein.scenarios import Scenarios

OPEN_SHARE = 0.05  # of the margin; a sharp dual side that leaves more than this open means no convergence
NO_DUAL = (
    "There is no dual side for this payoff, so the true figure may lie further out than the attained one. A stated "
    "Lipschitz constant gives a bound."
)
PASSED_DUAL = "A model passed the dual side, which is therefore left out. Check the payoff's lipschitz."


def margin_point(
    at: Mapping[str, Any],
    side: str,
    scenarios: Scenarios,
    penalty: Penalty,
    *,
    change: Array,
    moment: Array,
    net_gains: Array,
    dual: float | None,
    proven: bool,
    extra: Mapping[str, Any],
    dual_error: float = 0.0,
) -> Point:
    """`change`, `moment` and `net_gains` have a row for each scenario; gains and `dual` are positive on both sides.

    With the multipliers in place of the penalty and the constraints, the margin is the plain mean of `net_gains` to
    first order, which gives its error. The point's `stderr` covers both sides, and a poor model may vary far less than
    the dual side does.
    """
    sign, price, basis = 1 if side == "worst" else -1, scenarios.price, "sampled" if scenarios.batches else "proven"
    gain, used, error = float(scenarios.weights @ change), float(scenarios.weights @ moment), scenarios.error(net_gains)
    margin = gain - float(penalty.charge(used))
    near, far = ("lower", "upper")[::sign]
    ends: dict[str, Any] = {near: price + sign * margin, f"{near}_basis": basis}
    if dual is not None:
        ends |= {far: price + sign * max(dual, margin), f"{far}_basis": basis if proven else "estimate"}
    figures = {
        "margin": sign * margin + 0.0,
        "margin_stderr": error if scenarios.batches else None,
        "expected_payoff": price + sign * gain,
        "penalty": float(penalty.charge(used)),
        "distance": used ** (1 / penalty.order),
    }
    stderr = math.hypot(max(error, dual_error), scenarios.price_error) if scenarios.batches else None
    return Point(at=at, side=side, reference=price, value=ends[near], stderr=stderr, extra={**figures, **extra}, **ends)


def unbounded_point(at: Mapping[str, Any], side: str, price: float) -> tuple[Point, str]:
    """The point and its note. The evidence is numerical, so the infinity is an estimate."""
    value = math.inf if side == "worst" else -math.inf
    ends: dict[str, Any] = {"lower": value, "upper": value, "lower_basis": "estimate", "upper_basis": "estimate"}
    return Point(at=at, side=side, reference=price, value=value, **ends), (
        f"The {side} case is unbounded: the payoff was seen to outgrow the penalty. Raise order or weight, or cap the "
        "payoff."
    )
