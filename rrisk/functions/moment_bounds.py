"""Generalised moment constraints: bounds on the mean of a function of the move, given the scenario."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rrisk.core.checks import Array, choice, number
from rrisk.core.errors import InputError
from rrisk.functions.payoffs import Payoff, as_payoff

MOST_BOUNDS = 24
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


def moment_bounds(entries: Any, dimension: int) -> tuple[MomentBound, ...]:
    """The one-sided bounds that a list like [{"function": "square", "at_most": 0.04}] states."""
    if isinstance(entries, str) or not isinstance(entries, Sequence):
        raise InputError(f"moments must be a list, such as [{_EXAMPLE}].")
    bounds = tuple(bound for entry in entries for bound in _bounds(entry, dimension))
    if len(bounds) > MOST_BOUNDS:
        raise InputError(
            f"These moments make {len(bounds)} one-sided bounds, and the limit is {MOST_BOUNDS}. Drop some; to hold "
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
