"""Networks that can be stored as plain data and rebuilt without running stored code."""

from typing import Any, ClassVar

import torch
from torch import nn

from rrisk.core.errors import InputError
from rrisk.core.result import SavedModel
from rrisk.training.architectures import described, from_description
from rrisk.training.settings import NetworkFactory

_KINDS: dict[str, type["Network"]] = {}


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
