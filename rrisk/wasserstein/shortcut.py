"""On very many scenarios, keep the network's own model if polishing a sample of them shows that little is lost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rrisk.core.checks import Array
from rrisk.search.planning import Search
from rrisk.wasserstein.multipliers import optimise
from rrisk.wasserstein.scenarios import PILOT_ROWS, Scenarios
from rrisk.wasserstein.searching import LARGE, NEGLIGIBLE
from rrisk.wasserstein.task import Model, Multipliers, Responder, Solution, Task

MOST_SHORTFALL = 0.01  # of the margin


def kept_unpolished(
    task: Task, alone: Model, polisher: Callable[[Search], Responder], search: Search, near: Multipliers | None
) -> Solution | None:
    """The admissible model `alone` as the solution, or None if it should be polished.

    By weak duality, it falls short by at most what polishing adds to the net gains at any multipliers, plus what it
    leaves unused of the penalty. The first is estimated on the sample.
    """
    margin = task.margin(alone)
    if len(task.scenarios.x) < LARGE or not 0 < margin < np.inf:
        return None
    rows, weights = _sample(task.scenarios.weights, alone.moment > 0)
    few = replace(task, scenarios=Scenarios(task.scenarios.x[rows], weights, rows))
    respond = polisher(search.branch(NEGLIGIBLE))
    polished = optimise(few, respond, NEGLIGIBLE, near)
    multipliers = polished.multipliers
    own = alone.net_gains(multipliers)
    added = weights @ (polished.model.net_gains(multipliers) - own[rows]).clip(0)
    unused = task.scenarios.weights @ own + task.penalty.conjugate(float(multipliers.cost)) - margin
    shortfall = float(added + max(unused, 0.0)) / margin
    if not shortfall <= MOST_SHORTFALL:
        return None
    note = (
        f"The model is the network's own ({task.name}). On a sample of the scenarios, polishing added about "
        f"{shortfall:.1%} to its margin."
    )
    return Solution(alone, multipliers, notes=(note,))


def _sample(weights: Array, is_mover: np.ndarray) -> tuple[np.ndarray, Array]:
    """Rows with weights. Half come from those that move, which may be few."""
    rng = np.random.default_rng(0)
    rows = []
    shares = []
    for stratum in map(np.flatnonzero, (is_mover, ~is_mover)):
        if len(stratum):
            mass = weights[stratum].sum()
            # Light rows are drawn far out, where they may gain much, so they get half of the draws.
            chances = (weights[stratum] / mass + 1 / len(stratum)) / 2
            drawn = rng.choice(len(stratum), PILOT_ROWS // 2, p=chances)
            share = weights[stratum[drawn]] / chances[drawn]
            rows.append(stratum[drawn])
            shares.append(mass * share / share.sum())
    return np.concatenate(rows), np.concatenate(shares)
