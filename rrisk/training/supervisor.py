"""The callback that watches one fit: history, health, stopping and checkpoints."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from rrisk.core.atomic import atomic_file
from rrisk.core.errors import TrainingError

# Objectives are of order one, so growth by this factor is never progress.
DIVERGENCE_FACTOR = 1e8


class AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_file(Path(path)) as file:
            torch.save(checkpoint, file)


class Supervisor(Callback):
    """Checks the fit every `interval` steps and at its end.

    Checks run before a step rather than after one, when every other hook has had its turn and the state is whole.
    """

    def __init__(
        self,
        *,
        stage: str,
        interval: int,
        target_gap: float | None,
        seconds: float,
        checkpoint: Path | None,
        checkpoint_seconds: float,
        on_row: Callable[[Trainer, list[dict[str, Any]]], None],
    ) -> None:
        self.stage, self.interval, self.target_gap = stage, interval, target_gap
        self.checkpoint, self.checkpoint_seconds, self.on_row = checkpoint, checkpoint_seconds, on_row
        self.budget = seconds
        self.rows: list[dict[str, Any]] = []
        self.outcome: str | None = None
        self.earlier_seconds = 0.0
        self._stop_reason = "steps"
        self._started = time.perf_counter()
        self._saved = -math.inf

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "outcome": self.outcome}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows, self.outcome = list(state_dict["rows"]), state_dict["outcome"]
        self.earlier_seconds = self.rows[-1]["seconds"]

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        if step == 0 or step % self.interval or (self.rows and self.rows[-1]["step"] == step):
            return
        row = self._check(trainer, module)
        close_enough = self.target_gap is not None and 0 <= row.get("gap", math.inf) <= self.target_gap
        save_due = time.perf_counter() - self._saved >= self.checkpoint_seconds
        # Clocks differ between ranks, so the first decides for all.
        close_enough, late, save_due = trainer.strategy.broadcast(
            (close_enough, row["seconds"] >= self.budget, save_due)
        )
        if close_enough or late:
            self._stop_reason = "target_gap" if close_enough else "time_limit"
            trainer.should_stop = True
        elif save_due:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._check(trainer, module)
        self.outcome = self._stop_reason
        self._save(trainer)

    def _check(self, trainer: Trainer, module: Any) -> dict[str, Any]:
        figures = {name: _mean_over_ranks(trainer, module, value) for name, value in module.recorded.items()}
        self._require_health(module, figures.get("loss", 0.0), trainer.global_step)
        with torch.no_grad():
            figures.update({name: float(value) for name, value in module.monitor().items()})
        seconds = self.earlier_seconds + time.perf_counter() - self._started
        self.rows.append({"stage": self.stage, "step": trainer.global_step, "seconds": seconds, **figures})
        self.on_row(trainer, self.rows)
        return self.rows[-1]

    def _require_health(self, module: Any, loss: float, step: int) -> None:
        first = abs(self.rows[0].get("loss", 0.0)) if self.rows else 0.0
        if not math.isfinite(loss):
            cause = f"the objective became {loss}"
        elif not all(weights.isfinite().all() for weights in module.parameters()):
            cause = "a gradient was not finite, which spoiled the weights"
        elif abs(loss) > DIVERGENCE_FACTOR * max(first, 1.0):
            cause = f"the objective diverged to {loss:.3g}"
        else:
            return
        kept = self.checkpoint is not None and self.checkpoint.exists()
        raise TrainingError(
            f"Training stopped by step {step} of {self.stage}: {cause}. Lower solver.learning_rate, or check that "
            f"your function and its gradient are finite.{f' The last good checkpoint is {self.checkpoint}.' * kept}"
        )

    def _save(self, trainer: Trainer) -> None:
        self._saved = time.perf_counter()
        if self.checkpoint is not None:
            trainer.save_checkpoint(self.checkpoint, weights_only=False)


def _mean_over_ranks(trainer: Trainer, module: Any, value: Any) -> float:
    if trainer.world_size == 1:
        return float(value)
    return float(trainer.strategy.reduce(torch.tensor(float(value), device=module.device), reduce_op="mean"))
