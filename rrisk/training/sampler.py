"""The DataModule that draws a fresh batch for every step."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning_utilities import apply_to_collection

from rrisk.core.errors import InputError

Draw = Callable[[np.random.Generator, int], Any]

EPOCH_STEPS = 50
_HELD_OUT_STEP = 2**32 - 1  # No training step has this number.


class Sampler(LightningDataModule):
    """Fresh batches from `draw(rng, size)`: an array or tensor with `size` rows, or a tuple or dict of them.

    A batch depends only on the seed and the step, so a resumed run sees the same data. Each rank takes its own rows of
    the global batch, which makes the run the same on any number of devices. Arrays keep their dtype.

    An epoch is 50 batches, or fewer under a `max_steps` below 200, so that callbacks that work by the epoch get their
    turn. Validation uses one fixed batch that training never sees.

    Args:
        draw: Draws one batch.
        batch_size: The global batch, shared out over the ranks.
        draw_per_rank: Each rank draws only its share, from a stream of its own. Use it where drawing is the main cost.
        seed: One whole number or several.
    """

    def __init__(
        self, draw: Draw, batch_size: int, *, draw_per_rank: bool = False, seed: int | Sequence[int] = 0
    ) -> None:
        super().__init__()
        self.draw = draw
        self.batch_size = batch_size
        self.draw_per_rank = draw_per_rank
        self.stream = tuple(seed) if isinstance(seed, Sequence) else (seed,)
        self.endless = False  # One epoch without end, which spares a Trainer that counts steps the epochs' cost.

    def batch(self, step: int, rank: int = 0, world_size: int = 1) -> Any:
        """One rank's share of the batch of this step, as tensors."""
        # Rounded up, as averaging gradients over ranks is right only for equal shares.
        share = -(-self.batch_size // world_size)
        if self.draw_per_rank:
            drawn = self.draw(np.random.default_rng([*self.stream, step, rank]), share)
        else:
            drawn = self.draw(np.random.default_rng([*self.stream, step, 0]), share * world_size)

        def own_rows(array: Any) -> torch.Tensor:
            if world_size == 1 or self.draw_per_rank:
                return torch.as_tensor(array)
            if len(array) % world_size:
                raise InputError(f"{len(array)} rows do not split evenly over {world_size} devices. Use one device.")
            return torch.as_tensor(array[rank::world_size])

        return apply_to_collection(drawn, (np.ndarray, torch.Tensor), own_rows)

    def train_dataloader(self) -> Any:
        if self.endless:
            return _Batches(self)
        most_steps = self.trainer.max_steps if self.trainer is not None else -1
        return _Epoch(self, EPOCH_STEPS if most_steps < 0 else min(max(most_steps // 4, 1), EPOCH_STEPS))

    def val_dataloader(self) -> Any:
        return _Epoch(self, 1, first_step=_HELD_OUT_STEP)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch if device.type == "cpu" else super().transfer_batch_to_device(batch, device, dataloader_idx)


class _Batches:
    """A plain iterable: a DataLoader would add its cost to every step and nothing else."""

    def __init__(self, source: Sampler, first_step: int | None = None) -> None:
        self.source = source
        self.first_step = first_step

    def __iter__(self) -> Iterator[Any]:
        trainer = self.source.trainer
        if trainer is None:
            yield from map(self.source.batch, count(self.first_step or 0))
            return
        for step in count(self.first_step or trainer.global_step * trainer.accumulate_grad_batches):
            yield self.source.batch(step, trainer.global_rank, trainer.world_size)


class _Epoch(_Batches):
    def __init__(self, source: Sampler, length: int, first_step: int | None = None) -> None:
        super().__init__(source, first_step)
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        return islice(super().__iter__(), self.length)
