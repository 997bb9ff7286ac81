"""The DataModule that draws a fresh batch for every step."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning_utilities import apply_to_collection

from rrisk.core.errors import InputError

Draw = Callable[[np.random.Generator, int], Any]


class Sampler(LightningDataModule):
    """Endless batches from `draw(rng, size)`: an array or tensor with `size` rows, or a tuple or dict of them.

    A batch depends only on the seed and the step, so a resumed run sees the same data. Each rank takes its own rows of
    the global batch, which makes the run the same on any number of devices. Where drawing is the main cost, set
    `draw_per_rank`: each rank then draws only its share, from a stream of its own. Arrays keep their dtype.
    """

    def __init__(self, draw: Draw, batch_size: int, *, draw_per_rank: bool = False) -> None:
        super().__init__()
        self.draw = draw
        self.batch_size = batch_size
        self.draw_per_rank = draw_per_rank
        self.stream: tuple[int, ...] = (0,)

    def batch(self, step: int, rank: int = 0, world_size: int = 1) -> Any:
        # Rounded up, as averaging gradients over ranks is right only for equal shares.
        share = -(-self.batch_size // world_size)
        if self.draw_per_rank:
            drawn, rows = self.draw(np.random.default_rng([*self.stream, step, rank]), share), slice(None)
        else:
            drawn = self.draw(np.random.default_rng([*self.stream, step, 0]), share * world_size)
            rows = slice(rank, None, world_size) if world_size > 1 else slice(None)

        def own_rows(array: Any) -> torch.Tensor:
            if world_size > 1 and not self.draw_per_rank and len(array) % world_size:
                raise InputError(f"{len(array)} rows do not split evenly over {world_size} devices. Use one device.")
            return torch.as_tensor(array[rows])

        return apply_to_collection(drawn, (np.ndarray, torch.Tensor), own_rows)

    def train_dataloader(self) -> Any:
        return _Batches(self)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch if device.type == "cpu" else super().transfer_batch_to_device(batch, device, dataloader_idx)


class _Batches:
    """A plain iterable: a DataLoader would add its cost to every step and nothing else."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler

    def __iter__(self) -> Iterator[Any]:
        trainer = self.sampler.trainer
        assert trainer is not None
        step, rank, world_size = trainer.global_step, trainer.global_rank, trainer.world_size
        while True:
            yield self.sampler.batch(step, rank, world_size)
            step += 1
