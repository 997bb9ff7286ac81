"""Whether a learned bracket with an estimated dual side counts as converged. Two bounds go by the common rule."""

from rrisk.problems.aggregation.discrete import SIGNS
from rrisk.problems.aggregation.result import Bracket

_WIDEST = 0.05  # Of the figure. Past this, the estimate and the model disagree too much.


def doubt(bracket: Bracket) -> str | None:
    """Why the point has not converged, or None."""
    if "dual_estimate" not in bracket.extra:
        return None
    estimate = SIGNS[bracket.side] * bracket.extra["dual_estimate"]
    gap = abs(estimate - bracket.attained)
    size = max(abs(estimate), abs(bracket.attained))
    if gap <= _WIDEST * size:
        return None
    place = ", ".join(f"{key} {value:g}" for key, value in bracket.at.items())
    return (
        f"For the {bracket.side} case at {place}, the dual's estimate is {gap / size:.1%} from the attained value. "
        "More solver.steps may help."
    )
