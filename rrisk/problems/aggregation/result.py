"""From the solvers' brackets to a Result with its tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.result import Point, Result, Tables, TableSource
from rrisk.core.scenario_tables import risk_columns
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.plans import Plan
from rrisk.problems.aggregation.problem import Aggregation

_CHUNK_ROWS = 250_000


@dataclass(frozen=True, kw_only=True)
class Bracket:
    """One bracket. `attained` and `dual` are scores: negated for the best case, and net of any penalty."""

    at: Mapping[str, float]
    side: str
    attained: float
    dual: float | None
    dual_basis: str
    stderr: float | None
    plan: Callable[[], Plan]
    tail_means: Array | None
    extra: Mapping[str, float] = field(default_factory=dict)


def answer(problem: Aggregation, discrete: DiscreteProblem, brackets: Sequence[Bracket], **more: Any) -> Result:
    """`more` holds further fields of the Result."""
    tables: dict[str, TableSource] = {"scenarios": partial(_scenarios, discrete, brackets), **more.pop("tables", {})}
    if discrete.sampled:
        tables["reference"] = partial(_reference, discrete)
    if discrete.mass is not None:
        tables["contributions"] = _contributions(discrete, brackets)
    tables["preview"] = partial(_preview, discrete, brackets)
    figure = f"ES at {problem.level:.10g}" if problem.measure == "es" else "mean"
    which = {"worst": "Worst", "best": "Best", "both": "Worst and best"}[problem.side]
    details = {
        "measure": problem.measure,
        "level": problem.level if problem.measure == "es" else None,
        "loss": problem.loss.name,
        "risks": list(discrete.names),
        "scenarios": len(discrete),
        "cost": type(discrete.cost).__name__,
        "cost_weights": discrete.cost_weights.tolist(),
    }
    return Result(
        problem=problem.family,
        title=f"{which} {figure} of {problem.loss.name}{', net of the penalty' * bool(problem.penalty)}",
        points=tuple(_point(discrete, bracket) for bracket in brackets),
        notes=(*discrete.notes, *more.pop("notes", ())),
        details=details,
        tables=Tables(tables),
        **more,
    )


def tail_means(discrete: DiscreteProblem, risks: Array, weights: Array) -> Array | None:
    """Each risk's mean in the tail of the loss. For the sum, these add up to ES."""
    return (
        None if discrete.mass is None else upper_tail(discrete.loss.values(risks), weights, discrete.mass).mean(risks)
    )


def _point(discrete: DiscreteProblem, bracket: Bracket) -> Point:
    sign, dual = SIGNS[bracket.side], bracket.dual
    if dual is not None and dual < bracket.attained:
        beyond_rounding = bracket.attained - dual - 1e-9 * abs(dual)
        if beyond_rounding > 0 and beyond_rounding > 1e-9 * discrete.scale:  # The scale costs a sort, so it comes last.
            raise FloatingPointError(f"The bound {sign * dual} is passed by a model with {sign * bracket.attained}.")
        dual = bracket.attained
    near, far = ("lower", "upper")[::sign]
    ends: dict[str, Any] = {near: sign * bracket.attained, far: None if dual is None else sign * dual}
    ends |= {f"{near}_basis": "proven", f"{far}_basis": bracket.dual_basis}
    return Point(
        at=bracket.at,
        side=bracket.side,
        reference=discrete.reference,
        value=sign * bracket.attained,
        stderr=bracket.stderr,
        extra=bracket.extra,
        **ends,
    )


def _scenarios(discrete: DiscreteProblem, brackets: Sequence[Bracket]) -> Iterator[pd.DataFrame]:
    for index, bracket in enumerate(brackets):
        plan = bracket.plan()
        for start in range(0, len(plan.weights), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            chunk = Plan(plan.sources[rows], plan.weights[rows], plan.donors[rows])
            known = {"point": index, "source_row": discrete.rows[chunk.sources], "weight": chunk.weights}
            yield pd.DataFrame(known | risk_columns(discrete.names, chunk.risks(discrete)))


def _reference(discrete: DiscreteProblem) -> Iterator[pd.DataFrame]:
    yield pd.DataFrame({"weight": discrete.weights} | risk_columns(discrete.names, discrete.values))


def _contributions(discrete: DiscreteProblem, brackets: Sequence[Bracket]) -> pd.DataFrame:
    assert discrete.mass is not None
    reference = upper_tail(discrete.losses, discrete.weights, discrete.mass).mean(discrete.values)
    return pd.DataFrame(
        [
            {"point": index, "risk": name, "reference": before, "extreme": after}
            for index, bracket in enumerate(brackets)
            if bracket.tail_means is not None
            for name, before, after in zip(discrete.names, reference, bracket.tail_means, strict=True)
        ]
    )


def _preview(discrete: DiscreteProblem, brackets: Sequence[Bracket], size: int = 2000) -> Iterator[pd.DataFrame]:
    """Evenly spaced scenarios for plots: of the reference (point -1), and of each side's furthest model."""
    furthest = {f.side: index for index, f in sorted(enumerate(brackets), key=lambda pair: pair[1].attained)}
    for index in (-1, *furthest.values()):
        plan = brackets[index].plan() if index >= 0 else None
        risks, weights = (discrete.values, discrete.weights) if plan is None else (plan.risks(discrete), plan.weights)
        order = np.argsort(discrete.loss.values(risks))
        rows = order[np.searchsorted(np.cumsum(weights[order]), (np.arange(size) + 0.5) / size)]
        yield pd.DataFrame({"point": index} | risk_columns(discrete.names, risks[rows]))
