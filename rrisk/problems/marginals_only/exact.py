"""Worst and best VaR and ES of a sum from its marginals alone: the choice of method, and the result.

Marginals with few atoms go to `atoms`, all others to `cells`. Each point also gets the figures if the risks move in
step or are independent, and the error that comes from having only samples of the marginals.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, product

import numpy as np
import pandas as pd

from rrisk.core.checks import Array, sides
from rrisk.core.deadline import out_of_time
from rrisk.core.result import Point, Result, Tables
from rrisk.core.result_tables import risk_columns
from rrisk.distributions.copulas import REPLICATES
from rrisk.distributions.marginals import Empirical, Marginal
from rrisk.functions.tails import tail_mass, upper_tail
from rrisk.problems.data_error import (
    DataError,
    Spread,
    effective_rows,
    quantile_window,
    rows_in_tail,
    tail_shape,
    with_data_errors,
)
from rrisk.problems.marginals_only.atoms import discrete_var, exact_best_es
from rrisk.problems.marginals_only.cells import Extreme, best_es, extreme_var, worst_es
from rrisk.problems.marginals_only.certificate import Ends, convolution_bound, event_bound
from rrisk.problems.marginals_only.problem import MarginalsOnly, TableMarginals

_LABELS = {"var": "VaR", "es": "ES"}


def obstacle(problem: MarginalsOnly) -> str | None:
    return None


def solve(problem: MarginalsOnly, seed: int) -> Result:
    laws = list(problem.laws.values())
    asked = list(product(problem.measure, problem.levels, sides(problem.side)))
    extremes = [_extreme(problem, measure, side, level, seed) for measure, level, side in asked]
    benchmarks = {
        (measure, level): {"comonotone": comonotone(laws, measure, level), **independent(laws, measure, level, seed)}
        for measure, level in product(problem.measure, problem.levels)
    }
    points = []
    warnings = list(problem.warnings)
    for (measure, level, side), extreme in zip(asked, extremes, strict=True):
        point = _point({"measure": measure, "level": level}, side, extreme, benchmarks[measure, level])
        points.append(replace(point, stderr=_drawing_error(problem, point, seed)))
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
    return with_data_errors(result, [_data_error(problem, point) for point in points])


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
    if years < REPLICATES or not isinstance(laws, TableMarginals):
        return None
    measure = point.at["measure"]
    level = point.at["level"]
    cells = int(np.clip(64 / tail_mass(level), 1024, 2**16)) if measure == "es" else 1024
    figures = []
    for start, stop in pairwise(np.linspace(0, years, REPLICATES + 1).astype(int)):
        block = replace(problem, marginals=laws.on_rows(slice(start, stop)), points=cells)
        figures.append(_extreme(block, measure, point.side, level, seed).estimate)
        if out_of_time():
            return None
    return float(np.std(figures, ddof=1)) / REPLICATES**0.5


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
    if 0 < (in_tail := _drawn_years(problem) * tail_mass(level)) < 100:
        yield (
            f"Only {in_tail:.3g} of the drawn years lie beyond the level {level:.10g}, so the Monte Carlo error cannot "
            "be trusted. Raise data.scenarios."
        )


def _point(at: dict[str, object], side: str, extreme: Extreme, benchmarks: dict[str, float]) -> Point:
    lower, upper = (extreme.attained, extreme.bound)[:: 1 if side == "worst" else -1]
    size = max(abs(extreme.attained), extreme.size)
    if lower - upper > 1e-7 * size:
        raise FloatingPointError(f"The bound {extreme.bound} is passed by a model with {extreme.attained}.")
    lower, upper = sorted((lower, upper))
    if upper - lower <= 1e-14 * size < np.inf:  # Only rounding parts them, which would matter at a figure of 0.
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
    step = max(2**21 // len(names), 1)
    for index, extreme in enumerate(extremes):
        for start in range(0, extreme.points, step):
            rows = slice(start, start + step)
            yield pd.DataFrame(
                {"point": index, "weight": extreme.weights[rows]} | risk_columns(names, extreme.table(rows).T)
            )


def comonotone(laws: Sequence[Marginal], measure: str, level: float) -> float:
    ends = Ends(laws)
    mass = tail_mass(level)
    return float(np.sum(ends.values(mass) if measure == "var" else ends.means(np.array([0, mass]))))


def independent(laws: Sequence[Marginal], measure: str, level: float, seed: int) -> dict[str, float]:
    """An estimate with its error, by Latin hypercube sampling. Empty if only tails are known, or time is up."""
    if any(law.known_from > 0 for law in laws):
        return {}
    ends = Ends(laws)
    mass = tail_mass(level)
    rng = np.random.default_rng(seed)
    most = min(2**19, 2**24 // len(ends.distinct), 2**25 // len(laws))
    size = int(np.clip(max(64, len(laws)) / mass, 2**14, most))
    if size * mass < 4:
        return {}
    sums = np.zeros((REPLICATES, size))
    for kind, law in enumerate(ends.distinct):
        cells = _cells(law, size, measure)
        for _ in range(np.count_nonzero(ends.kinds == kind)):
            if out_of_time():
                return {}
            shuffled = rng.permutation(cells)
            for row, shift in zip(sums, rng.integers(size, size=REPLICATES), strict=True):
                row += np.roll(shuffled, shift)
    tails = [upper_tail(row, np.full(size, 1 / size), mass) for row in sums]
    found = [t.threshold if measure == "var" else float(t.mean(row)) for t, row in zip(tails, sums, strict=True)]
    return {"independent": float(np.mean(found)), "independent_stderr": float(np.std(found, ddof=1)) / REPLICATES**0.5}


def _cells(law: Marginal, size: int, measure: str) -> Array:
    cells = law.top_quantile((np.arange(size) + 0.5) / size)
    if measure == "es":  # Midpoints would cut off a heavy tail.
        exact = 64
        edges = 1 - np.arange(exact + 1) / size
        cells[:exact] = law.integral(edges[1:], edges[:-1]) * size
    return cells


def _data_error(problem: MarginalsOnly, point: Point) -> DataError | None:
    """None unless some marginal is the user's sample.

    Each figure is, or is close to, a sum of means of the risks' quantiles over windows of levels: its proof says which.
    Values at the same place in their samples count as one row. That is right for a table's columns, and does no harm
    to samples that are independent.
    """
    laws = problem.laws
    samples = {
        risk: law
        for risk, law in enumerate(laws.values())
        if isinstance(law, Empirical) and not law.drawn and len(law.values) > 1
    }
    if not samples or (isinstance(laws, TableMarginals) and laws.origin.drawn):
        return None
    influences = _influences(problem, point)
    terms = np.zeros(max(law.rows.max() for law in samples.values()) + 1)
    totals = np.zeros_like(terms)
    unseen = Spread()
    for risk, law in samples.items():
        known = 1 - law.known_from
        influence = influences[risk](law)
        # The rows below a tail that was given alone all count as its lowest one does.
        influence = influence - (known * (law.weights @ influence) + law.known_from * influence[0])
        terms[law.rows] += known * law.weights * influence
        if law.known_from:
            unseen += Spread.of_terms(known / len(influence) * influence[:1], len(influence) * law.known_from / known)
        totals[law.rows] += law.values - law.values[len(law.values) // 2]
    mass = tail_mass(point.at["level"])
    in_tail = min(rows_in_tail(law.values, law.weights, mass / (1 - law.known_from)) for law in samples.values())
    shape = tail_shape(totals) if point.at["measure"] == "es" else None  # Only ES feels how far the largest values lie.
    return DataError(Spread.of_terms(terms) + unseen, None, in_tail, shape)


def _influences(problem: MarginalsOnly, point: Point) -> list[Callable[[Empirical], Array]]:
    """For each risk, the influence of its sample's values, in ascending order."""
    level = point.at["level"]
    mass = tail_mass(level)
    proof = (point.evidence or {}).get("proof", {})
    if point.at["measure"] == "var":
        ends = Ends(problem.laws.values(), 1 if point.side == "worst" else -1)
        if proof.get("kind") != "convolution":
            proof = convolution_bound(ends, mass if point.side == "worst" else level).evidence
        return [partial(_of_window, ends, depth, proof["window"]) for depth in proof["depths"]]
    if point.side == "worst":
        return [partial(_of_event, mass, mass)] * len(problem.laws)
    if proof.get("kind") != "event":
        proof = event_bound(Ends(problem.laws.values()), mass).evidence
    return [partial(_of_event, proof["event"], depth) for depth in proof["depths"]]


def _of_window(ends: Ends, depth: float, width: float, law: Empirical) -> Array:
    known = 1 - law.known_from
    start, stop = quantile_window(depth, width, effective_rows(law.weights) / known)
    stop = min(stop, known)
    return law.values.clip(*np.sort(ends.sign * ends.value(law, np.array([start, stop])))) / (stop - start)


def _of_event(event: float, top: float, law: Empirical) -> Array:
    """For the mean on an event that holds the risk's `top`, and for the rest its lowest values."""
    above = np.maximum(law.values - law.top_quantile(top), 0)
    below = np.minimum(law.values - law.quantile(event - top), 0) if event > top else 0.0
    return (above + below) / event
