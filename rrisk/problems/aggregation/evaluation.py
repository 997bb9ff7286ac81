"""The loss at the many points that a search tries: on the fit's device, and shared among its ranks."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.base import Loss, require_finite
from rrisk.functions.checked import CheckedLoss
from rrisk.training.ranks import split_rows, work_device


def tried_losses(loss: Loss, points: Tensor) -> Tensor:
    """With no gradient, and no copy to the host: a checked loss examines only the calls made under `no_grad`."""
    with torch.enable_grad():
        return loss(points.detach()).detach()


def _on_device(loss: Loss, risks: Array) -> Array:
    with torch.no_grad():
        return require_finite(loss(torch.from_numpy(np.array(risks)).to(work_device())).cpu().numpy(), risks)


def shared_losses(loss: Loss, risks: Array) -> Array:
    """`loss.values`. A built-in loss is cheaper than the journey, so it stays on this rank's host."""
    return split_rows(partial(_on_device, loss), risks) if isinstance(loss, CheckedLoss) else loss.values(risks)


def shared_gradient(loss: Loss, risks: Array) -> Array:
    return split_rows(loss.gradient, risks) if isinstance(loss, CheckedLoss) else loss.gradient(risks)
