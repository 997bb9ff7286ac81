"""Runs a problem's fits on Lightning, so that no family has code for devices, resuming or tracking."""

import logging
import math
import signal
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm.auto import tqdm

from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.training.module import RiskModule
from rrisk.training.sampler import Sampler
from rrisk.training.settings import Runtime, Settings
from rrisk.training.supervisor import AtomicCheckpoints, Supervisor

# Everything that Lightning would do at every step is off; the Supervisor does it now and then.
_QUIET_TRAINER = {
    "accelerator": "cpu",
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "limit_val_batches": 0,
    "use_distributed_sampler": False,
    "max_epochs": -1,
}


class Session:
    """One run of a learned solver: any number of fits, in an order fixed by the problem and the settings.

    The family's `solve` runs on every rank, and again from the top when a run is resumed; fits that had finished are
    then restored instead of trained. It must therefore be deterministic given `seed`. Torch's generator is seeded here.
    """

    def __init__(self, runtime: Runtime, settings: Settings) -> None:
        self.runtime, self.settings = runtime, settings
        self.seed = runtime.seed
        self.resumed_seconds = 0.0
        self._rows: list[dict[str, Any]] = []
        self._outcomes: list[str | None] = []
        self._planned = 1
        self._started = time.perf_counter()
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        self._exit.enter_context(torch.random.fork_rng(devices=[]))
        self._exit.enter_context(torch.enable_grad())
        self._seed_torch()
        return self

    def __exit__(self, *error: object) -> None:
        self._exit.close()

    def plan(self, fits: int) -> None:
        """Say how many fits the run has, so that they share the time budget evenly."""
        self._planned = fits

    def fit(
        self, module: RiskModule, data: Sampler, stage: str, *, callbacks: Sequence[Callback] = (), checks: int = 40
    ) -> None:
        """Train `module` in place for `module.settings.steps`, with about `checks` rows of history named `stage`."""
        index, steps = len(self._outcomes), module.settings.steps
        folder = self.runtime.checkpoints
        path = None if folder is None else folder / f"fit-{index}.ckpt"
        data.stream = (self.seed, index)
        supervisor = Supervisor(
            stage=stage,
            interval=max(1, min(steps // checks, 500)),
            target_gap=self.settings.target_gap,
            seconds=self._seconds_left() / max(self._planned - index, 1),
            checkpoint=path,
            checkpoint_seconds=self.runtime.checkpoint_seconds,
            on_row=self._publish,
        )
        resume = path is not None and path.exists()
        if resume:
            saved = torch.load(str(path), map_location="cpu", weights_only=True)
            supervisor.load_state_dict(saved["callbacks"][supervisor.state_key])
            module.load_state_dict(saved["state_dict"])
            self.resumed_seconds += supervisor.earlier_seconds
        if supervisor.outcome is None:
            with _quiet_lightning(), _plain_interrupts():
                trainer = self._trainer(steps, [supervisor, *callbacks])
                hidden = not (self.runtime.progress and trainer.is_global_zero)
                pace = 0.1 if sys.stderr.isatty() else 10.0
                with tqdm(total=steps, desc=stage, unit="step", disable=hidden, mininterval=pace) as self._bar:
                    trainer.fit(module, datamodule=data, ckpt_path=path if resume else None, weights_only=True)
        self._rows += supervisor.rows
        self._outcomes.append(supervisor.outcome)
        self._seed_torch()

    def complete(self, result: Result) -> Result:
        """Add the history and the settings, and correct the status if a budget or a target was missed."""
        status, notes, target = result.status, list(result.notes), self.settings.target_gap
        widths = [point.width for point in result.points if point.width is not None]
        if status == "converged" and target is not None and widths and max(widths) > target:
            status = "not_converged"
            notes.append(f"The widest bracket is {max(widths):.3%}, above solver.target_gap. Raise solver.steps.")
        if "time_limit" in self._outcomes and status != "unbounded":
            status = "time_limit"
            notes.append("Training stopped at solver.max_seconds. Bounds still hold, but may be wider than need be.")
        details = {**result.details, "settings": asdict(self.settings)}
        return replace(result, status=status, notes=tuple(notes), details=details, history=pd.DataFrame(self._rows))

    def _seconds_left(self) -> float:
        spent = self.resumed_seconds + time.perf_counter() - self._started
        return math.inf if self.settings.max_seconds is None else self.settings.max_seconds - spent

    def _seed_torch(self) -> None:
        torch.default_generator.manual_seed(
            int(np.random.default_rng([self.seed, len(self._outcomes)]).integers(2**62))
        )

    def _trainer(self, steps: int, callbacks: list[Callback]) -> Trainer:
        options: dict[str, Any] = {**_QUIET_TRAINER, **self.runtime.trainer, "max_steps": steps}
        options["callbacks"] = [*callbacks, *options.get("callbacks", ())]
        options["plugins"] = [AtomicCheckpoints(), *options.get("plugins", ())]
        if options.pop("own_ranks", False):
            options["plugins"].append(LightningEnvironment())  # Or Lightning would take the ranks from Slurm.
        try:
            return Trainer(**options)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"Lightning refused the trainer settings: {error} Try trainer=cpu.") from error

    def _publish(self, trainer: Trainer, rows: list[dict[str, Any]]) -> None:
        if not trainer.is_global_zero:
            return
        row = rows[-1]
        self._bar.set_postfix({name: f"{row[name]:.6g}" for name in ("attained", "dual") if name in row}, refresh=False)
        self._bar.update(row["step"] - self._bar.n)
        for logger in trainer.loggers:
            figures = {f"{row['stage']}/{name}": value for name, value in row.items() if name != "stage"}
            logger.log_metrics(figures, step=row["step"])
        if self.runtime.on_history is not None:
            self.runtime.on_history(self._rows + rows)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", message=".*(LeafSpec|resuming from a checkpoint that ended).*")
            warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")  # About its use of torch.
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _plain_interrupts() -> Iterator[None]:
    """Lightning exits with 0 on SIGTERM, and turns Ctrl-C into an exit that would end a notebook."""
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_ctrl_c)
            raise KeyboardInterrupt from None
        raise
