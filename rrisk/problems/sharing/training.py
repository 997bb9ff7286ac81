"""The learned risk-sharing solvers."""

from typing import TYPE_CHECKING

from rrisk.core.result import Result
from rrisk.problems.sharing import paper
from rrisk.problems.sharing.exact import solver as exact
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.networks import AllocationRule
from rrisk.problems.sharing.problem import Sharing
from rrisk.problems.sharing.settings import PRESETS, AllocatorSettings, PaperSettings

if TYPE_CHECKING:
    from rrisk.training.session import Session

__all__ = ["PRESETS", "AllocationRule", "solve"]


def solve(problem: Sharing, settings: AllocatorSettings | PaperSettings, session: "Session") -> Result:
    """Fit one `RiskAllocator`, or the paper's ensemble of them, and bracket what was learned on the whole sample."""
    from rrisk.problems.sharing.module import RiskAllocator  # Applying a stored allocation needs no Lightning.

    law = SortedLaw(problem.sample)
    if len(law) == 1:
        return exact.solve(problem)
    fits = settings.ensemble if isinstance(settings, PaperSettings) else 1
    session.plan(fits)
    members = []
    for _ in range(fits):
        members.append(session.module(RiskAllocator, problem, _law=law))
        session.fit(members[-1])
    if fits == 1:
        return members[0].bracket()
    return paper.ensemble_result(problem, law, [member.networks for member in members], members[0].knots)
