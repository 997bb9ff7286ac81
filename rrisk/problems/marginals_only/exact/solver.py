"""Worst and best VaR and ES of a sum from its marginals alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, product

import numpy as np
import pandas as pd

from rrisk.core.checks import sides
from rrisk.core.data_error import with_data_errors
from rrisk.core.result import Point, Result, Tables
from rrisk.core.scenario_tables import risk_columns
from rrisk.functions.tails import tail_mass
from rrisk.problems.marginals_only.benchmarks import comonotone, independent
from rrisk.problems.marginals_only.columns import TableMarginals
from rrisk.problems.marginals_only.data_error import data_error
from rrisk.problems.marginals_only.exact.atoms_es import exact_best_es
from rrisk.problems.marginals_only.exact.atoms_var import discrete_var
from rrisk.problems.marginals_only.exact.extremes import Extreme, best_es, extreme_var, worst_es
from rrisk.problems.marginals_only.problem import MarginalsOnly

_LABELS = {"var": "VaR", "es": "ES"}
_CHUNK_CELLS = 2**21
_BLOCKS = 16
_FEWEST_TAIL_YEARS = 100


def obstacle(problem: MarginalsOnly) -> str | None:
    return None


def solve(problem: MarginalsOnly, seed: int) -> Result:
    laws = list(problem.laws.values())
    points: list[Point] = []
    extremes: list[Extreme] = []
    warnings = list(problem.warnings)
    for measure, level in product(problem.measure, problem.levels):
        benchmarks = {"comonotone": comonotone(laws, measure, level), **independent(laws, measure, level, seed)}
        for side in sides(problem.side):
            extreme = _extreme(problem, measure, side, level, seed)
            point = _point({"measure": measure, "level": level}, side, extreme, benchmarks)
            point = replace(point, stderr=_drawing_error(problem, point, seed))
            extremes.append(extreme)
            points.append(point)
            warnings += _warnings(problem, point, extreme)
    which = {"worst": "Worst", "best": "Best", "both": "Worst and best"}[problem.side]
    figures = " and ".join(_LABELS[measure] for measure in problem.measure)
    result = Result(
        problem=problem.family,
        title=f"{which} {figures} of a sum of {len(laws)} risks, from the marginals alone",
        status="converged" if all(extreme.converged for extreme in extremes) else "not_converged",
        points=tuple(points),
        notes=problem.notes,
        warnings=tuple(warnings),
        details={"risks": list(problem.laws)},
        tables=Tables({"scenarios": partial(_scenarios, list(problem.laws), extremes)}),
    )
    return with_data_errors(result, [data_error(problem, point) for point in points])


def _extreme(problem: MarginalsOnly, measure: str, side: str, level: float, seed: int) -> Extreme:
    """By a linear programme if the marginals have few atoms and the user has fixed no cells, else by rearranging."""
    laws = list(problem.laws.values())
    rng = np.random.default_rng(seed)
    is_free = problem.points is None
    mass = tail_mass(level)
    if measure == "var":
        sign = 1 if side == "worst" else -1
        event = mass if side == "worst" else level
        rearranged = partial(extreme_var, problem, sign, event, rng)
        return discrete_var(laws, sign, event, problem.tolerance, rearranged) if is_free else rearranged()
    if side == "worst":
        return worst_es(problem, mass)
    exact = exact_best_es(laws, mass) if is_free else None
    return exact or best_es(problem, mass, rng)


def _drawn_years(problem: MarginalsOnly) -> int:
    laws = problem.laws
    return len(laws.table.values) if isinstance(laws, TableMarginals) and laws.origin.drawn else 0


def _drawing_error(problem: MarginalsOnly, point: Point, seed: int) -> float | None:
    """The Monte Carlo error of drawn years, from the spread of the figure over blocks of them."""
    years = _drawn_years(problem)
    laws = problem.laws
    if years < _BLOCKS or not isinstance(laws, TableMarginals):
        return None
    measure = point.at["measure"]
    level = point.at["level"]
    cells = int(np.clip(64 / tail_mass(level), 1024, 2**16)) if measure == "es" else 1024
    figures = []
    for start, stop in pairwise(np.linspace(0, years, _BLOCKS + 1).astype(int)):
        block = replace(problem, marginals=laws.on_rows(slice(start, stop)), points=cells)
        figures.append(_extreme(block, measure, point.side, level, seed).estimate)
    return float(np.std(figures, ddof=1)) / _BLOCKS**0.5


def _warnings(problem: MarginalsOnly, point: Point, extreme: Extreme) -> Iterator[str]:
    level = point.at["level"]
    figure = f"{point.side} {_LABELS[point.at['measure']]} at {level:.10g}"
    if not extreme.converged:
        yield (
            f"The {figure} was still changing at {extreme.points:,} cells. Its bounds hold, and a larger "
            "problem.points would narrow them."
        )
    elif not point.certified:
        yield (
            f"More cells would hardly narrow the bracket of the {figure}. That is common with few atoms in the tail, "
            "or a figure near 0. The bounds hold."
        )
    if 0 < (in_tail := _drawn_years(problem) * tail_mass(level)) < _FEWEST_TAIL_YEARS:
        yield (
            f"Only {in_tail:.3g} of the drawn years lie beyond the level {level:.10g}, so the Monte Carlo error cannot "
            "be trusted. Raise data.scenarios."
        )


def _point(at: dict[str, object], side: str, extreme: Extreme, benchmarks: dict[str, float]) -> Point:
    lower, upper = (extreme.attained, extreme.bound)[:: 1 if side == "worst" else -1]
    size = max(abs(lower), abs(upper), float(np.abs(extreme.table(slice(0, 16))).max()))
    if lower - upper > 1e-7 * size:
        raise FloatingPointError(f"The bound {extreme.bound} is passed by a model with {extreme.attained}.")
    lower, upper = sorted((lower, upper))
    if upper - lower <= 1e-12 * size < np.inf:  # Only rounding parts them, which would matter at a figure of 0.
        lower = upper = extreme.attained
    return Point(
        at=at,
        side=side,
        reference=None,
        value=min(max(extreme.estimate, lower), upper),
        lower=lower,
        lower_basis="proven",
        upper=upper,
        upper_basis="proven",
        extra={**benchmarks, "points": extreme.points},
        evidence=extreme.evidence,
    )


def _scenarios(names: Sequence[str], extremes: Sequence[Extreme]) -> Iterator[pd.DataFrame]:
    step = max(_CHUNK_CELLS // len(names), 1)
    for index, extreme in enumerate(extremes):
        for start in range(0, extreme.points, step):
            rows = slice(start, start + step)
            yield pd.DataFrame(
                {"point": index, "weight": extreme.weights[rows]} | risk_columns(names, extreme.table(rows).T)
            )
