"""Joining the other ranks of a distributed run before training starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch.plugins.environments import SLURMEnvironment
from torch import distributed


@contextmanager
def process_group(rank: int, world_size: int, accelerator: str) -> Iterator[None]:
    """Start the group that Lightning will then use, so that ranks can agree on the run folder first."""
    if "MASTER_ADDR" not in os.environ:
        slurm = SLURMEnvironment()
        os.environ.update(MASTER_ADDR=slurm.main_address, MASTER_PORT=str(slurm.main_port))
    backend = "gloo" if accelerator == "cpu" else "cpu:gloo,cuda:nccl"
    distributed.init_process_group(backend, rank=rank, world_size=world_size)
    yield
    distributed.destroy_process_group()


def from_first_rank(value: Any) -> Any:
    """The first rank's `value`, on every rank."""
    box = [value]
    distributed.broadcast_object_list(box, src=0)
    return box[0]
