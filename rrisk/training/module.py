"""The LightningModule that every learned problem extends."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn

from rrisk.core.checks import count
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.core.resources import available_cores, plain_memory_errors
from rrisk.core.result import Result
from rrisk.training.optimizers import keep_pace, made_optimizer, made_scheduler
from rrisk.training.placement import after_fit, require_supported, start_method
from rrisk.training.ranks import all_come, working_on
from rrisk.training.sampler import Sampler
from rrisk.training.settings import NetworkFactory, OptimizerFactory, SchedulerFactory, Settings, chosen_settings
from rrisk.training.supervisor import Supervisor, completed

_HISTORY_KEY = "_supervisor"


class RiskModule(LightningModule):
    """A learned problem, which any Lightning Trainer can fit.

    A subclass defines `draw`, `objective` and `bracket`, and may define `monitor`. Validation logs `val_loss`, the
    objective on a held-out batch, and each figure of `monitor`.

    It is built on every rank, and again on resuming, so a subclass keeps to these rules:

    - It makes its networks inside `seeded()`, and all other randomness comes with the batch.
    - Changing state lives in parameters and buffers. Schedules follow `global_step` and `planned_steps`.
    - Every parameter takes part in every step, which DDP requires.
    - An objective that is not a mean passes through `gathered` or `global_mean`.
    - A step does not wait for the device: no `float(tensor)`, no `if` on a tensor, no boolean mask.
    - Figures go to `monitor` or `record`, as `self.log` costs about as much as a small step.
    - Heavy work in `bracket` goes through `split_rows` and runs on `work_device()`, both in `rrisk.training.ranks`.

    Args:
        problem: A problem with one setting (one radius, say) and one side.
        network: `network(inputs, outputs)` returns an `nn.Module` from (n, inputs) to (n, outputs).
        optimizer: `optimizer(parameters)` returns an optimiser. A torch optimiser's class, or a `partial` of it that
            sets no `lr`, gets the setting `learning_rate`.
        scheduler: `scheduler(optimizer)` returns a scheduler, which is stepped after every batch. A torch scheduler's
            class, or a `partial` of it, gets the Trainer's length for a `T_max`, `total_steps` or `total_iters` that is
            not set. By default the family's own schedule is stretched over the Trainer's length.
        solver: Which of the `presets` to start from: "neural", or "paper" for the published recipe.
        seed: Fixes the reference sample, the first weights and the batches.
        fit_index: Tells apart the random streams of several fits under one seed.
        **settings: In place of the preset's, such as `batch_size`. They are the config's `solver.*` keys.
    """

    problem_type: ClassVar[type[Problem]] = Problem
    presets: ClassVar[Mapping[str, Settings]] = {"neural": Settings(steps=600, batch_size=1024, learning_rate=0.01)}
    stage = "fit"  # Names this fit in the history.
    takes_float64 = False  # Whether it trains under a Trainer's precision "64-true".

    def __init__(
        self,
        problem: Problem,
        *,
        network: NetworkFactory | None = None,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        solver: str = "neural",
        seed: int = 0,
        fit_index: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__()
        if not isinstance(problem, self.problem_type):
            raise InputError(
                f"{type(self).__name__} takes a {self.problem_type.__name__}, not a {type(problem).__name__}."
            )
        _require_factory("network", network, "network(inputs, outputs)")
        _require_factory("optimizer", optimizer, "optimizer(parameters)")
        _require_factory("scheduler", scheduler, "scheduler(optimizer)")
        self.problem: Any = problem
        self.settings: Any = chosen_settings(self.presets, solver, settings)
        self.solver = solver
        self.seed = count("seed", seed, at_least=0)
        self.fit_index = count("fit_index", fit_index, at_least=0)
        self.network_factory = network
        self.optimizer_factory = optimizer
        self.scheduler_factory = scheduler
        self.supervisor = Supervisor(target_gap=self.settings.target_gap, seconds=self.settings.max_seconds)
        self.recorded: dict[str, Tensor | float] = {}
        self._planned_steps: int | None = self.settings.steps
        self._placement = ("cpu", 1)  # The last fit's device and number of ranks.
        self._sends_history = False
        # Plain values only: anything else would keep the checkpoint from loading with weights_only.
        self.save_hyperparameters(
            {"solver": solver, "seed": self.seed, "fit_index": self.fit_index, **asdict(self.settings)}
        )

    # What a subclass defines.

    def draw(self, rng: np.random.Generator, size: int) -> Any:
        """A batch: an array with `size` rows, or a tuple or dict of them."""
        raise NotImplementedError

    def objective(self, batch: Any) -> Tensor:
        """The loss to minimise on this rank's share of the batch, of order one whatever the units of the data.

        Use `gathered` or `global_mean` for anything but a mean. Change buffers only while `self.training`.
        """
        raise NotImplementedError

    def monitor(self) -> dict[str, float]:
        """Running figures in the user's units, for validation and the history. It runs on every rank.

        Use the names `dual`, `attained` and `gap` where they apply. The relative `gap` drives `target_gap`.
        """
        return {}

    def bracket(self) -> Result:
        """The result that the present weights prove. `certify` adds the history, the settings and the verdict.

        The module is on the CPU here. `rrisk.training.ranks` shares heavy work among the fit's devices.
        """
        raise NotImplementedError

    def own_callbacks(self) -> list[Callback]:
        """The callbacks without which this module does not train correctly."""
        return []

    def multipliers(self) -> list[nn.Parameter]:
        """Parameters that have far to go, and so learn at `learning_rate` even if the user's optimiser is slower."""
        return []

    def default_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.settings.learning_rate, fused=True)

    def rate_factor(self, step: int) -> float:
        """The default schedule, as a share of the first learning rate: a cosine down to 1%."""
        return 0.01 + 0.495 * (1 + math.cos(math.pi * min(step / self.planned_steps, 1.0)))

    @property
    def checks(self) -> int:
        """About how many rows of history a fit has."""
        return 40

    # What a user calls.

    def datamodule(self) -> Sampler:
        """The DataModule that draws this problem's batches."""
        return Sampler(self.draw, self.settings.batch_size, seed=(self.seed, self.fit_index))

    def certify(self) -> Result:
        """The bracket from the present weights, as `rrisk.solve` returns it. Its bounds hold however training went.

        Polishing runs on the device of the fit. After DDP the ranks share it, provided that all of them call this.
        """
        started = time.perf_counter()
        device = self.device
        fit_device, ranks = self._placement
        if not all_come(f"{type(self).__name__} {self.stage} {self.seed}", ranks):
            ranks = 1
        try:
            with (
                working_on(fit_device if device.type == "cpu" else str(device), ranks),
                plain_memory_errors(),
                self.cpu().evaluating(),
                self.seeded(),
                torch.enable_grad(),
            ):
                result = self.bracket()
        finally:
            self.to(device)
        seconds = self.supervisor.seconds + time.perf_counter() - started
        result = replace(result, solver=self.solver, seconds=seconds)
        return completed(result, self.problem, self.settings, [self.supervisor])

    # What a subclass may use.

    @property
    def planned_steps(self) -> int:
        """How long the Trainer will run, for schedules. If it has no end, the setting `steps`."""
        if self._planned_steps is None:
            length = self.trainer.estimated_stepping_batches
            self._planned_steps = int(length) if 0 < length < math.inf else self.settings.steps
        return self._planned_steps

    @contextmanager
    def seeded(self) -> Iterator[None]:
        """Make networks inside this, so that `seed` fixes their first weights."""
        with torch.random.fork_rng(devices=[]):
            seed_torch(self.seed, self.fit_index)
            yield

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Evaluation mode for a while, so that a user's dropout or batch norm does not blur a figure."""
        modes = [(part, part.training) for part in self.modules()]
        self.eval()
        try:
            yield
        finally:
            for part, mode in modes:
                part.training = mode

    def record(self, **figures: Tensor | float) -> None:
        """Keep the latest value of cheap figures for the history. Unlike `self.log`, this costs next to nothing."""
        if self.training:
            self.recorded.update({name: x.detach() if isinstance(x, Tensor) else x for name, x in figures.items()})

    def gathered(self, local: Tensor) -> Tensor:
        """All ranks' rows joined along the first axis, with gradients."""
        if self._trainer is None or self.trainer.world_size == 1:
            return local
        joined = self.trainer.strategy.all_gather(local, sync_grads=True).flatten(0, 1)
        if joined.requires_grad:  # Gloo sends raw memory, so it would scramble a transposed gradient.
            joined.register_hook(Tensor.contiguous)
        return joined

    def global_mean(self, local: Tensor) -> Tensor:
        """The mean over the first axis of the global batch, with gradients."""
        return self.gathered(local.mean(0, keepdim=True)).mean(0)

    # Lightning's hooks.

    def setup(self, stage: str) -> None:
        require_supported(self.trainer, self.takes_float64)
        # A forked process would wait forever for its parent's OpenMP threads.
        most_threads = 1 if start_method(self.trainer) == "fork" else available_cores()
        if torch.get_num_threads() > most_threads:
            torch.set_num_threads(most_threads)
        if stage == "fit":
            self._planned_steps = None
            self._placement = after_fit(self.trainer)

    def teardown(self, stage: str) -> None:
        # Of a forked or spawned rank, only the state dict comes back to the user's process.
        self._sends_history = stage == "fit" and start_method(self.trainer) is not None

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        state = super().state_dict(*arguments, **options)
        if self._sends_history:
            state[_HISTORY_KEY] = self.supervisor.state_dict()
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *arguments: Any, **options: Any) -> Any:
        if _HISTORY_KEY in state_dict:
            self.supervisor.load_state_dict(state_dict[_HISTORY_KEY])
            self._planned_steps = self.supervisor.planned_steps
            state_dict = {name: value for name, value in state_dict.items() if name != _HISTORY_KEY}
        return super().load_state_dict(state_dict, *arguments, **options)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self.objective(batch)
        self.record(loss=loss)
        # Logging costs as much as a small step, so it is done only when a logger is about to write.
        trainer: Any = self.trainer
        if trainer.loggers and (self.global_step + 1) % max(trainer.log_every_n_steps, 1) == 0:
            self.log("train_loss", loss, batch_size=1)
        return loss

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        with torch.inference_mode(False), torch.no_grad():  # `monitor` may need a payoff's gradient.
            figures = {"val_loss": float(self.objective(batch)), **self.monitor()}
        for name, value in figures.items():
            self.log(name, float(value), prog_bar=name in ("attained", "gap"), batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> Any:
        if self.optimizer_factory is None:
            optimizer = self.default_optimizer()
        else:
            optimizer = made_optimizer(self.optimizer_factory, self.parameters(), self.settings.learning_rate)
            keep_pace(optimizer, self.multipliers(), self.settings.learning_rate)
        if self._trainer is not None and self.trainer.gradient_clip_val:
            # A fused optimiser would unscale mixed-precision gradients itself, after they have to be clipped.
            optimizer._step_supports_amp_scaling = False  # type: ignore[attr-defined]
        if self.scheduler_factory is None:
            # A bound method would put the whole module into the scheduler's state.
            scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.rate_factor(step))
        else:
            scheduler = made_scheduler(self.scheduler_factory, optimizer, self.planned_steps)
        schedule: dict[str, Any] = {"scheduler": scheduler, "interval": "step"}
        if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            schedule |= {"monitor": "val_loss", "frequency": max(self.planned_steps // 12, 1), "strict": False}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def configure_callbacks(self) -> list[Callback]:
        given = self.trainer.callbacks  # type: ignore[attr-defined]
        missing = [own for own in self.own_callbacks() if not any(isinstance(other, type(own)) for other in given)]
        return [self.supervisor, *missing]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint.get("callbacks", {}).get(self.supervisor.state_key)
        if state is not None:
            self.supervisor.load_state_dict(state)


def seed_torch(seed: int, fit_index: int) -> None:
    torch.default_generator.manual_seed(int(np.random.default_rng([seed, fit_index]).integers(2**62)))


def _require_factory(name: str, factory: object, call: str) -> None:
    if factory is not None and (not callable(factory) or isinstance(factory, nn.Module)):
        raise InputError(f"{name} is a {type(factory).__name__}. Give a function that makes one, called as {call}.")
