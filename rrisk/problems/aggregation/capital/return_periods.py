"""Exceedance curves: the loss that is passed once in so many scenarios."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.functions.reinsurance import Programme
from rrisk.problems.aggregation.discrete import MASS_ROUNDING, DiscreteProblem
from rrisk.problems.aggregation.plans import Plan

_USUAL_PERIODS = (2, 5, 10, 20, 25, 50, 100, 200, 250, 500, 1000, 2000, 5000, 10_000)


def exceedance_curves(discrete: DiscreteProblem, plans: Mapping[int, Callable[[], Plan]]) -> Iterator[pd.DataFrame]:
    """VaR at 1 - 1 / period, under the reference (point -1) and under these points' models."""
    longest = float(np.clip(1 / discrete.weights.min(), 4, 100 * len(discrete)))
    own = [] if discrete.mass is None else [1 / discrete.mass]
    usual = [period for period in _USUAL_PERIODS if period <= longest]
    periods = np.unique(np.concatenate([np.geomspace(2, longest, 200), usual, own]))
    for index in (-1, *plans):
        plan = plans[index]() if index >= 0 else None
        risks = discrete.values if plan is None else plan.risks(discrete)
        weights = discrete.weights if plan is None else plan.weights
        curves = {"loss": _quantiles(discrete.loss.values(risks), weights, periods)}
        if isinstance(discrete.loss, Programme):
            curves["gross"] = _quantiles(risks.sum(1), weights, periods)
        yield pd.DataFrame({"point": index, "return_period": periods} | curves)


def _quantiles(losses: Array, weights: Array, periods: Array) -> Array:
    order = np.argsort(-losses)
    places = np.searchsorted(np.cumsum(weights[order]), (1 + MASS_ROUNDING) / periods)
    return losses[order[places.clip(max=len(order) - 1)]]
