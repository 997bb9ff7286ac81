"""What a reader should know before trusting a CVA: outliers among the exposures, and errors that rest on few paths."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rrisk.core.result import Point
from rrisk.problems.cva.exposures import LossGrid
from rrisk.problems.cva.problem import CVA
from rrisk.problems.cva.questions import Answer
from rrisk.problems.cva.table import Table

_OUTLIER = 1e5  # times the upper quartile of the losses
_FEWEST_PATHS = 20
_PATHS_A_DATE = 5


def outlier_warnings(problem: CVA, table: Table) -> Iterator[str]:
    """Name the largest loss, if it dwarfs the usual ones."""
    largest = max(map(abs, table.loss_limits))
    if isinstance(problem.exposures, LossGrid) or not largest > _OUTLIER * table.large_loss > 0:
        return
    start = 0
    for block in table.blocks():
        for outcome, path in np.argwhere(np.abs(block.losses) == largest)[:1]:
            yield (
                f"Path {start + path} (counting from 0) has a loss of {block.losses[outcome, path]:.4g} at "
                f"{problem.outcomes['date'][outcome]}, where three losses in four are within {table.large_loss:.4g}. "
                "Such values can dominate the independent CVA, the worst case and the unit of stress. Check them for "
                "placeholders."
            )
            return
        start += len(block.weights)


def sampling_doubts(problem: CVA, table: Table, points: Sequence[Point], answers: Sequence[Answer]) -> Iterator[str]:
    """Why new paths may move the figures by more than their standard errors say."""
    if isinstance(problem.exposures, LossGrid):
        return
    remedy = "Give more paths." if problem.source.simulator is None else "Raise problem.paths (in Python, paths=)."
    if not problem.source.repeatable:
        yield (
            "The simulator gave other paths from the same seed, so this run cannot be repeated. The bracket is for one "
            "draw of them. Draw every random number from its argument rng."
        )
    thin = [point for point, answer in zip(points, answers, strict=True) if answer.effective_paths < _FEWEST_PATHS]
    if table.exposed_paths < min(_FEWEST_PATHS, table.paths):
        yield (
            f"Only {table.exposed_paths} of the {table.paths:,} paths have any exposure, so the MC error cannot be "
            f"trusted: rarer and larger exposures may be missing. {remedy}"
        )
    elif thin:
        yield (
            f"At {settings_of(thin)} the MC error rests on fewer than {_FEWEST_PATHS} paths, so it cannot be trusted: "
            f"rarer and larger exposures may be missing. {remedy}"
        )
    at_default = table.probabilities[:-1][table.live[:-1]]
    typical = table.paths * float(np.median(at_default)) if len(at_default) else math.inf
    if typical < _PATHS_A_DATE and any(abs(point.extra["stress"]) > 0.5 for point in points):
        yield (
            f"A typical date's default probability equals the weight of {typical:.2g} paths, so the extremes rest on "
            "very few. They hold for these paths, but more paths tend to widen them, beyond the MC error."
        )


def settings_of(points: Sequence[Point]) -> str:
    """Such as "theta=inf; eta=0.1"."""
    return "; ".join(dict.fromkeys(f"{name}={value:g}" for point in points for name, value in point.at.items()))
