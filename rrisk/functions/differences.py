"""A function of NumPy arrays as a torch function, with gradients from central differences."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array

RELATIVE_STEP = 1e-6


def differentiable(function: Callable[[Array], Array], rows: Tensor) -> Tensor:
    """`function` of the rows (n, d). Where a gradient is wanted, it costs 2 d further calls."""
    points = rows.detach().cpu().double().numpy()
    values = rows.new_tensor(function(points.copy()))
    if not (rows.requires_grad and torch.is_grad_enabled()):
        return values
    sizes = np.abs(points) + np.median(np.abs(points), axis=0)
    steps = RELATIVE_STEP * np.where(sizes > 0, sizes, 1.0)
    rises = [function(points + steps * axis) - function(points - steps * axis) for axis in np.eye(points.shape[1])]
    slopes = np.nan_to_num(np.column_stack(rises) / (2 * steps), posinf=0, neginf=0)
    return values + ((rows - rows.detach()) * rows.new_tensor(slopes)).sum(-1)
