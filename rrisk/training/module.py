"""The LightningModule that every learned problem extends."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from rrisk.training.settings import Settings


class RiskModule(LightningModule):
    """Minimises `objective`, which should be of order one whatever the units of the data.

    A resumed run equals an unbroken one only if all changing state lives in parameters and buffers, schedules are
    functions of `global_step`, and all randomness comes with the batch.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings: Any = settings
        self.recorded: dict[str, Tensor | float] = {}

    def objective(self, batch: Any) -> Tensor:
        """The loss on this rank's share of the batch. Use `gathered` or `global_mean` for anything but a mean."""
        raise NotImplementedError

    def monitor(self) -> dict[str, float]:
        """Figures for the history, in the user's units; called on every rank at each check, without gradients.

        Use the names `dual`, `attained` and `gap` where they apply. The relative `gap` drives `target_gap`.
        """
        return {}

    def record(self, **figures: Tensor | float) -> None:
        """Keep the latest value of cheap figures for the history. Unlike `self.log`, this costs next to nothing."""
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

    def make_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.settings.learning_rate, fused=True)

    def rate_factor(self, step: int) -> float:
        """The learning rate at `step` as a share of the first: a cosine down to 1%."""
        return 0.01 + 0.495 * (1 + math.cos(math.pi * min(step / self.settings.steps, 1.0)))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self.objective(batch)
        self.record(loss=loss)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer()
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
