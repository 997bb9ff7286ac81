"""The Trainer for each fit of a run: made from arguments, or the user's own, wound back."""

import copy
import io
import logging
import os
import signal
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint
from lightning.pytorch.callbacks.progress import ProgressBar
from lightning.pytorch.plugins import CheckpointIO, TorchCheckpointIO
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import Strategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from rrisk.core.atomic import atomic_file
from rrisk.core.errors import InputError
from rrisk.training.placement import SlurmTasks, has_own, start_method
from rrisk.training.settings import Runtime

VALIDATIONS = 12  # In a fit that has callbacks or a scheduler of the user's, which may watch its figures.

# Everything that Lightning would do at every step is off; the Supervisor does it now and then.
_QUIET = {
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


class AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        packed = io.BytesIO()  # Torch's own writer would hide a full disk behind an error about positions.
        torch.save(checkpoint, packed)
        with atomic_file(Path(path)) as file:
            file.write(packed.getbuffer())


class Trainers:
    """Hands out a Trainer at step 0 for each fit."""

    def __init__(self, runtime: Runtime) -> None:
        if not isinstance(runtime.trainer, Trainer | Mapping):
            raise InputError(f"trainer is a {type(runtime.trainer).__name__}. Give a Trainer, or a dict of arguments.")
        self.runtime = runtime
        self.given = runtime.trainer if isinstance(runtime.trainer, Trainer) else None
        chosen: Any = runtime.trainer
        callbacks = chosen.callbacks if self.given else chosen.get("callbacks")
        self.callbacks: list[Callback] = [callbacks] if isinstance(callbacks, Callback) else list(callbacks or ())
        # One fit's best score means nothing to the next.
        scorers = [each for each in self.callbacks if isinstance(each, EarlyStopping | ModelCheckpoint)]
        self._first_states = [(each, copy.deepcopy(vars(each))) for each in scorers]

    def next(self, steps: int) -> Trainer:
        for callback, state in self._first_states:
            vars(callback).update(copy.deepcopy(state))
        return self._made(steps) if self.given is None else self._wound_back(self.given, steps)

    def _made(self, steps: int) -> Trainer:
        options: dict[str, Any] = {**_QUIET, "max_steps": steps}
        if self.callbacks or self.runtime.parts.get("scheduler") is not None:
            interval = max(self.runtime.trainer.get("max_steps", steps) // VALIDATIONS, 1)
            options.update(limit_val_batches=1.0, val_check_interval=interval, check_val_every_n_epoch=None)
            options["enable_checkpointing"] = any(isinstance(each, Checkpoint) for each in self.callbacks)
            options["enable_progress_bar"] = any(isinstance(each, ProgressBar) for each in self.callbacks)
        # Under Slurm, Lightning would load any hpc_ckpt_*.ckpt from its root, which is by default the working folder.
        if self.runtime.checkpoints is not None:
            options["default_root_dir"] = self.runtime.checkpoints / "lightning"
        elif SLURMEnvironment.detect():
            options["default_root_dir"] = "outputs/lightning"
        options.update(self.runtime.trainer, callbacks=list(self.callbacks))
        if isinstance(strategy := options.get("strategy"), Strategy):
            options["strategy"] = copy.copy(strategy)  # A Trainer leaves its marks on it, which the next would refuse.
            devices = getattr(strategy, "parallel_devices", None)
            if "accelerator" not in self.runtime.trainer and (strategy.accelerator or devices):
                options["accelerator"] = "auto"
            if "devices" not in self.runtime.trainer and devices:
                options["devices"] = len(devices)
        _add_plugins(options)
        try:
            return Trainer(**options)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"Lightning refused the trainer settings: {error} Try trainer=cpu.") from error

    def _wound_back(self, trainer: Trainer, steps: int) -> Trainer:
        if SLURMEnvironment.detect() and (stray := sorted(Path(trainer.default_root_dir).glob("hpc_ckpt_*"))):
            raise InputError(
                f"Under Slurm, Lightning would start every fit from {stray[-1]}. Give the Trainer another "
                "default_root_dir, or give solve the Trainer's arguments as a dict."
            )
        if start_method(trainer):
            trainer.strategy._configure_launcher()  # Such a launcher serves one fit only.
        loop = trainer.fit_loop
        if trainer.global_step:
            loop.load_state_dict(Trainer(**_QUIET).fit_loop.state_dict())  # type: ignore[arg-type]
            loop.restarting = False
        if trainer.max_steps == -1 and trainer.max_epochs is None:
            loop.epoch_loop.max_steps = steps
        trainer.should_stop = False
        trainer.callbacks = list(self.callbacks)  # type: ignore[attr-defined]
        return trainer


def _add_plugins(options: dict[str, Any]) -> None:
    """Complete a Trainer's arguments with rrisk's way to save and to find the ranks, unless they bring their own."""
    given = options.get("plugins") or []
    plugins = options["plugins"] = list(given) if isinstance(given, Iterable) else [given]
    own_ranks = options.pop("own_ranks", False)
    if not has_own(options, CheckpointIO, "_checkpoint_io"):
        plugins.append(AtomicCheckpoints())
    if has_own(options, ClusterEnvironment, "cluster_environment"):
        return
    if SlurmTasks.detect() and (options["devices"] != 1 or options.get("num_nodes", 1) != 1):
        plugins.append(SlurmTasks())
    elif own_ranks or ("SLURM_NTASKS" in os.environ and not TorchElasticEnvironment.detect()):
        plugins.append(LightningEnvironment())  # Or Lightning would wait for tasks that were allotted, but not started.


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", message=".*(LeafSpec|resuming from a checkpoint that ended|not empty).*")
            warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")  # About its use of torch.
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def plain_interrupts() -> Iterator[None]:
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
