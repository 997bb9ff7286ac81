"""Runs a problem's fits on Lightning, so that no family has code for devices, resuming or tracking."""

import signal
import sys
import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any, Self, TypeVar

import torch
from lightning.pytorch import Trainer
from tqdm.auto import tqdm

from rrisk.core.problem import Problem
from rrisk.core.resources import plain_memory_errors
from rrisk.core.result import Result
from rrisk.training.module import RiskModule, seed_torch
from rrisk.training.placement import after_fit, require_supported
from rrisk.training.ranks import working_on
from rrisk.training.settings import Runtime, Settings
from rrisk.training.supervisor import Supervisor, completed
from rrisk.training.trainers import Trainers, plain_interrupts, quiet_lightning

AnyModule = TypeVar("AnyModule", bound=RiskModule)


class Session:
    """One run of a learned solver: any number of fits, in an order fixed by the problem and the settings.

    The family's `solve` runs on every rank, and again from the top when a run is resumed; fits that had finished are
    then restored instead of trained. It must therefore be deterministic given `seed`. Torch's generator is seeded here.
    """

    def __init__(self, runtime: Runtime, solver: str, settings: Settings) -> None:
        self.runtime = runtime
        self.solver = solver
        self.settings = settings
        self.seed = runtime.seed
        self._trainers = Trainers(runtime)
        self._fits: list[Supervisor] = []
        self._planned = 1
        self._started = time.perf_counter()
        self._exit = ExitStack()
        self._between_fits = ExitStack()

    def __enter__(self) -> Self:
        with quiet_lightning():
            trainer = self._trainers.next(self.settings.steps)
        require_supported(trainer, float64=True)
        self._exit.enter_context(torch.random.fork_rng(devices=[]))
        self._exit.enter_context(torch.enable_grad())
        self._exit.enter_context(plain_memory_errors())
        self._exit.enter_context(self._between_fits)
        # Ranks that have met already, as the command line's have, share the work before the first fit too.
        self._between_fits.enter_context(working_on(*after_fit(trainer)))
        seed_torch(self.seed, 0)
        return self

    def __exit__(self, *error: Any) -> None:
        self._exit.__exit__(*error)

    def plan(self, fits: int) -> None:
        """Say how many fits the run has, so that they share the time budget evenly."""
        self._planned = fits

    def module(self, kind: type[AnyModule], problem: Problem, **more: Any) -> AnyModule:
        """The module for the next fit, with the run's settings, network, optimiser and scheduler."""
        run = {"solver": self.solver, "seed": self.seed, "fit_index": len(self._fits)}
        return kind(problem, **{**run, **self.runtime.parts, **asdict(self.settings), **more})

    def fit(self, module: RiskModule) -> None:
        """Train `module` in place, or restore it from its checkpoint. It ends on the CPU, in evaluation mode.

        Between fits, `rrisk.training.ranks` shares work among the Trainer's devices.
        """
        self._between_fits.close()
        index = len(self._fits)
        folder = self.runtime.checkpoints
        path = None if folder is None else folder / f"fit-{index}.ckpt"
        supervisor = module.supervisor = Supervisor(
            target_gap=self.settings.target_gap,
            seconds=self._seconds_for(index),
            checkpoint=path,
            checkpoint_seconds=self.runtime.checkpoint_seconds,
        )
        resume = path is not None and path.exists()
        if resume:
            saved = torch.load(str(path), map_location="cpu", weights_only=True)
            module.on_load_checkpoint(saved)
            module.load_state_dict(saved["state_dict"])
            self._started -= supervisor.seconds
        with quiet_lightning():
            trainer = self._trainers.next(module.settings.steps)
        require_supported(trainer, module.takes_float64)
        if supervisor.outcome is None:
            self._train(trainer, module, path if resume else None)
        self._between_fits.enter_context(working_on(*after_fit(trainer)))
        supervisor.on_start = None
        module.cpu().eval()
        self._fits.append(supervisor)
        seed_torch(self.seed, index + 1)

    def complete(self, result: Result, problem: Problem) -> Result:
        seconds = time.perf_counter() - self._started
        return completed(replace(result, solver=self.solver, seconds=seconds), problem, self.settings, self._fits)

    def _seconds_for(self, index: int) -> float | None:
        if self.settings.max_seconds is None:
            return None
        left = self.settings.max_seconds - (time.perf_counter() - self._started)
        return left / max(self._planned - index, 1)

    def _train(self, trainer: Trainer, module: RiskModule, checkpoint: Any) -> None:
        data = module.datamodule()
        data.endless = self._trainers.given is None
        if self.runtime.keeps_sigterm and callable(handler := signal.getsignal(signal.SIGTERM)):
            # Lightning's handler would end a job that submitit means to requeue, and it upsets the other ranks.
            module.supervisor.on_start = lambda: signal.signal(signal.SIGTERM, handler)
        with quiet_lightning(), plain_interrupts():
            shown = self.runtime.progress and trainer.is_global_zero and trainer.progress_bar_callback is None
            total = trainer.max_steps if trainer.max_steps > 0 else None
            pace = 0.1 if sys.stderr.isatty() else 10.0
            with tqdm(total=total, desc=module.stage, unit="step", disable=not shown, mininterval=pace) as bar:
                module.supervisor.on_row = lambda trainer, rows: self._publish(trainer, rows, bar)
                trainer.fit(module.train(), datamodule=data, ckpt_path=checkpoint, weights_only=True)

    def _publish(self, trainer: Trainer, rows: list[dict[str, Any]], bar: tqdm) -> None:
        if not trainer.is_global_zero:
            return
        row = rows[-1]
        bar.set_postfix({name: f"{row[name]:.6g}" for name in ("attained", "dual") if name in row}, refresh=False)
        bar.update(row["step"] - bar.n)
        for logger in trainer.loggers:
            figures = {f"{row['stage']}/{name}": value for name, value in row.items() if name != "stage"}
            logger.log_metrics(figures, step=row["step"])
        if self.runtime.on_history is not None:
            self.runtime.on_history([*(earlier for fit in self._fits for earlier in fit.rows), *rows])
