"""Joining the other ranks of a distributed run before training starts."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import distributed

from rrisk.core.errors import TrainingError
from rrisk.training.placement import SlurmTasks

_LOST_PEER = re.compile(r"(closed|reset) by peer|Broken pipe|(Read|Write) error \[")  # Gloo has no class for it.


@contextmanager
def process_group(rank: int, world_size: int, accelerator: str) -> Iterator[None]:
    """Start the group that Lightning will then use, so that ranks can agree on the run folder first."""
    if SlurmTasks.detect():
        slurm = SlurmTasks()
        os.environ.update(MASTER_ADDR=slurm.main_address, MASTER_PORT=str(slurm.main_port))
    backend = "gloo" if accelerator == "cpu" else "cpu:gloo,cuda:nccl"
    distributed.init_process_group(backend, rank=rank, world_size=world_size)
    try:
        yield
    except RuntimeError as error:
        if _LOST_PEER.search(str(error)):
            raise TrainingError(f"Rank {rank} has lost another rank. Go on with rrisk resume.") from error
        raise
    distributed.destroy_process_group()


def from_first_rank(value: Any) -> Any:
    """The first rank's `value`, on every rank."""
    box = [value]
    distributed.broadcast_object_list(box, src=0)
    return box[0]
