"""Networks: the ready-made ones, each called as `network(inputs, outputs)`, and how a trained one is stored.

A stored model is plain data: its kind, its constructor's arguments and its arrays. Rebuilding it runs no stored code.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rrisk.core.checks import choice, count, number
from rrisk.core.errors import InputError
from rrisk.core.result import SavedModel
from rrisk.training.settings import NetworkFactory

ACTIVATIONS = {"relu": nn.ReLU, "silu": nn.SiLU, "gelu": nn.GELU, "tanh": nn.Tanh, "linear": nn.Identity}
_KINDS: dict[str, type["Network"]] = {}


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


class Network(nn.Module):
    """A trained model that goes into the run folder.

    Subclass with a lasting name, `class Shift(Network, kind="shift.field")`, and hand the constructor's arguments to
    `super().__init__(**arguments)`: JSON values only, but for the user's `network`. Everything else belongs in
    parameters and buffers.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind = kind
            _KINDS[kind] = cls

    def __init__(self, network: NetworkFactory | None = None, **spec: Any) -> None:
        super().__init__()
        self.factory = network
        self.spec = spec if network is None else {**spec, "network": described(network)}

    def layers_for(self, inputs: int, outputs: int, default: NetworkFactory) -> nn.Module:
        """The user's network of this shape if there is one, else the default one."""
        return default(inputs, outputs) if self.factory is None else user_network(self.factory, inputs, outputs)

    def saved(self) -> SavedModel:
        """The model as an entry of `Result.models`."""
        arrays = {name: tensor.detach().cpu().numpy().copy() for name, tensor in self.state_dict().items()}
        return SavedModel(self.kind, self.spec, arrays, self.factory)


def user_network(factory: NetworkFactory, inputs: int, outputs: int) -> nn.Module:
    """`factory(inputs, outputs)` in float32, once it has been seen to map (n, inputs) to (n, outputs)."""
    remedy = f"Return a torch.nn.Module that maps a tensor of shape (n, {inputs}) to one of shape (n, {outputs})."
    try:
        network = factory(inputs, outputs)
        if not isinstance(network, nn.Module):
            raise InputError(f"network({inputs}, {outputs}) returned a {type(network).__name__}. {remedy}")
        with torch.no_grad():  # This call also gives lazy layers their sizes.
            shape = tuple(network.float().eval()(torch.zeros(5, inputs, dtype=torch.float32)).shape)
    except (TypeError, RuntimeError, AttributeError) as error:
        raise InputError(f"network({inputs}, {outputs}) failed: {error}. {remedy}") from error
    if shape != (5, outputs):
        raise InputError(f"network({inputs}, {outputs}) gave the shape {shape} for 5 rows. {remedy}")
    return network.train()


def rebuild(saved: SavedModel, network: NetworkFactory | None = None) -> Network:
    """The model that `Network.saved` described, with the stored precision."""
    if saved.kind not in _KINDS:
        raise InputError(f"The model is of the kind {saved.kind!r}. Import the module that defines it first.")
    spec = dict(saved.spec)
    if "network" in spec:
        spec["network"] = network or saved.network or from_description(spec["network"])
    with torch.random.fork_rng(devices=[]):
        model = _KINDS[saved.kind](**spec)
    try:
        model.load_state_dict({name: torch.tensor(array) for name, array in saved.arrays.items()}, assign=True)
    except RuntimeError as error:
        raise InputError(f"The weights do not fit this network. Give the one that was trained. {error}") from None
    return model.eval()
