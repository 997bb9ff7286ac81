"""The learned risk-sharing solvers: build the module, fit it, and ask it for the bracket."""

from rrisk.core.result import Result
from rrisk.problems.sharing import exact
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.module import PRESETS, AllocatorSettings, EnsembleSettings, RiskAllocator
from rrisk.problems.sharing.problem import Sharing
from rrisk.training.session import Session

__all__ = ["PRESETS", "solve"]


def solve(problem: Sharing, settings: AllocatorSettings | EnsembleSettings, session: Session) -> Result:
    """Fit one `RiskAllocator`, or the paper's ensemble of them. A sure loss leaves nothing to learn."""
    law = SortedLaw(problem.sample)
    if len(law) == 1:
        return exact.solve(problem)
    fits = settings.ensemble if isinstance(settings, EnsembleSettings) else 1
    session.plan(fits)
    members = []
    for _ in range(fits):
        members.append(session.module(RiskAllocator, problem, _law=law))
        session.fit(members[-1])
    return members[0].bracket() if fits == 1 else members[0].ensemble_bracket(members)
