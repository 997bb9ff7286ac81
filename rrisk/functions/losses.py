"""The loss of a scenario, as a function of its risks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rrisk.core.checks import Array, number
from rrisk.core.errors import InputError
from rrisk.functions.user_code import imported

__all__ = ["Custom", "Layer", "Loss", "MaxAffine", "Maximum", "StopLoss", "Sum", "Variance"]


class Loss:
    """A new loss defines `__call__`, from a torch tensor (scenarios, risks) to one of shape (scenarios,)."""

    name = "the loss"

    def __call__(self, risks: Any) -> Any:
        raise NotImplementedError

    def fitted(self, means: Array) -> "Loss":
        """The loss for risks with these means, in the form that shows the solvers most of its structure."""
        return self

    def steepness(self, low: Array, high: Array) -> Array | None:
        """For each risk, a bound on the size of the partial derivative between two corners; None if unknown."""
        return None

    def values(self, risks: Array) -> Array:
        import torch

        with torch.no_grad():
            return _finite(self(torch.tensor(risks)).double().numpy(), risks)

    def gradient(self, risks: Array) -> Array:
        import torch

        with torch.enable_grad():
            inputs = torch.tensor(risks, requires_grad=True)
            total = self(inputs).sum()
            found = torch.autograd.grad(total, inputs, allow_unused=True)[0] if total.requires_grad else None
        return np.zeros(risks.shape) if found is None else np.nan_to_num(found.numpy(), posinf=0, neginf=0)


class MaxAffine(Loss):
    """The largest of `slopes[k] · risks + intercepts[k]`."""

    def __init__(self, slopes: Any, intercepts: Any = 0.0) -> None:
        try:
            self.slopes = np.array(slopes, dtype=float, ndmin=2)
            self.intercepts = np.broadcast_to(np.array(intercepts, dtype=float), len(self.slopes)).copy()
            valid = self.slopes.ndim == 2 and np.isfinite(self.slopes).all() and np.isfinite(self.intercepts).all()
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError("Give a max-affine loss a row of finite slopes and an intercept for each of its pieces.")

    def __call__(self, risks: Any) -> Any:
        return (risks @ risks.new_tensor(self.slopes).T + risks.new_tensor(self.intercepts)).amax(-1)

    def fitted(self, means: Array) -> Loss:
        if self.slopes.shape[1] != len(means):
            raise InputError(f"The loss has {self.slopes.shape[1]} slopes a piece. Give {len(means)}, one a risk.")
        return self

    def steepness(self, low: Array, high: Array) -> Array:
        return np.abs(self.slopes).max(0)

    def values(self, risks: Array) -> Array:
        return (self.slopes @ risks.T + self.intercepts[:, None]).max(0)

    def gradient(self, risks: Array) -> Array:
        return self.slopes[(self.slopes @ risks.T + self.intercepts[:, None]).argmax(0)]


@dataclass(frozen=True)
class Sum(Loss):
    name = "the sum"

    def fitted(self, means: Array) -> Loss:
        return MaxAffine(np.ones(len(means)))


@dataclass(frozen=True)
class Maximum(Loss):
    name = "the maximum"

    def fitted(self, means: Array) -> Loss:
        return MaxAffine(np.eye(len(means)))


@dataclass(frozen=True)
class StopLoss(Loss):
    """The part of the sum above `retention`."""

    retention: float
    name = "the stop-loss"

    def __post_init__(self) -> None:
        object.__setattr__(self, "retention", number("The retention", self.retention))

    def fitted(self, means: Array) -> Loss:
        return MaxAffine([np.zeros(len(means)), np.ones(len(means))], [0.0, -self.retention])


@dataclass(frozen=True)
class Layer(Loss):
    """The part of the sum above `retention`, up to a payment of `limit`."""

    retention: float
    limit: float
    name = "the layer"

    def __post_init__(self) -> None:
        object.__setattr__(self, "retention", number("The retention", self.retention))
        object.__setattr__(self, "limit", number("The layer's limit", self.limit, above=0))

    def __call__(self, risks: Any) -> Any:
        return (risks.sum(-1) - self.retention).clamp(0, self.limit)

    def steepness(self, low: Array, high: Array) -> Array:
        return np.ones(len(low))


@dataclass(frozen=True)
class Variance(Loss):
    """The squared distance of the sum from its mean, which the marginals fix. Its expectation is the variance."""

    name = "the sum's squared deviation"

    def fitted(self, means: Array) -> Loss:
        return _SquaredDeviation(float(means.sum()))


@dataclass(frozen=True)
class _SquaredDeviation(Loss):
    centre: float

    def __call__(self, risks: Any) -> Any:
        return (risks.sum(-1) - self.centre) ** 2

    def steepness(self, low: Array, high: Array) -> Array:
        return np.full(len(low), 2 * max(abs(low.sum() - self.centre), abs(high.sum() - self.centre)))


class Custom(Loss):
    """Your own torch function, or its dotted name.

    `lipschitz` is your promise that no partial derivative is larger in size. Bounds that rest on it hold only if it
    is true.
    """

    def __init__(self, function: Callable[[Any], Any] | str, lipschitz: float | None = None) -> None:
        function = imported(function)
        if not callable(function):
            raise InputError(f"The loss {function!r} is not a function. Give one, or one of rrisk.functions.losses.")
        self.function = function
        self.lipschitz = None if lipschitz is None else number("lipschitz", lipschitz, at_least=0)

    def __call__(self, risks: Any) -> Any:
        remedy = f"It must map a torch tensor of shape {tuple(risks.shape)} to one of shape ({len(risks)},)."
        try:
            found = self.function(risks)
        except (TypeError, RuntimeError, IndexError, AttributeError, ValueError) as error:
            raise InputError(f"The loss function failed: {error}. {remedy}") from error
        if not hasattr(found, "detach") or found.shape not in ((len(risks),), (len(risks), 1)):
            raise InputError(f"The loss returned a {type(found).__name__} of shape {np.shape(found)}. {remedy}")
        return found.reshape(-1)

    def steepness(self, low: Array, high: Array) -> Array | None:
        return None if self.lipschitz is None else np.full(len(low), self.lipschitz)


def _finite(found: Array, risks: Array) -> Array:
    if not np.isfinite(found).all():
        row = int(np.flatnonzero(~np.isfinite(found))[0])
        raise InputError(
            f"The loss is {found[row]} at {risks[row].tolist()}. Make it finite for every combination of "
            "the risks' values."
        )
    return found
