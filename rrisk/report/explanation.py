"""What a result means, in plain sentences: the question, the answer, and how sure it is."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.wording import (
    capitalised,
    denoised,
    digits_to_tell,
    point_label,
    rounded,
    rounded_down,
    rounded_up,
    shown,
)

_MOST_POINTS = 4  # More than these are left to the table, but for each side's furthest.
_STATUSES = {
    "not_converged": "The run did not converge.",
    "time_limit": "The run stopped at its time limit.",
    "unbounded": "There is no finite answer.",
}


@dataclass(frozen=True)
class Section:
    """A part of the report. `plots` names the result's plots that it shows. A table's title is its caption."""

    title: str
    text: str = ""
    plots: Sequence[str] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True)
class Explanation:
    """A family's words for a result. The report adds the plots and summary tables that no section shows.

    `reference` names the figure with no ambiguity. `subject` names a point's figure, and `answer` replaces the usual
    sentence about it. `inputs` says what the bracket takes as given.
    """

    question: str
    sections: Sequence[Section] = ()
    reference: str = "under the reference model"
    inputs: str = "these scenarios"
    subject: Callable[[Point], str] | None = None
    answer: Callable[[Point], str] | None = None

    def named(self, point: Point) -> str:
        return f"the {point_label(point)}" if self.subject is None else self.subject(point)


def bare_explanation(result: Result, question: str | None = None) -> Explanation:
    return Explanation(question or f"The figure asked for: {result.title or result.problem}.", inputs="these inputs")


def opening(result: Result, explanation: Explanation) -> dict[str, list[str]]:
    """The report's first paragraphs, by heading."""
    points = _leading_points(result)
    answers = [
        explanation.answer(point) if explanation.answer else _usual_answer(point, explanation) for point in points
    ]
    if len(points) < len(result.points):
        answers.append("The table below has every result.")
    certainty = [" ".join(filter(None, [_STATUSES.get(result.status), *_brackets(result, points, explanation)]))]
    certainty.append(" ".join(_sampling_errors(points, explanation)))
    return {"The question": [explanation.question], "The answer": [" ".join(answers)], "How sure it is": certainty}


def _leading_points(result: Result) -> list[Point]:
    """Those that the opening tells of. One that only repeats the reference is left to the table."""
    moved = [point for point in result.points if not _is_reference(point)] or list(result.points[:1])
    if len(moved) <= _MOST_POINTS:
        return moved
    return [result.points[index] for index in furthest_points(result)] or moved[:_MOST_POINTS]


def _is_reference(point: Point) -> bool:
    if point.value is None or point.reference is None:
        return False
    return point.certified and 0 in point.at.values() and math.isclose(point.value, point.reference, rel_tol=1e-9)


def furthest_points(result: Result) -> list[int]:
    """The number of the highest worst case and of the lowest best case, at a finite radius if there is one."""
    found = []
    for side, sign in (("worst", 1), ("best", -1)):
        ranked = [
            (point.at.get("radius") not in (0, math.inf), sign * point.value, index)
            for index, point in enumerate(result.points)
            if point.side == side and point.value is not None
        ]
        if ranked:
            found.append(max(ranked)[-1])
    return found


def _usual_answer(point: Point, explanation: Explanation) -> str:
    subject = capitalised(explanation.named(point))
    if point.value is None:
        return f"{subject} was not found."
    if math.isinf(point.value):
        return f"{subject} has no finite value."
    digits = digits_to_tell(point.value, point.reference)
    sentence = f"{subject} is {_stated(point, digits)}"
    if point.reference is None:
        return f"{sentence}."
    sentence += f", against {rounded(point.reference, digits)} {explanation.reference}"
    change = point.value / point.reference - 1 if point.reference > 0 and point.value >= 0 else 0.0
    if point.certified and 0.0005 <= abs(change) < 10:
        sentence += f": {abs(change):.1%} {'more' if change > 0 else 'less'}"
    return f"{sentence}."


