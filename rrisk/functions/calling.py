"""Calling a user's function of rows, (n, d) to (n,), in whatever way it was written.

- `call_placed`: on any device and in any precision. Training hands the function tensors on the device, and a
  certificate hands it float64 on the CPU. Its own tensors, such as the weights of an `nn.Module`, can match only one of
  the two. They are never moved or cast: an operation gets copies.
- `in_blocks`: on few rows at a time. A book of 500 options makes 500 numbers of each scenario, many times over. On tens
  of thousands of rows at once that takes gigabytes, and getting the memory takes longer than the arithmetic.
- `differentiable`: through NumPy, with gradients from central differences.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.resources import is_out_of_memory, plain_memory_errors

TensorFunction = Callable[[Tensor], Tensor]

_BLOCK_NUMBERS = 2**17  # in the widest tensor, for each thread
_WATCHED_ROWS = 61  # a length that the function's own tensors are unlikely to have

# For each function, and each device and type of its input, the position in `_WAYS` of the first one that worked.
_known: Any = WeakIdKeyDictionary()


def row_by_row(function: TensorFunction, points: Tensor, name: str) -> Tensor:
    """Call a user's function, which may be written for a matrix only, on a tensor (..., d)."""
    rows = points.reshape(-1, points.shape[-1])
    try:
        found = call_placed(function, rows)
    except InputError:
        raise
    except (TypeError, RuntimeError, IndexError, AttributeError, ValueError) as error:
        raise InputError(
            f"{name.capitalize()} failed on a {rows.dtype} tensor of shape {tuple(rows.shape)}: {error}. Write it with "
            "torch operations, for any number of rows."
        ) from error
    if not hasattr(found, "detach") or found.shape not in ((len(rows),), (len(rows), 1)):
        raise InputError(
            f"{name.capitalize()} must map a torch tensor of shape (n, d) to a tensor of shape (n,), but returned a "
            f"{type(found).__name__} of shape {tuple(np.shape(found))} for {tuple(rows.shape)}. Use torch operations "
            "and reduce over the last axis."
        )
    return found.reshape(points.shape[:-1]).to(points.dtype)


def call_placed(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """`function(*tensors)`, in the first way that works. A tensor that it returns is on the device of the first."""
    first = tensors[0]
    known: dict[Any, int] = {}
    with suppress(TypeError):  # Some callables cannot be weakly referenced.
        known = _known.setdefault(getattr(function, "__self__", function), known)
    case = (first.device, first.dtype)
    ways = _WAYS[:2] if first.is_cpu else _WAYS
    with plain_memory_errors():
        for position in range(known.get(case, 0), len(ways)):
            # A failed attempt may have written to its input, so one that may well fail gets a copy.
            trusted = known.get(case) == position and not any(each.is_inference() for each in tensors)
            versions = [each._version for each in tensors] if trusted else None
            try:
                found = ways[position](function, tensors if trusted else [each.clone() for each in tensors])
            except (RuntimeError, TypeError) as error:
                spoiled = trusted and versions != [each._version for each in tensors]
                if is_out_of_memory(error) or spoiled or position == len(ways) - 1:
                    raise
            else:
                known[case] = position
                break
        return found.to(first.device) if isinstance(found, Tensor) else found


def _as_written(function: Callable[..., Any], tensors: Any) -> Any:
    return function(*tensors)


def _with_copies(function: Callable[..., Any], tensors: Any) -> Any:
    with _MatchingOperands(tensors[0].device):
        return function(*tensors)


def _on_host(function: Callable[..., Any], tensors: Any) -> Any:
    """For a function that goes through NumPy, or fills a CPU tensor of its own."""
    return call_placed(function, *(each.cpu() for each in tensors))


_WAYS = (_as_written, _with_copies, _on_host)


class _MatchingOperands(TorchFunctionMode):
    """Brings an operation's tensors to one device. If it then fails, it gets them in the widest of their types."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operands = (args, kwargs or {})
        tensors = [each for each in tree_leaves(operands) if isinstance(each, Tensor)]
        device = self.device if len({each.device for each in tensors}) > 1 else None
        try:
            return _on_copies(operation, operands, device, None)
        except RuntimeError as error:
            floats = {each.dtype for each in tensors if each.is_floating_point()}
            if len(floats) < 2 or is_out_of_memory(error):
                raise
        return _on_copies(operation, operands, device, reduce(torch.promote_types, floats))


def _on_copies(operation: Any, operands: Any, device: torch.device | None, dtype: torch.dtype | None) -> Any:
    copies = []

    def matched(tensor: Tensor) -> Tensor:
        wanted = dtype if tensor.is_floating_point() else None
        if device in (None, tensor.device) and wanted in (None, tensor.dtype):
            return tensor
        # Copies are made anew each time: a kept one would go stale unseen if the user changed the original.
        with torch.inference_mode(False):  # Only ordinary tensors count the writes to them.
            source = tensor.detach() if isinstance(tensor, torch.nn.Parameter) else tensor
            copies.append(source.to(device=device, dtype=wanted))
        return copies[-1]

    args, kwargs = operands if device is None and dtype is None else tree_map_only(Tensor, matched, operands)
    versions = [each._version for each in copies]
    found = operation(*args, **kwargs)
    if versions != [each._version for each in copies]:
        raise RuntimeError("it writes to a tensor of its own that differs from its input in device or type")
    return found


def width_of(function: TensorFunction, points: Array) -> int:
    """The most numbers for each row that a tensor is seen to hold, in a call on some of these points (n, d)."""
    watcher = _Widest(points.shape[1])
    rows = torch.tensor(points[np.arange(_WATCHED_ROWS) % len(points)])
    with suppress(Exception), torch.no_grad(), watcher:  # A function that cannot be watched counts as narrow.
        function(rows)
    return watcher.width


def in_blocks(function: TensorFunction, points: Tensor, width: int) -> Tensor:
    """`function(points)` for points (..., d), each of which it treats by itself."""
    size = max(_BLOCK_NUMBERS * torch.get_num_threads() // width, 128)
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
        if isinstance(found, Tensor) and found.numel() % _WATCHED_ROWS == 0:
            self.width = max(self.width, found.numel() // _WATCHED_ROWS)
        return found


class _WithSlopes(torch.autograd.Function):
    """Takes each block's gradient at once, and keeps that in place of its graph."""

    @staticmethod
    def forward(context: Any, rows: Tensor, function: TensorFunction, size: int) -> Tensor:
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


def differentiable(function: Callable[[Array], Array], rows: Tensor) -> Tensor:
    """`function` of the rows (n, d). Where a gradient is wanted, it costs 2 d further calls."""
    points = rows.detach().cpu().double().numpy()
    values = rows.new_tensor(function(points.copy()))
    if not (rows.requires_grad and torch.is_grad_enabled()):
        return values
    sizes = np.abs(points) + np.median(np.abs(points), axis=0)
    steps = 1e-6 * np.where(sizes > 0, sizes, 1.0)
    rises = [function(points + steps * axis) - function(points - steps * axis) for axis in np.eye(points.shape[1])]
    slopes = np.nan_to_num(np.column_stack(rises) / (2 * steps), posinf=0, neginf=0)
    return values + ((rows - rows.detach()) * rows.new_tensor(slopes)).sum(-1)
