"""Ready-made networks for `network=`. Each is called as `network(inputs, outputs)`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from rrisk.core.checks import choice, count, number
from rrisk.core.errors import InputError
from rrisk.training.settings import NetworkFactory

ACTIVATIONS = {"relu": nn.ReLU, "silu": nn.SiLU, "gelu": nn.GELU, "tanh": nn.Tanh, "linear": nn.Identity}


def mlp(
    inputs: int, outputs: int, width: int, depth: int, activation: Callable[[], nn.Module] = nn.ReLU
) -> nn.Sequential:
    """A feed-forward network with `depth` hidden layers of `width` units."""
    sizes = [inputs] + [width] * depth
    hidden = [layer for before, after in pairwise(sizes) for layer in (nn.Linear(before, after), activation())]
    return nn.Sequential(*hidden, nn.Linear(sizes[-1], outputs))


@dataclass(frozen=True)
class MLP:
    """A feed-forward network with `depth` hidden layers of `width` units.

    `activation` is "relu", "silu", "gelu", "tanh" or "linear".

    Examples:
        >>> MLP(width=8)(3, 2)(torch.zeros(5, 3)).shape
        torch.Size([5, 2])
    """

    width: int = 64
    depth: int = 2
    activation: str = "silu"

    def __post_init__(self) -> None:
        for name in ("width", "depth"):
            object.__setattr__(self, name, count(f"network.{name}", getattr(self, name)))
        choice("network.activation", self.activation, ACTIVATIONS)

    def __call__(self, inputs: int, outputs: int) -> nn.Module:
        return mlp(inputs, outputs, self.width, self.depth, ACTIVATIONS[self.activation])


@dataclass(frozen=True)
class Residual(MLP):
    """`depth` blocks x + f(x) of `width` units, between two linear layers. It trains well when deep."""

    def __call__(self, inputs: int, outputs: int) -> nn.Module:
        activation = ACTIVATIONS[self.activation]
        blocks = [_Skip(mlp(self.width, self.width, self.width, 1, activation)) for _ in range(self.depth)]
        return nn.Sequential(nn.Linear(inputs, self.width), *blocks, nn.Linear(self.width, outputs))


@dataclass(frozen=True)
class Fourier(MLP):
    """A feed-forward network that also sees sin(Bx) and cos(Bx), which helps it to form sharp edges.

    B has `frequencies` fixed rows of normal entries, and a row's length is about `bandwidth`.
    """

    frequencies: int = 16
    bandwidth: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "frequencies", count("network.frequencies", self.frequencies))
        object.__setattr__(self, "bandwidth", number("network.bandwidth", self.bandwidth, above=0))

    def __call__(self, inputs: int, outputs: int) -> nn.Module:
        waves = _Waves(torch.randn(inputs, self.frequencies) * self.bandwidth / math.sqrt(inputs))
        return nn.Sequential(waves, super().__call__(inputs + 2 * self.frequencies, outputs))


class _Skip(nn.Module):
    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        self.block = block

    def forward(self, x: Tensor) -> Tensor:
        return x + self.block(x)


class _Waves(nn.Module):
    frequencies: Tensor

    def __init__(self, frequencies: Tensor) -> None:
        super().__init__()
        self.register_buffer("frequencies", frequencies)

    def forward(self, x: Tensor) -> Tensor:
        phases = x @ self.frequencies
        return torch.cat([x, phases.sin(), phases.cos()], -1)


_STORED = {"mlp": MLP, "residual": Residual, "fourier": Fourier}


def described(network: NetworkFactory) -> dict[str, Any]:
    """A network as plain data. Of a user's own, that is only its name, since a run folder holds no code."""
    for name, kind in _STORED.items():
        if isinstance(network, MLP) and type(network) is kind:
            return {"architecture": name, **asdict(network)}
    made = getattr(network, "func", network)
    return {"own": getattr(made, "__qualname__", type(made).__qualname__)}


def from_description(description: Mapping[str, Any]) -> NetworkFactory:
    if "own" in description:
        raise InputError(
            f"This model was trained with your own network, {description['own']}, and a run folder holds no code. "
            "Give it again: result.model(network=...)."
        )
    options = dict(description)
    return _STORED[choice("The stored architecture", options.pop("architecture"), _STORED)](**options)
