"""Wrong-way risk from streamed paths: one `StreamedDual` learns every setting from the same batches."""

from rrisk.core.result import Result
from rrisk.problems.cva.module import PRESETS, StreamedDual, StreamSettings
from rrisk.problems.cva.problem import CVA
from rrisk.training.session import Session

__all__ = ["PRESETS", "solve"]


def solve(problem: CVA, settings: StreamSettings, session: Session) -> Result:
    module = session.module(StreamedDual, problem)
    if module.questions:  # The reference itself has nothing to learn.
        session.fit(module)
    return module.bracket()