def _stated(point: Point, digits: int = 4) -> str:
    """The point's figure, in words that claim no more than its bounds do."""
    lower, upper = point.bounds
    if point.certified:
        return rounded(point.value, digits)
    if lower is not None and upper is not None:
        digits = max(digits, digits_to_tell(lower, upper))
        return f"between {rounded_down(lower, digits)} and {rounded_up(upper, digits)}"
    if lower is not None:
        return f"at least {rounded_down(lower, digits)}"
    if upper is not None:
        return f"at most {rounded_up(upper, digits)}"
    return f"estimated at {rounded(point.value, digits)}"


def _brackets(result: Result, points: Sequence[Point], explanation: Explanation) -> list[str]:
    if result.points and all(map(_is_exact, result.points)):
        figures = "the figure is" if len(result.points) == 1 else "the figures are"
        return [f"For {explanation.inputs} {figures} exact: an explicit model and a proven bound agree."]
    sentences = [_bracket(point, explanation) for point in points if math.isfinite(point.value or 0.0)]
    doubtful = sum(not point.certified for point in result.points)
    if doubtful and len(points) < len(result.points):
        sentences.append(f"Of the {len(result.points)} results, {doubtful} are not certified.")
    return sentences


def _is_exact(point: Point) -> bool:
    lower, upper = point.bounds
    if lower is None or upper is None or {point.lower_basis, point.upper_basis} != {"proven"}:
        return False
    return point.certified and _is_rounding(upper - lower, point)


def _is_rounding(size: float, point: Point) -> bool:
    return abs(size) <= 1e-7 * max(abs(point.value or 0.0), abs(point.reference or 0.0))


def _bracket(point: Point, explanation: Explanation) -> str:
    lower, upper = point.bounds
    subject = explanation.named(point)
    if lower is None and upper is None:
        return f"No bound is known for {subject}: the figure is only an estimate."
    bases = {basis for basis, end in ((point.lower_basis, lower), (point.upper_basis, upper)) if end is not None}
    basis = f"For {explanation.inputs} it is proven that" if bases == {"proven"} else "Up to the Monte Carlo error,"
    if upper is None:
        return f"{basis} {subject} is at least {shown(lower)}. No upper bound is known, so it may be much higher."
    if lower is None:
        return f"{basis} {subject} is at most {shown(upper)}. No lower bound is known, so it may be much lower."
    if point.certified and _is_rounding(upper - lower, point):
        return f"{basis} {subject} is {shown(point.value)}."
    verdict = "" if point.certified else ", which is too wide to certify"
    return f"{basis} {subject} lies between {shown(lower)} and {shown(upper)}{verdict}."


def _sampling_errors(points: Sequence[Point], explanation: Explanation) -> list[str]:
    sentences = []
    from_data = [point for point in points if point.data_stderr and not _is_rounding(point.data_stderr, point)]
    if from_data:
        sentences.append("That does not cover the data's own error: another sample would give another figure.")
    for point in from_data:
        sentence = f"{capitalised(explanation.named(point))} has a standard error of {rounded(point.data_stderr, 2)}"
        if point.data_interval is not None:
            sentence += f", and a 90% interval {_span(point.data_interval)}"
        if point.margin_data_interval is not None and len(from_data) == 1 and not _is_reference(point):
            margins = [denoised(end, point.value, point.reference) for end in point.margin_data_interval]
            sentence += f"; its difference from the reference has one {_span(margins)}"
        sentences.append(f"{sentence}.")
    if from_data:
        sentences.append("This assumes that the rows are independent.")
    errors = [point.stderr for point in points if point.stderr is not None and point.data_stderr is None]
    if errors:
        size = "about" if len(errors) == 1 else "up to"
        sentences.append(
            f"The scenarios are random draws, with a Monte Carlo error of {size} {rounded(max(errors), 2)}."
        )
    if not from_data:
        sentences.append("No figure here allows for an error in the inputs themselves.")
    return sentences


def _span(interval: Sequence[float]) -> str:
    digits = digits_to_tell(*interval) - 1 if all(map(math.isfinite, interval)) else 3
    return f"from {rounded(interval[0], digits)} to {rounded(interval[1], digits)}"
