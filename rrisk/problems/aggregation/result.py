"""From the solvers' brackets to a Result with its tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.lazy import Once
from rrisk.core.result import Point, Result, Tables, TableSource
from rrisk.core.scenario_tables import risk_columns
from rrisk.functions.losses import Sum
from rrisk.functions.reinsurance import Programme
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.capital.return_periods import exceedance_curves
from rrisk.problems.aggregation.data_error import Shortcut, with_data_error
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.models import Found
from rrisk.problems.aggregation.plans import Plan
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.rare_events import rare_event_warnings
from rrisk.problems.aggregation.supplements import supplemented

_CHUNK_ROWS = 250_000


@dataclass(frozen=True, kw_only=True)
class Bracket:
    """One bracket. `attained` and `dual` are scores: negated for the best case, and net of any penalty.

    Up to a constant, the score moves with the sample like the mean of `influence`, which has one value a scenario.
    """

    at: Mapping[str, float]
    side: str
    attained: float
    dual: float | None
    dual_basis: str
    stderr: float | None
    plan: Callable[[], Plan]
    tail_means: Array | None
    extra: Mapping[str, float] = field(default_factory=dict)
    influence: Callable[[], Array] | None = None
    evidence: Mapping[str, Any] | None = None
    shortcut: Shortcut | None = None


def answer(problem: Aggregation, discrete: DiscreteProblem, brackets: Sequence[Bracket], **more: Any) -> Result:
    """`more` holds further fields of the Result."""
    # Several tables read each side's furthest model, so it is built once.
    furthest = _furthest(brackets)
    brackets = [replace(each, plan=Once(each.plan)) if i in furthest else each for i, each in enumerate(brackets)]
    tables: dict[str, TableSource] = {"scenarios": partial(_scenarios, discrete, brackets), **more.pop("tables", {})}
    if discrete.sampled:
        tables["reference"] = partial(_reference, discrete)
    if discrete.measure == "es":
        tables["contributions"] = _contributions(discrete, brackets)
    tables["preview"] = partial(_preview, discrete, brackets)
    tables["exceedance"] = partial(exceedance_curves, discrete, _furthest(brackets))
    details = {
        "measure": problem.measure,
        "level": None if discrete.mass is None else problem.level,
        "threshold": problem.threshold,
        "target": None if problem.target is None else list(problem.target),
        "loss": problem.loss.name,
        "risks": list(discrete.names),
        "scenarios": len(discrete),
        "cost": type(problem.cost).__name__,
        "cost_weights": discrete.cost_weights.tolist(),
    }
    if isinstance(problem.loss, Programme):
        brackets = _with_gross(discrete, brackets)
    points = tuple(_point(discrete, bracket) for bracket in brackets)
    result = Result(
        problem=problem.family,
        title=_title(problem),
        points=points,
        warnings=(*discrete.warnings, *rare_event_warnings(discrete, points), *more.pop("warnings", ())),
        notes=(*discrete.notes, *_missing_proof(discrete, brackets), *more.pop("notes", ())),
        details=details,
        tables=Tables(tables),
        **more,
    )
    return supplemented(with_data_error(result, discrete, brackets), problem, discrete, _furthest(brackets))


def tail_means(discrete: DiscreteProblem, risks: Array, weights: Array) -> Array | None:
    """Each risk's mean in the tail of the loss. For the sum, these add up to ES."""
    if discrete.mass is None or discrete.measure != "es":
        return None
    return upper_tail(discrete.loss.values(risks), weights, discrete.mass).mean(risks)


def measured_bracket(discrete: DiscreteProblem, side: str, at: Mapping[str, float], found: Found) -> Bracket:
    """The bracket between an explicit model and a proven bound."""
    model = found.model
    influence = SIGNS[side] * discrete.reference_influence() if found.influence is None else found.influence
    extra = {"transport_cost": model.cost, "penalty": SIGNS[side] * model.risk - model.score}
    return Bracket(
        at=at,
        side=side,
        attained=model.score,
        dual=found.bound,
        dual_basis="proven",
        stderr=discrete.stderr(influence),
        plan=partial(_given, model.plan),
        tail_means=tail_means(discrete, model.plan.risks(discrete), model.plan.weights),
        extra=extra if found.multiplier is None else extra | {"lambda": found.multiplier},
        influence=partial(_given, influence),
        evidence=found.evidence,
    )


def _given(value: Any) -> Any:
    """In place of a lambda, so that a result can be pickled."""
    return value


def _missing_proof(discrete: DiscreteProblem, brackets: Sequence[Bracket]) -> list[str]:
    """Why a dual side is not proven, if one is not."""
    needs = {
        "a loss that is a monotone function of a sum (see FunctionOfSum)": discrete.form is not None,
        "the cost l1 or rank": discrete.cost.separable and discrete.cost.exponent == 1,
        "no blocks": discrete.univariate,
    }
    unmet = [need for need, met in needs.items() if not met]
    if not unmet or all(each.dual is not None and each.dual_basis == "proven" for each in brackets):
        return []
    return [f"Only the attained side is proven. A proof of the other would need {', and '.join(unmet)}."]


def _title(problem: Aggregation) -> str:
    name = problem.loss.name
    if problem.measure == "exceedance":
        figure = f"probability that {name} exceeds {problem.threshold:,.10g}"
    elif problem.measure == "mean":
        figure = f"mean of {name}"
    else:
        figure = f"{'ES' if problem.measure == 'es' else 'VaR'} at {problem.level:.10g} of {name}"
    if problem.target is not None:
        return f"Least radius at which the worst {figure} reaches the target"
    which = {"worst": "Worst", "best": "Best", "both": "Worst and best"}[problem.side]
    return f"{which} {figure}{', net of the penalty' * bool(problem.penalty)}"


def _with_gross(discrete: DiscreteProblem, brackets: Sequence[Bracket]) -> list[Bracket]:
    """With the figure before reinsurance, under the reference and under each point's model."""
    gross = discrete.with_loss(Sum())
    figures = [{"gross_reference": gross.reference, "gross_in_model": each.plan().risk(gross)} for each in brackets]
    return [replace(each, extra={**each.extra, **more}) for each, more in zip(brackets, figures, strict=True)]


def _furthest(brackets: Sequence[Bracket]) -> dict[int, Callable[[], Plan]]:
    """Each side's furthest model, by the number of its point. One at a finite radius goes before any dependence."""
    ranked = sorted(enumerate(brackets), key=lambda pair: (0 < pair[1].at.get("radius", 1) < np.inf, pair[1].attained))
    return {index: brackets[index].plan for index in {each.side: index for index, each in ranked}.values()}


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
        evidence=bracket.evidence,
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
    for index in (-1, *_furthest(brackets)):
        plan = brackets[index].plan() if index >= 0 else None
        risks, weights = (discrete.values, discrete.weights) if plan is None else (plan.risks(discrete), plan.weights)
        order = np.argsort(discrete.loss.values(risks))
        rows = order[np.searchsorted(np.cumsum(weights[order]), (np.arange(size) + 0.5) / size)]
        yield pd.DataFrame({"point": index} | risk_columns(discrete.names, risks[rows]))
