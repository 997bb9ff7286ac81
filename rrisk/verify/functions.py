"""The run's loss or payoff. Its `_target_` only picks a built-in formula by name, and is never imported."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rrisk.verify.audit import GIVEN, Audit, CannotRecheck
from rrisk.verify.built_in import BUILT_IN, Function, SumForm, max_affine, profile_of
from rrisk.verify.programmes import BY_NAMES
from rrisk.verify.run import Array, Record, Run


def function_of(
    run: Run, audit: Audit, points: Array, weights: Array, default: str = "loss", names: Sequence[str] = ()
) -> Function:
    """The function for a reference with these scenarios. A variance is centred on their mean."""
    keys = run.group("payoff" if default == "loss" else "loss") or run.group(default)
    target = keys.pop("_target_")
    name = target.removeprefix("rrisk.functions.") if target.startswith("rrisk.functions.") else None
    names = list(names) or [str(position) for position in range(points.shape[1])]
    if name in BUILT_IN or name in BY_NAMES:
        arguments = ", ".join(f"{key}={value}" for key, value in keys.items() if value is not None)
        audit.say(GIVEN, f"the {default} that was asked for is {target.rpartition('.')[2]}({arguments})")
        return BY_NAMES[name](names, keys) if name in BY_NAMES else BUILT_IN[name](weights @ points, **keys)
    used = keys.get("function", target)
    named = run.own_code.get("loss")
    if named is None:
        raise CannotRecheck(
            f"it used the user's own {used!r}, and nothing is run on a folder's word. If you trust that code, name "
            "it: --loss MODULE.NAME --config-dir DIR"
        )
    audit.say(GIVEN, f"the {default} is the code that you named, in place of the run's {used!r}")
    own = named(**keys) if inspect.isclass(named) else named  # The arguments are plain values.
    if hasattr(own, "named"):
        own = own.named(names)
    if hasattr(own, "fitted"):
        own = own.fitted(weights @ points)
    values = _values_of(own)
    declared = _by_keys(name, keys, points.shape[1]) if "function" in keys else _by_methods(own, points, values(points))
    if declared:
        audit.say(GIVEN, f"what it declares holds everywhere: {', '.join(declared)}")
    return Function(values, **declared)


def _values_of(own: Any) -> Any:
    import torch

    def values(points: Array) -> Array:
        try:
            with torch.no_grad():
                return own(torch.tensor(points)).double().numpy().reshape(len(points))
        except NotImplementedError:  # A Loss may define `values` alone.
            return np.asarray(own.values(points.copy()), dtype=float)
        except RuntimeError as error:
            raise CannotRecheck(f"the code that you named failed: {error}") from None

    return values


def _by_keys(name: str | None, keys: Record, dimension: int) -> Record:
    """`loss=custom` bounds each partial derivative, and `payoff=custom` the gradient's length."""
    if (constant := keys.get("lipschitz")) is None:
        return {}
    factor = math.sqrt(dimension) if name == "losses.Custom" else 1.0
    return {"lipschitz": constant * factor, "steepness": lambda low, high: np.full(dimension, constant)}


def _by_methods(own: Any, points: Array, found: Array) -> Record:
    """What a subclass of Loss declares, without a shape that is not true at the reference's points."""
    if not hasattr(own, "pieces"):
        return {}

    def agrees(declared: Array) -> bool:
        return np.allclose(declared, found, rtol=1e-6, atol=1e-6 * np.abs(found).max())

    dimension = points.shape[1]
    declared: Record = {name: getattr(own, name)() for name in ("extremes", "curvature")}
    declared |= {"convex_in_prices": own.convex_in_prices or None, "bounded": own.growth == 0 or None}
    if own.steepness(points.min(0), points.max(0)) is not None:
        declared["steepness"] = own.steepness
        anywhere = np.linalg.norm(own.steepness(np.full(dimension, -math.inf), np.full(dimension, math.inf)))
        declared["lipschitz"] = own.lipschitz(dimension) or (anywhere if np.isfinite(anywhere) else None)
    if (pieces := own.pieces(dimension)) is not None and agrees(max_affine(*pieces).values(points)):
        declared["pieces"] = max_affine(*pieces).pieces
    if (profile := own.profile(dimension)) is not None:
        profile = profile_of(profile.direction, profile.knots, profile.slopes, profile.intercepts)
        if any(agrees(profile.limit(points @ profile.direction, side)) for side in ("left", "right")):
            declared["profile"] = profile
    if hasattr(own, "outer") and agrees(own.outer(own.terms(points.copy()).sum(1))):
        kinks = own.kinks()
        declared["of_sum"] = SumForm(own.terms, own.outer, None if kinks is None else np.array(kinks, dtype=float))
    return {name: value for name, value in declared.items() if value is not None}
