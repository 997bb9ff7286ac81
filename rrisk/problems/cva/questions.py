"""What is asked of one problem, and the answer that each solver gives to it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rrisk.core.checks import Array, sides
from rrisk.problems.cva.problem import CVA

CURVE = (-1, -0.99, -0.95, -0.9, -0.8, -0.6, -0.4, -0.2, 0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99, 1)
_SMALL_CELLS = 150_000


class Question(NamedTuple):
    """The largest sign x CVA, at a `theta` of 0 or more, or else within the entropy budget `eta`."""

    sign: int
    theta: float | None = None
    eta: float | None = None

    @property
    def is_linear(self) -> bool:
        return self.theta == math.inf


class Cells(NamedTuple):
    """Some of a joint law."""

    paths: np.ndarray
    outcomes: np.ndarray
    masses: Array
    losses: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Answer:
    """A joint law with its figures. `lower`, `upper` and `multipliers` are for sign x CVA; None is no bound."""

    cva: float
    gross: float  # the mean absolute loss, against which gaps and rounding are judged
    lower: float | None
    upper: float
    converged: bool
    theta: float
    entropy: float | None
    marginal_error: float
    contributions: Array  # to the CVA, by outcome
    means: Array  # of the constraints' variables
    multipliers: (
        Array  # the derivatives in each outcome's probability, up to a constant, then in each constraint's target
    )
    path_variance: float  # of the estimate, from the sampling of paths
    effective_paths: float  # how many equal shares of that variance would be as uneven as the paths' are
    path_influence: Array  # on sign x CVA, for each path; empty unless the paths were given
    cells: Callable[[], Iterator[Cells]]
    is_sparse: bool
    evidence: Mapping[str, Any]  # the dual solution, as rrisk/verify/cva.py reads it
    theta_slope: float = 0.0  # of sign x CVA


def theta_of(stress: float, scale: float) -> float:
    """The paper's equation (5.2), by which the stress is the correlation when both risks are normal."""
    return math.copysign(math.inf, stress) if abs(stress) == 1 else stress / (1 - stress**2) / scale


def stress_of(theta: float, scale: float) -> float:
    return math.tan(math.atan(2 * theta * scale) / 2) if math.isfinite(theta) else math.copysign(1, theta)


def at_theta(theta: float) -> Question:
    return Question(-1 if theta < 0 else 1, abs(theta))


def asked(problem: CVA, scale: float) -> list[tuple[dict[str, float], Question]]:
    """Each point of the result, and its question."""
    points = [({"theta": theta}, at_theta(theta)) for theta in problem.questions.get("theta", ())]
    points += [
        ({"stress": stress}, at_theta(theta_of(stress, scale))) for stress in problem.questions.get("stress", ())
    ]
    for sign in ({"worst": 1, "best": -1}[side] for side in sides(problem.side)):
        for eta in problem.questions.get("eta", ()):
            points.append(({"eta": eta}, Question(sign, eta) if eta == math.inf else Question(sign, eta=eta)))
    return points


def on_curve(problem: CVA, scale: float, when_small: bool) -> list[Question]:
    """The questions of the stress curve. Unless the problem says, it is drawn only where it costs next to nothing."""
    small = problem.source.count * len(problem.outcomes) <= _SMALL_CELLS and not problem.constraints
    wanted = when_small and small if problem.stress_curve is None else problem.stress_curve
    return [at_theta(theta_of(stress, scale)) for stress in CURVE] if wanted else []


def everything(problem: CVA, scale: float, curve_when_small: bool) -> list[Question]:
    """Each question once, each side's in the order of growing stress."""
    questions = {question for _, question in asked(problem, scale)} | {*on_curve(problem, scale, curve_when_small)}
    return sorted(questions, key=lambda each: (each.sign, each.theta is None, each.theta or each.eta or 0))
