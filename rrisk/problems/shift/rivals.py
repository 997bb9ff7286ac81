"""How far other tables of scenarios lie from the reference, in the problem's own Wasserstein distance."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.result import Result
from rrisk.distributions.couplings import Cloud, Coupling, closest_coupling, in_step
from rrisk.distributions.rivals import dealt_anew
from rrisk.distributions.sample import Sample
from rrisk.problems.shift.task import ShiftTask


def with_rivals(result: Result, rivals: Mapping[str, Sample], task: ShiftTask) -> Result:
    if not rivals:
        return result
    table = pd.DataFrame([{"rival": name, **_measured(rival, task)} for name, rival in rivals.items()])
    warnings = [f"The rival {name}: {warning}" for name, rival in rivals.items() for warning in rival.warnings]
    return replace(result, tables=result.tables.with_tables(rivals=table), warnings=(*result.warnings, *warnings))


def _measured(rival: Sample, task: ShiftTask) -> dict[str, float]:
    rng = np.random.default_rng(0)
    scenarios = task.scenarios
    reference = Cloud(task.whitened(scenarios.x), scenarios.weights)
    other = Cloud(task.whitened(rival.values), rival.weights)
    distance, exact = _distance(reference, other, task.order, rng)
    gap = float(np.linalg.norm(other.weights @ other.points - reference.weights @ reference.points))  # Of the means.
    pool = np.concatenate([reference.points, other.points])
    first, second = (Cloud(pool[rows], weights) for rows, weights in dealt_anew(reference.weights, other.weights, rng))
    return {
        "distance": distance,
        "distance_lower": distance if exact else min(gap, distance),
        "sampling_floor": _distance(first, second, task.order, rng)[0],
        "figure": task.sign * float(rival.weights @ task.values(np.array(rival.values))),
    }


def _distance(first: Cloud, second: Cloud, order: float, rng: np.random.Generator) -> tuple[float, bool]:
    """An upper bound, and whether it is the distance itself."""
    unit = float(np.ptp(np.concatenate([first.points, second.points]), axis=0).max()) or 1.0

    def cost_of(differences: Array) -> Array:
        return np.linalg.norm(differences / unit, axis=-1) ** order

    if first.points.shape[1] == 1:  # On the line, a convex cost is least in sorted order.
        masses, rows = in_step([first.weights, second.weights], [np.argsort(c.points[:, 0]) for c in (first, second)])
        coupling = Coupling(rows[:, 0], rows[:, 1], masses, optimal=True)
    else:
        paired = len(first) == len(second) and np.allclose(first.weights, second.weights, rtol=1e-13, atol=0)
        start = Coupling(np.arange(len(first)), np.arange(len(first)), first.weights) if paired else None
        coupling = closest_coupling(first, second, cost_of, rng, start)
    return unit * coupling.cost(first, second, cost_of) ** (1 / order), coupling.optimal
