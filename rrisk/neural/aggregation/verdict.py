"""Whether a learned bracket counts as converged, and what the reader must know about its width."""

import numpy as np

from rrisk.exact.aggregation.answer import Finding
from rrisk.exact.aggregation.case import SIGNS, Case

_WIDEST = {"proven": 0.02, "estimate": 0.05}  # Past this share, the two sides disagree too much to call it converged.


def doubt(case: Case, finding: Finding) -> str | None:
    """Why the point has not converged, or None."""
    if _general_bound(case, finding):
        return None
    dual = SIGNS[finding.side] * finding.extra["dual_estimate"] if finding.dual is None else finding.dual
    # The spread serves a figure near 0. It is not the standard deviation, which a heavy tail would inflate.
    spread = float(case.weights @ np.abs(case.losses - case.weights @ case.losses)) or case.scale
    share = abs(dual - finding.attained) / max(abs(dual), abs(finding.attained), spread)
    if share <= _WIDEST[finding.dual_basis]:
        return None
    return f"For {_place(finding)}, the dual is {share:.1%} from the attained value. More solver.steps may help."


def width_note(case: Case, finding: Finding) -> str | None:
    if finding.dual is None or finding.dual_basis != "proven":
        return None
    gap, size = finding.dual - finding.attained, max(abs(finding.dual), abs(finding.attained))
    if gap <= _WIDEST["proven"] * size + 1e-9 * case.scale:
        return None
    cause = " Its lower bound is a general one, and may be far below the truth." * _general_bound(case, finding)
    return f"For {_place(finding)}, the bracket is {gap / size:.1%} wide.{cause}"


def _general_bound(case: Case, finding: Finding) -> bool:
    """Whether the dual side is one that owes nothing to training."""
    return finding.side == "best" and case.mass is not None and finding.dual_basis == "proven"


def _place(finding: Finding) -> str:
    return f"the {finding.side} case at {', '.join(f'{key} {value:g}' for key, value in finding.at.items())}"
