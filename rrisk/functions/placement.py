"""Calls a user's function on any device and in any precision, wherever the tensors that it holds may lie.

Training hands it tensors on the device, and a certificate hands it float64 on the CPU. Its own tensors, such as the
weights of an `nn.Module`, can match only one of the two. They are never moved or cast: an operation gets copies.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from rrisk.core.resources import is_out_of_memory, plain_memory_errors

# For each function, and each device and type of its input, the position in `_WAYS` of the first one that worked.
_known: Any = WeakIdKeyDictionary()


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
