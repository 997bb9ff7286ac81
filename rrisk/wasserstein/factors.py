"""A task whose payoff is a sum over factors, as one task on the line for each.

At the order 2 the cost is a sum over the factors too, so at given multipliers the best net gain of a scenario is the
sum of the best ones on the lines.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rrisk.functions.base import Loss
from rrisk.wasserstein.scenarios import Scenarios
from rrisk.wasserstein.sizes import AnyTask


def splits(payoff: Loss, dimension: int, order: float) -> bool:
    return order == 2 and payoff.factor_terms(dimension) is not None


def on_line(task: AnyTask, factor: int, **changes: Any) -> AnyTask:
    """The task of one factor. It keeps the rough sizes of the whole, but for the spread."""
    terms = task.payoff.factor_terms(task.dimension)
    assert terms is not None
    whole = task.scenarios
    column = Scenarios(whole.x[:, factor, None], whole.weights, whole.source, drawn=whole.drawn)
    spread = float(task.whitened(whole.typical)[:, factor].std()) or task.spread
    return replace(task, payoff=terms[factor], scenarios=column, spread=spread, size=task.size / len(terms), **changes)
