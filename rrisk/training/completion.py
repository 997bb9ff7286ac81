"""What a learned result says about its own training."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import pandas as pd

from rrisk.core.problem import Problem
from rrisk.core.result import Result
from rrisk.core.verdict import judged
from rrisk.tables.origin import with_origin
from rrisk.training.settings import Settings
from rrisk.training.supervisor import Supervisor

_LIMITS = {"time_limit": "solver.max_seconds", "max_time": "the Trainer's max_time"}


def completed(result: Result, problem: Problem, settings: Settings, fits: Sequence[Supervisor]) -> Result:
    """Add the history and the settings, and correct the status if a time limit or a target was missed."""
    status = result.status
    warnings = list(result.warnings)
    notes = list(result.notes)
    target = settings.target_gap
    widths = [point.width for point in result.points if point.width is not None]
    if status == "converged" and target is not None and widths and max(widths) > target:
        status = "not_converged"
        warnings.append(f"The widest bracket is {max(widths):.3%}, above solver.target_gap. Raise solver.steps.")
    for fit in fits:
        if fit.outcome in _LIMITS and status != "unbounded":
            status = "time_limit"
            limit = _LIMITS[fit.outcome]
            warnings.append(f"Training stopped at {limit}. Bounds still hold, but may be wider than need be.")
        elif fit.outcome == "callback":
            notes.append(f"A callback ended the fit {fit.rows[-1]['stage']!r} at step {fit.rows[-1]['step']}.")
    used = asdict(settings)
    used["steps"] = next((fit.planned_steps for fit in fits if fit.planned_steps), settings.steps)
    result = replace(
        result,
        status=status,
        notes=tuple(notes),
        warnings=tuple(warnings),
        details={**result.details, "settings": used},
        history=pd.DataFrame([row for fit in fits for row in fit.rows]),
    )
    return judged(with_origin(result, problem), target)
