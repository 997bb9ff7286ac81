"""The user's own code, once the auditor has named it, as a `Function`."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rrisk.verify.audit import CannotRecheck
from rrisk.verify.built_in import Function, SumForm, max_affine, profile_of
from rrisk.verify.run import Array, Record


def plain(own: Any) -> Function:
    """A torch function from (n, d) to (n,)."""
    import torch

    def values(points: Array) -> Array:
        try:
            with torch.no_grad():
                return own(torch.tensor(points)).double().numpy().reshape(len(points))
        except NotImplementedError:  # A Loss may define `values` alone.
            return np.asarray(own.values(points.copy()), dtype=float)
        except RuntimeError as error:
            raise CannotRecheck(f"the code that you named failed: {error}") from None

    def gradient(points: Array) -> Array:
        inputs = torch.tensor(points, requires_grad=True)
        try:
            return torch.autograd.grad(own(inputs).sum(), inputs)[0].numpy()
        except RuntimeError as error:
            raise CannotRecheck(f"the code that you named has no gradient: {error}") from None

    return Function(values, gradient=gradient)


def entry_by_entry(own: Any) -> Callable[[Array], Array]:
    """A function of a vector, written for NumPy or for torch."""

    def values(points: Array) -> Array:
        try:
            return np.asarray(own(points.copy()), dtype=float)
        except (TypeError, AttributeError):
            return plain(own).values(points)

    return values


def built(named: Any, target: str, keys: Record, points: Array, weights: Array, names: list[str]) -> Function:
    """What a class or a factory makes of the run's arguments, as plain values. Anything else is used as it is."""
    is_factory = inspect.isfunction(named) and named.__name__ == target.rpartition(".")[2]
    arguments = {key: value for key, value in keys.items() if not key.startswith("_")}
    own: Any = named
    if inspect.isclass(named) or is_factory:
        own = partial(named, **arguments) if keys.get("_partial_") else named(**arguments)
    if hasattr(own, "named"):
        own = own.named(names)
    return _declaring(own.fitted(weights @ points) if hasattr(own, "fitted") else own, points)


def _declaring(own: Any, points: Array) -> Function:
    function = plain(own)
    return replace(function, **_by_methods(own, points, function.values(points)))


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
    if (terms := own.factor_terms(dimension)) is not None:
        factors = [_declaring(term, points[:, [i]]) for i, term in enumerate(terms)]
        if agrees(np.sum([factor.values(points[:, [i]]) for i, factor in enumerate(factors)], axis=0)):
            declared["factors"] = factors
    return {name: value for name, value in declared.items() if value is not None}
