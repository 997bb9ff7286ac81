"""The built-in losses and payoffs, written again. The run's `_target_` only picks one of them; it is never imported."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rrisk.verify.audit import GIVEN, Audit, CannotRecheck
from rrisk.verify.run import Array, Record, Run


class Profile(NamedTuple):
    """g(direction · x), where g(s) is `slopes[k] * s + intercepts[k]` between `knots[k - 1]` and `knots[k]`."""

    direction: Array
    knots: Array
    slopes: Array
    intercepts: Array

    def limit(self, levels: Array, side: Any) -> Array:
        """g from the "left" or from the "right". The two differ at a jump."""
        segment = np.searchsorted(self.knots, levels, side)
        return self.slopes[segment] * levels + self.intercepts[segment]


@dataclass(frozen=True)
class Function:
    """`values` maps points (n, d) to (n,). The rest is what proofs may rest on, or None.

    `pieces` are slopes (k, d) and intercepts (k,), if it is the largest of these affine functions. A `bounded_convex`
    function is both, wherever no coordinate is negative.
    """

    values: Callable[[Array], Array]
    pieces: tuple[Array, Array] | None = None
    profile: Profile | None = None
    bounded_convex: bool = False


def function_of(run: Run, audit: Audit, points: Array, weights: Array, default: str = "loss") -> Function:
    """The run's loss or payoff, for a reference with these scenarios. A variance is centred on their mean."""
    keys = run.group("payoff" if default == "loss" else "loss") or run.group(default)
    target = keys.pop("_target_")
    name = target.removeprefix("rrisk.functions.") if target.startswith("rrisk.functions.") else None
    if name not in BUILT_IN:
        return _own(run, audit, str(keys.get("function", target)), keys, points)
    arguments = ", ".join(f"{key}={value}" for key, value in keys.items() if value is not None)
    audit.say(GIVEN, f"the {default} that was asked for is {target.rpartition('.')[2]}({arguments})")
    return BUILT_IN[name](weights @ points, **keys)


def _profile(*parts: Any) -> Profile:
    return Profile(*(np.array(part, dtype=float) for part in parts))


def _max_affine(slopes: Any, intercepts: Any, profile: Profile | None = None) -> Function:
    slopes = np.array(slopes, dtype=float, ndmin=2)
    intercepts = np.broadcast_to(np.array(intercepts, dtype=float), len(slopes))
    return Function(lambda x: (x @ slopes.T + intercepts).max(1), (slopes, intercepts), profile)


def _sum(means: Array) -> Function:
    return _max_affine(np.ones(len(means)), 0, _profile(np.ones(len(means)), [0], [1, 1], [0, 0]))


def _call(direction: Array, strike: float) -> Function:
    return _max_affine([0 * direction, direction], [0, -strike], _profile(direction, [strike], [0, 1], [0, -strike]))


def _basket_call(means: Array, strike: float = 1.0, weights: Any = None) -> Function:
    return _call(np.full(len(means), 1 / len(means)) if weights is None else np.array(weights, dtype=float), strike)


def _best_of(size: int, way: int, strike: float) -> Function:
    """The best call (`way` 1) or put (-1) on any one asset."""
    if size == 1:
        return _call(np.array([float(way)]), way * strike)
    return _max_affine(way * np.eye(size + 1, size, -1), [0, *[-way * strike] * size])


def _layer(means: Array, retention: float, limit: float) -> Function:
    profile = _profile(np.ones(len(means)), [retention, retention + limit], [0, 1, 0], [0, -retention, limit])
    return Function(lambda x: np.clip(x.sum(1) - retention, 0, limit), profile=profile)


def _digital(means: Array, strike: float = 1.0) -> Function:
    return Function(lambda x: np.where(x[:, 0] >= strike, 1.0, 0.0), profile=_profile([1], [strike], [0, 0], [0, 1]))


def _geometric_put(means: Array, strike: float = 1.0) -> Function:
    def values(x: Array) -> Array:
        return np.maximum(strike - np.exp(np.log(x.clip(0)).mean(1)), 0)

    profile = _profile([1], [0, strike], [0, -1, 0], [strike, strike, 0]) if len(means) == 1 and strike > 0 else None
    return Function(values, profile=profile, bounded_convex=True)


def _domes(means: Array, heights: Any, radii: Any, centres: Any) -> Function:
    def values(x: Array) -> Array:
        room = 1 - ((x[:, None] - np.array(centres)) ** 2).sum(2) / np.square(radii)
        return np.exp(1 - 1 / np.maximum(room, 1e-9)) @ np.array(heights)

    return Function(values)


BUILT_IN: dict[str | None, Callable[..., Function]] = {
    "losses.Sum": _sum,
    "losses.Maximum": lambda means: _max_affine(np.eye(len(means)), 0),
    "losses.MaxAffine": lambda means, slopes, intercepts=0: _max_affine(slopes, intercepts),
    "losses.StopLoss": lambda means, retention: _call(np.ones(len(means)), retention),
    "losses.Layer": _layer,
    "losses.Variance": lambda means: Function(lambda x: (x.sum(1) - means.sum()) ** 2),
    "payoffs.BasketCall": _basket_call,
    "payoffs.Call": lambda means, strike=1.0: _best_of(1, 1, strike),
    "payoffs.Put": lambda means, strike=1.0: _best_of(1, -1, strike),
    "payoffs.MaxCall": lambda means, strike=1.0: _best_of(len(means), 1, strike),
    "payoffs.MinPut": lambda means, strike=1.0: _best_of(len(means), -1, strike),
    "payoffs.BullSpread": lambda means, low=0.9, high=1.2: _layer(means, low, high - low),
    "payoffs.Digital": _digital,
    "payoffs.GeometricPut": _geometric_put,
    "payoffs.Domes": _domes,
}


def _own(run: Run, audit: Audit, name: str, keys: Record, points: Array) -> Function:
    """The user's code, if the auditor has named it. A class gets the run's arguments, as plain values."""
    named = run.own_code.get("loss")
    if named is None:
        raise CannotRecheck(
            f"it used the user's own {name!r}, and nothing is run on a folder's word. If you trust that code, name "
            "it: --loss MODULE.NAME --config-dir DIR"
        )
    import torch

    own: Any = named(**keys) if inspect.isclass(named) else named

    def values(x: Array) -> Array:
        try:
            with torch.no_grad():
                return own(torch.tensor(x)).double().numpy().reshape(len(x))
        except NotImplementedError:  # A Loss may define `values` alone.
            return np.asarray(own.values(x.copy()), dtype=float)

    def agrees(declared: Array) -> bool:
        return np.allclose(declared, found, rtol=1e-6, atol=1e-6 * np.abs(found).max())

    found = values(points)
    audit.say(GIVEN, f"the function is the code that you named, in place of the run's {name!r}")
    pieces = own.pieces(points.shape[1]) if hasattr(own, "pieces") else None
    pieces = None if pieces is None or not agrees(_max_affine(*pieces).values(points)) else _max_affine(*pieces).pieces
    profile = own.profile(points.shape[1]) if hasattr(own, "profile") else None
    if profile is not None:
        profile = _profile(profile.direction, profile.knots, profile.slopes, profile.intercepts)
        profile = (
            profile if any(agrees(profile.limit(points @ profile.direction, s)) for s in ("left", "right")) else None
        )
    convex = bool(getattr(own, "convex_in_prices", False)) and own.growth == 0
    if pieces is not None or profile is not None or convex:
        audit.say(GIVEN, "the shape that it declares holds everywhere; it was compared at the reference's points only")
    return Function(values, pieces, profile, convex)
