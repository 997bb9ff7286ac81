"""Pick a solver for a problem and run it."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rrisk.core.checks import choice, count
from rrisk.core.errors import InputError
from rrisk.core.families import has_part, part
from rrisk.core.problem import Problem
from rrisk.core.result import Result
from rrisk.training.settings import Runtime, with_overrides

SOLVERS = ("auto", "exact", "neural", "paper")


def solve(
    problem: Problem,
    solver: str = "auto",
    *,
    seed: int = 0,
    trainer: Mapping[str, Any] | None = None,
    progress: bool = True,
    **settings: Any,
) -> Result:
    """Bracket the answer to `problem`.

    `solver` is "exact" (a structured method), "neural" (a LightningModule with defaults that need no tuning), "paper"
    (the published recipe) or "auto" (exact where it applies, else neural). `seed` fixes the run and gives every
    solver the same reference sample. `trainer` holds arguments for Lightning's Trainer, and `settings` overrides the
    learned solver's defaults, such as `steps`, `batch_size`, `target_gap` or `max_seconds`.

    >>> import rrisk
    >>> problem = rrisk.Aggregation([[0, 1], [1, 0]], level=0.5, radius=[0, 1, 2])
    >>> [point.value for point in rrisk.solve(problem).points]
    [1.0, 1.5, 2.0]
    """
    return run_solver(problem, solver, Runtime(seed=seed, trainer=dict(trainer or {}), progress=progress), settings)


def exact_obstacle(problem: Problem) -> str | None:
    """Why the exact solver does not apply, or None if it does."""
    return part("exact", problem.family).obstacle(problem)


def chosen_solver(problem: Problem, solver: str) -> str:
    """Resolve "auto", and refuse a solver that the problem does not have."""
    if not isinstance(problem, Problem):
        raise InputError(f"solve() takes a problem such as rrisk.Aggregation(...), not a {type(problem).__name__}.")
    learned = has_part("neural", problem.family)
    if choice("solver", solver, SOLVERS) in ("neural", "paper"):
        if not learned:
            raise InputError(f"problem={problem.family} has nothing to learn. Use solver=exact.")
        return solver
    obstacle = exact_obstacle(problem)
    if obstacle is None:
        return "exact"
    if solver == "auto" and learned:
        return "neural"
    raise InputError(f"The exact solver does not apply: {obstacle.rstrip('.')}.{' Use solver=neural.' * learned}")


def trains(problem: Problem, solver: str) -> bool:
    """Whether a resolved solver runs Lightning. A paper's recipe may be a classical algorithm."""
    return solver == "neural" or (solver == "paper" and not hasattr(part("exact", problem.family), "solve_paper"))


def run_solver(problem: Problem, solver: str, runtime: Runtime, overrides: Mapping[str, Any]) -> Result:
    """`solve`, with the command line's further control over checkpoints and tracking."""
    seed = count("seed", runtime.seed, at_least=0)
    name = chosen_solver(problem, solver)
    notes = []
    if solver == "auto":
        reason = "" if name == "exact" else f": {str(exact_obstacle(problem)).rstrip('.')}"
        notes.append(f"solver=auto chose {name}{reason}.")
    if trains(problem, name):
        from rrisk.training.session import Session

        neural = part("neural", problem.family)
        settings = with_overrides(neural.PRESETS[name], overrides)
        started = time.perf_counter()
        with Session(replace(runtime, seed=seed), settings) as session:
            result = session.complete(neural.solve(problem, settings, session))
        started -= session.resumed_seconds
    else:
        if overrides:
            notes.append(f"solver={name} does not train, so it ignored: {', '.join(overrides)}.")
        exact = part("exact", problem.family)
        started = time.perf_counter()
        result = (exact.solve if name == "exact" else exact.solve_paper)(problem, seed)
    return replace(result, solver=name, seconds=time.perf_counter() - started, notes=(*notes, *result.notes))
