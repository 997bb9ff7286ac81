"""Wrong-way risk from streamed paths: one `StreamedDual` learns every setting from the same batches."""

from rrisk.core.result import Result
from rrisk.problems.cva.module import StreamedDual
from rrisk.problems.cva.problem import CVA
from rrisk.problems.cva.settings import PRESETS, StreamSettings
from rrisk.problems.cva.streamed import learned_result, streamed_table, stressed_questions
from rrisk.training.session import Session

__all__ = ["PRESETS", "solve"]


def solve(problem: CVA, settings: StreamSettings, session: Session) -> Result:
    table = streamed_table(problem, session.seed)
    if not stressed_questions(problem, table):
        return learned_result(problem, table, {}, settings, session.seed)
    module = session.module(StreamedDual, problem, _table=table)
    session.fit(module)
    return module.bracket()
