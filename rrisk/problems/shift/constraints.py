"""Two ways to narrow a shift: bounds on the moments of each scenario's move, and a move that is a law's parameters.

Kupper, Nendel and Sgarabottolo (2023), sections 4.1 to 4.3.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from rrisk.core.checks import Array, choice, number, numbers
from rrisk.core.errors import InputError
from rrisk.functions.base import Loss
from rrisk.functions.payoffs import Payoff, as_payoff
from rrisk.functions.structure import Structure, StructuredLoss, structure_of

_POWERS = {"absolute": 1.0, "square": 2.0}
_EXAMPLE = "{function: square, at_most: 0.04}"


@dataclass(frozen=True)
class MomentBound:
    """E[sign * (g(move) - g(0))] <= room, where g is one `coordinate`, a `power` of the length, or a `function`."""

    sign: int
    room: float
    coordinate: int | None = None
    power: float | None = None
    function: Payoff | None = None

    def usage(self, moves: Array) -> Array:
        if self.function is not None:
            return self.sign * (self.function.values(moves) - self.function.values(np.zeros((1, moves.shape[-1])))[0])
        if self.power is not None:
            return self.sign * np.linalg.norm(moves, axis=-1) ** self.power
        return self.sign * moves[..., self.coordinate]


def moment_bounds(entries: Any, dimension: int, most: int = 24) -> tuple[MomentBound, ...]:
    """The one-sided bounds that a list like [{"function": "square", "at_most": 0.04}] states."""
    if isinstance(entries, str) or not isinstance(entries, Sequence):
        raise InputError(f"moments must be a list, such as [{_EXAMPLE}].")
    bounds = tuple(bound for entry in entries for bound in _bounds(entry, dimension))
    if len(bounds) > most:
        raise InputError(
            f"These moments make {len(bounds)} one-sided bounds, and the limit is {most}. Drop some; to hold "
            "the mean move of every scenario at zero, use problem=martingale."
        )
    return bounds


def _bounds(entry: Any, dimension: int) -> list[MomentBound]:
    if isinstance(entry, MomentBound):
        return [entry]
    if not isinstance(entry, Mapping) or "function" not in entry or len(entry) < 2:
        raise InputError(f"{entry!r} is not a moment bound. Give a function and at_most or at_least: {_EXAMPLE}.")
    function, unmoved = entry["function"], 0.0
    kinds: list[dict[str, Any]]
    if callable(function):
        kinds = [{"function": as_payoff(function)}]
        kinds[0]["function"].check_dimension(dimension)
        unmoved = number("A moment's function at no move", kinds[0]["function"].values(np.zeros((1, dimension)))[0])
    elif choice("A moment's function", function, ["move", *_POWERS]) == "move":
        kinds = [{"coordinate": index} for index in range(dimension)]
    else:
        kinds = [{"power": _POWERS[function]}]
    bounds = []
    for key in (key for key in entry if key != "function"):
        sign = 1 if choice("A moment's key", key, ("at_most", "at_least")) == "at_most" else -1
        room = sign * (number(key, entry[key]) - unmoved)
        if room < 0:
            raise InputError(
                f"The reference itself breaks {key}={entry[key]}: with no move the function is {unmoved:g}. Loosen "
                "the bound, or change the reference."
            )
        bounds += [MomentBound(sign, room, **kind) for kind in kinds]
    return bounds


class WithNoise(Payoff, StructuredLoss):
    """(m, σ) -> E payoff(m + |σ| ξ), where ξ takes each of the values in `noise` with equal probability."""

    dimension = 2

    def __init__(self, payoff: Loss, noise: Sequence[float]) -> None:
        self.payoff = payoff
        self.noise = np.sort(noise)
        inner = structure_of(payoff, 1)
        facts: dict[str, Any] = {"growth": inner.growth, "extremes": inner.extremes}
        if inner.lipschitz is not None:
            facts["lipschitz"] = inner.lipschitz * float(np.hypot(1, np.abs(self.noise).mean()))
        if inner.pieces is not None and len(inner.pieces[1]) == 2:
            facts["pieces"] = self._pieces(*inner.pieces)
        self.structure = Structure.of(2, facts)

    def __call__(self, x: Tensor) -> Tensor:
        location, scale = x[..., :1], x[..., 1:].abs()
        first, *others = self.noise
        rest = (self.payoff(location + scale * value) for value in others)
        return sum(rest, self.payoff(location + scale * first)) / len(self.noise)

    def _pieces(self, slopes: Array, intercepts: Array) -> tuple[Array, Array]:
        """With one kink, the largest so many values of ξ fall on the steeper piece."""
        order = np.argsort(slopes[:, 0])
        chosen = order[np.tri(len(self.noise) + 1, len(self.noise), -1, dtype=int)[:, ::-1]]
        half = np.c_[slopes[chosen, 0].mean(1), (slopes[chosen, 0] * self.noise).mean(1)]
        levels = intercepts[chosen].mean(1)
        return np.r_[half, half[1:-1] * [1, -1]], np.r_[levels, levels[1:-1]]


def noise_values(noise: Any, normal_points: int = 32, most: int = 256) -> tuple[float, ...]:
    """The equally likely values of ξ. "normal" gives the means of equal cells of a normal law, at variance 1."""
    if isinstance(noise, str):
        choice("noise (or a list of numbers)", noise, ["normal"])
        means = -np.diff(np.exp(-(ndtri(np.linspace(0, 1, normal_points + 1)) ** 2) / 2))
        return tuple((means / means.std()).tolist())
    values = numbers("noise", noise)
    if not 2 <= len(values) <= most or not any(values) or abs(np.mean(values)) > 1e-9 * np.abs(values).max():
        raise InputError(f"noise must be 2 to {most} values with mean zero, not all zero, such as [-1, 1].")
    return values
