"""A task as the black-box search sees it: tensors on the fit's device, in the units of moves."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.search.sites import Landscape, Sites
from rrisk.training.ranks import work_device
from rrisk.wasserstein.task import Multipliers, Task

# The share of the margin that is not worth a further step of the search, and the same from so many scenarios on.
NEGLIGIBLE = 1e-3
NEGLIGIBLE_AT_SCALE = 1.5e-2
LARGE = 2**18


def negligible_share(task: Task) -> float:
    return NEGLIGIBLE_AT_SCALE if len(task.scenarios.x) >= LARGE else NEGLIGIBLE


def on_device(array: Array) -> Tensor:
    return torch.as_tensor(np.require(array, np.float64, ["C", "W"]), device=work_device())


class SitesOf:
    """Makes a task's `Sites`. Calls in a row with the same array share their points, by which a search knows them."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.land = Landscape(task.height, task.order, task.spread, task.length, task.size, task.longest)
        self._last: tuple[Array, Tensor, Tensor] | None = None

    def __call__(self, x: Array, multipliers: Multipliers) -> Sites:
        if self._last is None or self._last[0] is not x:
            self._last = x, on_device(self.task.whitened(x)), on_device(self.task.values(x))
        _, z, base = self._last
        return Sites(self.land, float(multipliers.cost), z, base, on_device(multipliers.tilt).expand(z.shape))
