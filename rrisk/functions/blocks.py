"""Calls a user's function on the CPU in blocks of rows, so that its temporary tensors stay small.

A book of 500 options makes 500 numbers of each scenario, many times over. On tens of thousands of rows at once that
takes gigabytes, and getting the memory takes longer than the arithmetic.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from rrisk.core.checks import Array

BLOCK_NUMBERS = 2**17  # in the widest tensor, for each thread
LEAST_ROWS = 128
KEPT_BYTES = 31 * 2**20
WATCHED_ROWS = 61  # a length that the function's own tensors are unlikely to have

RowFunction = Callable[[Tensor], Tensor]


def width_of(function: RowFunction, points: Array) -> int:
    """The most numbers for each row that a tensor is seen to hold, in a call on some of these points (n, d)."""
    watcher = _Widest(points.shape[1])
    rows = torch.tensor(points[np.arange(WATCHED_ROWS) % len(points)])
    with suppress(Exception), torch.no_grad(), watcher:  # A function that cannot be watched counts as narrow.
        function(rows)
    return watcher.width


def keep_freed_memory() -> None:
    """glibc keeps twice the largest block that was freed, up to 32 MB, and asks the system anew for any more.

    In a young process that is less than one call's temporaries, and the page faults make a call five times slower.
    """
    np.empty(KEPT_BYTES, np.uint8)


def in_blocks(function: RowFunction, points: Tensor, width: int) -> Tensor:
    """`function(points)` for points (..., d), each of which it treats by itself."""
    size = max(BLOCK_NUMBERS * torch.get_num_threads() // width, LEAST_ROWS)
    if not points.is_cpu or width <= points.shape[-1] or points.shape[:-1].numel() <= size:
        return function(points)
    rows = points.reshape(-1, points.shape[-1])
    if torch.is_grad_enabled() and rows.requires_grad:
        found = _WithSlopes.apply(rows, function, size)
    else:
        found = torch.cat([function(block) for block in rows.split(size)])
    return found.reshape(points.shape[:-1])


class _Widest(TorchFunctionMode):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width

    def __torch_function__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        found = operation(*args, **kwargs or {})
        if isinstance(found, Tensor) and found.numel() % WATCHED_ROWS == 0:
            self.width = max(self.width, found.numel() // WATCHED_ROWS)
        return found


class _WithSlopes(torch.autograd.Function):
    """Takes each block's gradient at once, and keeps that in place of its graph."""

    @staticmethod
    def forward(context: Any, rows: Tensor, function: RowFunction, size: int) -> Tensor:
        values = []
        slopes = []
        for block in rows.detach().split(size):
            with torch.enable_grad():
                leaf = block.clone().requires_grad_()
                found = function(leaf)
                total = found.sum()
            values.append(found.detach())
            slopes.append(torch.autograd.grad(total, leaf, allow_unused=True)[0] if total.requires_grad else None)
        joined = torch.cat(values)
        if all(slope is None for slope in slopes):
            context.mark_non_differentiable(joined)
        blocks = zip(rows.split(size), slopes, strict=True)
        context.save_for_backward(rows, torch.cat([0 * block if slope is None else slope for block, slope in blocks]))
        context.function = function
        return joined

    @staticmethod
    def backward(context: Any, *outer: Tensor) -> tuple[Tensor, None, None]:
        rows, slopes = context.saved_tensors
        if torch.is_grad_enabled():  # A second derivative needs the graph after all.
            return torch.autograd.grad(context.function(rows), rows, outer, create_graph=True)[0], None, None
        return outer[0][:, None] * slopes, None, None
