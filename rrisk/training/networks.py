"""Networks that can be stored as plain data and rebuilt without running stored code."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import nn

from rrisk.core.checks import choice
from rrisk.core.result import SavedModel

_KINDS: dict[str, type["Network"]] = {}


class Network(nn.Module):
    """A trained model that goes into the run folder.

    Subclass with a lasting name, `class Shift(Network, kind="shift.field")`, and hand the constructor's arguments,
    JSON values only, to `super().__init__(**arguments)`. Everything else belongs in parameters and buffers.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind = kind
            _KINDS[kind] = cls

    def __init__(self, **spec: Any) -> None:
        super().__init__()
        self.spec = spec

    def saved(self) -> SavedModel:
        arrays = {name: tensor.detach().cpu().numpy().copy() for name, tensor in self.state_dict().items()}
        return SavedModel(self.kind, self.spec, arrays)


def rebuild(saved: SavedModel) -> Network:
    """The network that `Network.saved` described, with the stored precision."""
    with torch.random.fork_rng(devices=[]):
        network = _KINDS[choice("The model's kind", saved.kind, _KINDS)](**saved.spec)
    network.load_state_dict({name: torch.tensor(array) for name, array in saved.arrays.items()}, assign=True)
    return network.eval()


def mlp(
    inputs: int, outputs: int, width: int, depth: int, activation: Callable[[], nn.Module] = nn.ReLU
) -> nn.Sequential:
    """A feed-forward network with `depth` hidden layers of `width` units."""
    sizes = [inputs] + [width] * depth
    hidden = [layer for before, after in pairwise(sizes) for layer in (nn.Linear(before, after), activation())]
    return nn.Sequential(*hidden, nn.Linear(sizes[-1], outputs))
