"""From a problem to its tasks: the scenarios, where a kernel should point and reach, and whether it is bounded."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrisk.core.checks import Array, sides
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.martingale.task import MartingaleTask
from rrisk.wasserstein.growth import outgrows
from rrisk.wasserstein.problem import affordable_scenarios
from rrisk.wasserstein.sizes import with_sizes
from rrisk.wasserstein.task import length, unit

# By the most assets. Sobol points on a line are very even, and in many dimensions each scenario is dear.
USUAL_SAMPLES = {1: 2**13, 8: 2**15, 32: 2**14, 1000: 2**12}


def tasks_of(problem: Martingale, seed: int) -> list[MartingaleTask]:
    """One task for each number of assets, side and maturity."""
    tasks = []
    for assets in problem.assets:
        samples = next(samples for most, samples in USUAL_SAMPLES.items() if assets <= most)
        points = min(assets + 1, 12) if problem.kernel == "any" else 2
        copies = points * (3 + 2 * len(problem.h))
        scenarios = affordable_scenarios(problem, seed, assets, samples, copies, problem.nonnegative)
        for side in sides(problem.side):
            shared = MartingaleTask(
                payoff=problem.checked_payoff(assets),
                side=side,
                at={"assets": assets} if len(problem.assets) > 1 else {},
                penalty=problem.penalty(1.0),
                scenarios=scenarios,
                nonnegative=problem.nonnegative,
                kernel=problem.kernel,
                anchors=np.array([[1.0], [-1.0]]),
            )
            if assets > 1:
                shared = replace(shared, anchors=_anchors(shared, np.random.default_rng(seed)))
            for h in problem.h:
                task = with_sizes(replace(shared, at={**shared.at, "h": h}, penalty=problem.penalty(h)), _flip_gains)
                tasks.append(replace(task, unbounded=not task.is_still and outgrows(task, task.penalty)))
    return tasks


def _flip_gains(task: MartingaleTask, x: Array, radii: Array) -> Array:
    """The best of the coin flips along a few anchors, beyond rounding."""
    values = task.values(x)[:, None]
    gains = []
    for radius in radii:
        heads, tails = (task.values(x[:, None] + way * radius * task.anchors[:4]) for way in (1, -1))
        rounding = 1e-12 * (np.abs(heads) + np.abs(tails))
        gains.append(np.fmax.reduce((heads + tails) / 2 - values - rounding, axis=1))
    return np.stack(gains, 1)


def _anchors(task: MartingaleTask, rng: np.random.Generator) -> Array:
    """d + 1 unit directions: unlike gradients of the payoff (picked as by k-means++), each less their mean.

    A martingale gains where the gradient changes, so these are the directions in which it pays to split.
    """
    x = task.scenarios.typical
    dimension = task.dimension
    spread = float(x.std(0).mean() or np.abs(x).mean() or 1.0)
    rows = max(2048, 16 * dimension)
    shake = spread * rng.choice([0.0, 1.0, 3.0], (rows, 1)) * rng.normal(size=(rows, dimension))
    probes = x[rng.integers(len(x), size=rows)] + shake
    slopes = task.slopes(np.abs(probes) if task.nonnegative else probes)
    if (slopes == slopes[0]).all():
        # Gradients miss a jump, which a regression on the values still sees.
        values = np.nan_to_num(task.values(probes), posinf=0.0, neginf=0.0)
        slopes[::2] += np.linalg.lstsq(probes - probes.mean(0), values - values.mean())[0]
    picked: list[Array] = []
    distances = np.ones(rows)
    while len(picked) <= dimension and distances.any():
        picked.append(slopes[rng.choice(rows, p=distances / distances.sum())])
        apart = length(slopes - picked[-1]) ** 2
        distances = apart if len(picked) == 1 else np.minimum(distances, apart)
    found = unit(np.array(picked) - np.mean(picked, axis=0))[np.arange(dimension + 1) % len(picked)]
    # The noise separates repeats, and stands in where the gradients were all alike.
    return unit(found + 0.01 * unit(rng.normal(size=found.shape)))
