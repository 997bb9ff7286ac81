"""Worst and best VaR and ES of a sum from its marginals alone."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from rrisk.core.checks import sides
from rrisk.core.result import Point, Result, Tables
from rrisk.core.scenario_tables import risk_columns
from rrisk.functions.tails import tail_mass
from rrisk.problems.marginals_only.benchmarks import comonotone, independent
from rrisk.problems.marginals_only.exact.extremes import Extreme, best_es, extreme_var, worst_es
from rrisk.problems.marginals_only.problem import MarginalsOnly

_LABELS = {"var": "VaR", "es": "ES"}
_CHUNK_CELLS = 2**21


def obstacle(problem: MarginalsOnly) -> str | None:
    return None


def solve(problem: MarginalsOnly, seed: int) -> Result:
    laws, points, extremes, notes = list(problem.marginals.values()), [], [], list(problem.notes)
    for measure, level in product(problem.measure, problem.level):
        yardsticks = {"comonotone": comonotone(laws, measure, level), **independent(laws, measure, level, seed)}
        for side in sides(problem.side):
            extreme = _extreme(problem, measure, side, level, np.random.default_rng(seed))
            extremes.append(extreme)
            points.append(_point({"measure": measure, "level": level}, side, extreme, yardsticks))
            if not extreme.settled:
                notes.append(
                    f"The {side} {_LABELS[measure]} at {level:.10g} had not settled at {extreme.points:,} points. Its "
                    "bounds hold; more problem.points would narrow them."
                )
            elif (width := points[-1].width or 0.0) > 0.02:
                notes.append(
                    f"The bracket of the {side} {_LABELS[measure]} at {level:.10g} is {width:.0%} wide. This is "
                    "common with few atoms in the tail, or a figure near 0."
                )
    which = {"worst": "Worst", "best": "Best", "both": "Worst and best"}[problem.side]
    return Result(
        problem=problem.family,
        title=f"{which} {' and '.join(map(_LABELS.__getitem__, problem.measure))} of a sum of {len(laws)} risks, "
        "from the marginals alone",
        status="converged" if all(extreme.settled for extreme in extremes) else "not_converged",
        points=tuple(points),
        notes=tuple(notes),
        details={"risks": list(problem.marginals)},
        tables=Tables({"scenarios": partial(_scenarios, list(problem.marginals), extremes)}),
    )


def _extreme(problem: MarginalsOnly, measure: str, side: str, level: float, rng: np.random.Generator) -> Extreme:
    mass = tail_mass(level)
    if measure == "var":
        return extreme_var(problem, 1, mass, rng) if side == "worst" else extreme_var(problem, -1, level, rng)
    return worst_es(problem, mass) if side == "worst" else best_es(problem, mass, rng)


def _point(at: dict[str, object], side: str, extreme: Extreme, yardsticks: dict[str, float]) -> Point:
    lower, upper = (extreme.attained, extreme.bound)[:: 1 if side == "worst" else -1]
    if lower - upper > 1e-7 * max(abs(lower), abs(upper), float(np.abs(extreme.table(slice(0, 16))).max())):
        raise FloatingPointError(f"The bound {extreme.bound} is passed by a model with {extreme.attained}.")
    lower, upper = sorted((lower, upper))
    return Point(
        at=at,
        side=side,
        reference=None,
        value=min(max(extreme.estimate, lower), upper),
        lower=lower,
        lower_basis="proven",
        upper=upper,
        upper_basis="proven",
        extra={**yardsticks, "points": extreme.points},
    )


def _scenarios(names: Sequence[str], extremes: Sequence[Extreme]) -> Iterator[pd.DataFrame]:
    step = max(_CHUNK_CELLS // len(names), 1)
    for index, extreme in enumerate(extremes):
        for start in range(0, extreme.points, step):
            risks = risk_columns(names, extreme.table(slice(start, start + step)).T)
            yield pd.DataFrame({"point": index, "weight": extreme.mass / extreme.points} | risks)
