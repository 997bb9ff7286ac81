"""Whether a learned bracket counts as converged, and what the reader must know about its width."""

import numpy as np

from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.result import Bracket

_WIDEST = {"proven": 0.02, "estimate": 0.05}  # Past this share, the two sides disagree too much to call it converged.


def doubt(case: DiscreteProblem, bracket: Bracket) -> str | None:
    """Why the point has not converged, or None."""
    if _general_bound(case, bracket):
        return None
    dual = SIGNS[bracket.side] * bracket.extra["dual_estimate"] if bracket.dual is None else bracket.dual
    # The spread serves a figure near 0. It is not the standard deviation, which a heavy tail would inflate.
    spread = float(case.weights @ np.abs(case.losses - case.weights @ case.losses)) or case.scale
    share = abs(dual - bracket.attained) / max(abs(dual), abs(bracket.attained), spread)
    if share <= _WIDEST[bracket.dual_basis]:
        return None
    return f"For {_place(bracket)}, the dual is {share:.1%} from the attained value. More solver.steps may help."


def width_note(case: DiscreteProblem, bracket: Bracket) -> str | None:
    if bracket.dual is None or bracket.dual_basis != "proven":
        return None
    gap, size = bracket.dual - bracket.attained, max(abs(bracket.dual), abs(bracket.attained))
    if gap <= _WIDEST["proven"] * size + 1e-9 * case.scale:
        return None
    cause = " Its lower bound is a general one, and may be far below the truth." * _general_bound(case, bracket)
    return f"For {_place(bracket)}, the bracket is {gap / size:.1%} wide.{cause}"


def _general_bound(case: DiscreteProblem, bracket: Bracket) -> bool:
    """Whether the dual side is one that owes nothing to training."""
    return bracket.side == "best" and case.mass is not None and bracket.dual_basis == "proven"


def _place(bracket: Bracket) -> str:
    return f"the {bracket.side} case at {', '.join(f'{key} {value:g}' for key, value in bracket.at.items())}"
