"""Pick a solver for a problem and run it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from rrisk.core.checks import choice, count, number
from rrisk.core.deadline import limited
from rrisk.core.errors import InputError
from rrisk.core.families import has_part, part, require_family
from rrisk.core.problem import Problem
from rrisk.core.result import Result
from rrisk.core.verdict import judged
from rrisk.tables.origin import with_origin
from rrisk.training.settings import Runtime, chosen_settings

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

    from rrisk.training.settings import NetworkFactory, OptimizerFactory, SchedulerFactory

SOLVERS = ("auto", "exact", "neural", "paper")


def solve(
    problem: Problem,
    solver: str = "auto",
    *,
    seed: int = 0,
    trainer: Trainer | Mapping[str, Any] | None = None,
    progress: bool = True,
    network: NetworkFactory | None = None,
    optimizer: OptimizerFactory | None = None,
    scheduler: SchedulerFactory | None = None,
    **settings: Any,
) -> Result:
    """Bracket the answer to `problem`.

    Args:
        problem: Such as `rrisk.Aggregation(...)`.
        solver: "exact" (a structured method), "neural" (a LightningModule with defaults that need no tuning), "paper"
            (the published recipe) or "auto" (exact where it applies, else neural).
        seed: Fixes the run, and gives every solver the same reference sample.
        trainer: A Lightning Trainer, or arguments for one. A problem with several settings takes several fits, and
            the Trainer starts each from step 0.
        progress: Whether to show the progress of training, or of a long exact solve.
        network: `network(inputs, outputs)` returns the `nn.Module` to train.
        optimizer: `optimizer(parameters)` returns the optimiser.
        scheduler: `scheduler(optimizer)` returns the learning-rate scheduler.
        **settings: In place of the learned solver's defaults, such as `steps`, `batch_size` or `target_gap`. Every
            solver takes `max_seconds`, and at that limit returns the bracket so far.

    Raises:
        InputError: The problem or a setting cannot be used.
        TrainingError: Training met a NaN, or diverged.

    Examples:
        >>> import rrisk
        >>> problem = rrisk.Aggregation([[0, 1], [1, 0]], level=0.5, radius=[0, 1, 2])
        >>> [point.value for point in rrisk.solve(problem).points]
        [1.0, 1.5, 2.0]
    """
    parts = {"network": network, "optimizer": optimizer, "scheduler": scheduler}
    runtime = Runtime(seed=seed, trainer={} if trainer is None else trainer, progress=progress, parts=parts)
    return run_solver(problem, solver, runtime, settings)


def exact_obstacle(problem: Problem) -> str | None:
    """Why the exact solver does not apply, or None if it does."""
    if not has_part(problem.family, "exact"):
        return "this family has no exact solver"
    obstacle = part(problem.family, "obstacle")
    return None if obstacle is None else obstacle(problem)


def reason_to_learn(problem: Problem) -> str | None:
    """Why "auto" passes over the exact solver: it does not apply, or learning does better here."""
    drawback = part(problem.family, "drawback")
    return exact_obstacle(problem) or (None if drawback is None else drawback(problem))


def chosen_solver(problem: Problem, solver: str) -> str:
    """Resolve "auto", and refuse a solver that the problem does not have."""
    if not isinstance(problem, Problem):
        raise InputError(f"solve() takes a problem such as rrisk.Aggregation(...), not a {type(problem).__name__}.")
    require_family(problem.family)
    learned = has_part(problem.family, "module")
    if choice("solver", solver, SOLVERS) in ("neural", "paper"):
        if not learned:
            raise InputError(f"problem={problem.family} has nothing to learn. Use solver=exact.")
        return solver
    if solver == "auto" and learned:
        return "exact" if reason_to_learn(problem) is None else "neural"
    obstacle = exact_obstacle(problem)
    if obstacle is None:
        return "exact"
    raise InputError(f"The exact solver does not apply: {obstacle.rstrip('.')}.{' Use solver=neural.' * learned}")


def trains(problem: Problem, solver: str) -> bool:
    """Whether a resolved solver runs Lightning. A paper's recipe may be a classical algorithm."""
    return solver == "neural" or (solver == "paper" and not has_part(problem.family, "paper"))


def run_solver(problem: Problem, solver: str, runtime: Runtime, overrides: Mapping[str, Any]) -> Result:
    """`solve`, with the command line's further control over checkpoints and tracking."""
    runtime = replace(runtime, seed=count("seed", runtime.seed, at_least=0))
    name = chosen_solver(problem, solver)
    notes = []
    if solver == "auto":
        reason = "" if name == "exact" else f": {str(reason_to_learn(problem)).rstrip('.')}"
        notes.append(f"solver=auto chose {name}{reason}.")
    if trains(problem, name):
        result = _learned(problem, name, runtime, overrides)
    else:
        given = [*overrides, *(role for role, made in runtime.parts.items() if made is not None)]
        ignored = [key for key in given if key != "max_seconds"]
        if ignored:
            notes.append(f"solver={name} does not train, so it ignored: {', '.join(ignored)}.")
        result = _computed(problem, name, runtime, overrides.get("max_seconds"))
    return replace(result, solver=name, notes=(*notes, *result.notes))


def _learned(problem: Problem, solver: str, runtime: Runtime, overrides: Mapping[str, Any]) -> Result:
    from rrisk.training.session import Session

    kind = part(problem.family, "module")
    settings = chosen_settings(kind.presets, solver, overrides)
    train = part(problem.family, "train")
    with Session(runtime, solver, settings) as session:
        if train is not None:
            return session.complete(train(problem, settings, session), problem)
        module = session.module(kind, problem)
        session.fit(module)
        return session.complete(module.bracket(), problem)


def _computed(problem: Problem, solver: str, runtime: Runtime, max_seconds: float | None) -> Result:
    compute = part(problem.family, solver)
    seconds = None if max_seconds is None else number("solver.max_seconds", max_seconds, above=0)
    with limited(seconds, runtime.progress) as deadline:
        result = compute(problem, runtime.seed)
    if deadline.reached and result.status != "unbounded":
        stopped = "The solver stopped at solver.max_seconds. Bounds still hold, but may be wider than need be."
        result = replace(result, status="time_limit", warnings=(*result.warnings, stopped))
    result = with_origin(replace(result, seconds=deadline.elapsed), problem)
    return judged(result, getattr(problem, "tolerance", None))
