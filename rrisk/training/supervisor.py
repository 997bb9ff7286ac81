"""The callback that watches one fit (history, health, stopping, checkpoints), and what a result then says of it."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer

from rrisk.core.errors import TrainingError
from rrisk.core.problem import Problem
from rrisk.core.result import Result
from rrisk.core.verdict import judged
from rrisk.tables.origin import with_origin
from rrisk.training.ranks import working_on
from rrisk.training.settings import Settings

# Objectives are of order one, so growth by this factor is never progress.
DIVERGENCE_FACTOR = 1e8
_LIMITS = {"time_limit": "solver.max_seconds", "max_time": "the Trainer's max_time"}


class Supervisor(Callback):
    """Checks the fit now and then, and at its end. Every module brings one.

    Checks run before a step rather than after one, when every other hook has had its turn and the state is whole.
    `outcome` is None until the fit has ended, and then says why it did.
    """

    def __init__(
        self,
        *,
        target_gap: float | None,
        seconds: float | None,
        checkpoint: Path | None = None,
        checkpoint_seconds: float = math.inf,
    ) -> None:
        self.target_gap = target_gap
        self.most_seconds = math.inf if seconds is None else seconds
        self.checkpoint = checkpoint
        self.checkpoint_seconds = checkpoint_seconds
        self.on_start: Callable[[], object] | None = None
        self.on_row: Callable[[Trainer, list[dict[str, Any]]], None] | None = None
        self.rows: list[dict[str, Any]] = []
        self.outcome: str | None = None
        self.planned_steps: int | None = None

    @property
    def seconds(self) -> float:
        """How long the fit had run at its last check."""
        return self.rows[-1]["seconds"] if self.rows else 0.0

    def __getstate__(self) -> dict[str, Any]:
        """`ddp_spawn` pickles the module. What watches the fit stays in the first process."""
        return vars(self) | {"on_start": None, "on_row": None}

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "outcome": self.outcome, "planned_steps": self.planned_steps}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = list(state_dict["rows"])
        self.outcome = state_dict["outcome"]
        self.planned_steps = state_dict.get("planned_steps")

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.outcome = None
        self.planned_steps = module.planned_steps
        self._interval = max(1, min(module.planned_steps // module.checks, 500))
        self._stop_reason: str | None = None
        self._started = time.perf_counter() - self.seconds
        self._saved = -math.inf
        if self.on_start is not None:
            self.on_start()

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        if step == 0 or step % self._interval or (self.rows and self.rows[-1]["step"] == step):
            return
        row = self._check(trainer, module)
        close_enough = self.target_gap is not None and 0 <= row.get("gap", math.inf) <= self.target_gap
        save_due = time.perf_counter() - self._saved >= self.checkpoint_seconds
        # Clocks differ between ranks, so the first decides for all.
        close_enough, late, save_due = trainer.strategy.broadcast(
            (close_enough, row["seconds"] >= self.most_seconds, save_due)
        )
        if close_enough or late:
            self._stop_reason = "target_gap" if close_enough else "time_limit"
            trainer.should_stop = True
        elif save_due:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._check(trainer, module)
        self.outcome = self._stop_reason or _outside_reason(trainer, module.planned_steps)
        self._save(trainer)

    def _check(self, trainer: Trainer, module: Any) -> dict[str, Any]:
        figures = {name: _mean_over_ranks(trainer, module, value) for name, value in module.recorded.items()}
        self._require_health(module, figures.get("loss", 0.0), trainer.global_step)
        with torch.no_grad(), module.evaluating(), working_on("cpu", trainer.world_size):
            figures.update({name: float(value) for name, value in module.monitor().items()})
        seconds = time.perf_counter() - self._started
        self.rows.append({"stage": module.stage, "step": trainer.global_step, "seconds": seconds, **figures})
        if self.on_row is not None:
            self.on_row(trainer, self.rows)
        return self.rows[-1]

    def _require_health(self, module: Any, loss: float, step: int) -> None:
        first = abs(self.rows[0].get("loss", 0.0)) if self.rows else 0.0
        if not math.isfinite(loss):
            cause = f"the objective became {loss}"
        elif not torch.stack([weights.isfinite().all() for weights in module.parameters()]).all():
            cause = "a gradient was not finite, which spoiled the weights"
        elif abs(loss) > DIVERGENCE_FACTOR * max(first, 1.0):
            cause = f"the objective diverged to {loss:.3g}"
        else:
            return
        kept = self.checkpoint is not None and self.checkpoint.exists()
        raise TrainingError(
            f"Training stopped by step {step} of {module.stage}: {cause}. Lower solver.learning_rate, or check that "
            f"your function and its gradient are finite.{f' The last good checkpoint is {self.checkpoint}.' * kept}"
        )

    def _save(self, trainer: Trainer) -> None:
        self._saved = time.perf_counter()
        if self.checkpoint is not None:
            trainer.save_checkpoint(self.checkpoint, weights_only=False)


def _outside_reason(trainer: Trainer, planned_steps: int) -> str:
    """Why a fit ended that the Supervisor did not stop."""
    if not trainer.should_stop or trainer.global_step >= planned_steps:
        return "steps"
    timers = [each for each in trainer.callbacks if isinstance(each, Timer)]  # type: ignore[attr-defined]
    late = any(left is not None and left <= 0 for left in map(Timer.time_remaining, timers))
    return "max_time" if trainer.strategy.broadcast(late) else "callback"


def _mean_over_ranks(trainer: Trainer, module: Any, value: Any) -> float:
    if trainer.world_size == 1:
        return float(value)
    return float(trainer.strategy.reduce(torch.tensor(float(value), device=module.device), reduce_op="mean"))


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
