"""The run's loss or payoff as a `Function`: a built-in one, or the user's own code once the auditor has named it.

A stored `_target_` only picks a formula by name, and is never imported.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rrisk.verify.audit import GIVEN, CannotRecheck
from rrisk.verify.built_in import BUILT_IN, BY_NAMES, Function, SumForm, max_affine, of_sum, profile_of
from rrisk.verify.laws import spread
from rrisk.verify.question import built_in_name, function_keys
from rrisk.verify.run import Array, Record, Run, below


def function_of(run: Run, default: str, points: Array, weights: Array, names: Sequence[str] = ()) -> Function:
    """The "loss" or "payoff" for a reference with these scenarios. A variance is centred on their mean."""
    labels = list(names) or list(map(str, range(points.shape[1])))
    return _described(run, function_keys(run, default), points, weights, labels)


def _described(run: Run, keys: Record, points: Array, weights: Array, names: list[str]) -> Function:
    name = built_in_name(keys)
    keys = dict(keys)
    target = keys.pop("_target_")
    if name in BUILT_IN:
        return BUILT_IN[name](weights @ points, **keys)
    if name in BY_NAMES:
        return BY_NAMES[name](names, keys)
    if name in ("losses.Custom", "payoffs.Custom"):
        return _custom(run.own(keys["function"]), name, keys, len(names))
    if name == "books.FactorSum":
        return _book(run, keys, points, weights)
    if name == "sums.FunctionOfSum":
        return _function_of_sum(run, keys, names)
    function = _built(run.own(target), target, keys, points, weights, names)
    run.audit.say(GIVEN, "whatever that code declares about its shape holds everywhere")
    return function


def _custom(own: Any, name: str | None, keys: Record, dimension: int) -> Function:
    """`loss=custom` bounds each partial derivative, and `payoff=custom` the gradient's length."""
    function = _plain(own)
    if (constant := keys.get("lipschitz")) is not None:
        lipschitz = constant * (math.sqrt(dimension) if name == "losses.Custom" else 1)
        function = replace(function, lipschitz=lipschitz, steepness=lambda low, high: np.full(dimension, constant))
    if (bend := keys.get("curvature")) is not None:
        function = replace(function, curvature=(bend[0], bend[1]) if isinstance(bend, list) else (-bend, bend))
    return function


def _book(run: Run, keys: Record, points: Array, weights: Array) -> Function:
    size = points.shape[1]
    given = keys.get("terms") or below(keys, "terms")
    entries = given if isinstance(given, list) else [given] * size
    constants = np.broadcast_to(np.array(keys.get("lipschitz"), dtype=object), size)
    terms = []
    for entry, constant, column in zip(entries, constants, points.T, strict=True):
        if isinstance(entry, str):
            entry = {"_target_": "rrisk.functions.payoffs.Custom", "function": entry, "lipschitz": constant}
        terms.append(_described(run, entry, column[:, None], weights, ["0"]))
    return Function(lambda x: np.sum([term.values(x[:, [i]]) for i, term in enumerate(terms)], 0), factors=terms)


def _function_of_sum(run: Run, keys: Record, names: list[str]) -> Function:
    def named(name: str | None) -> Any:
        return (lambda values: values) if name is None else _entry_by_entry(run.own(name))

    given = keys.get("terms")
    entries = given if isinstance(given, list) else [keys.get(f"terms.{name}", given) for name in names]
    terms = [named(entry) for entry in entries]
    outer = keys.get("outer")
    run.audit.say(GIVEN, "its outer function is monotone")

    def by_risk(x: Array) -> Array:
        return np.column_stack([term(column) for term, column in zip(terms, x.T, strict=True)])

    return of_sum(SumForm(by_risk, named(outer), np.zeros(0) if outer is None else None))


def _plain(own: Any) -> Function:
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


def _entry_by_entry(own: Any) -> Callable[[Array], Array]:
    """A function of a vector, written for NumPy or for torch."""

    def values(points: Array) -> Array:
        try:
            return np.asarray(own(points.copy()), dtype=float)
        except (TypeError, AttributeError):
            return _plain(own).values(points)

    return values


def _built(named: Any, target: str, keys: Record, points: Array, weights: Array, names: list[str]) -> Function:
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
    function = _plain(own)
    return replace(function, **_by_methods(own, points, function.values(points)))


def _by_methods(own: Any, points: Array, found: Array) -> Record:
    """What a subclass of Loss declares, without a shape that is not true at the reference's points."""
    if not hasattr(own, "pieces"):
        return {}

    def agrees(declared: Array) -> bool:
        """To single precision, in which the user's code may work."""
        return np.allclose(declared, found, rtol=1e-6, atol=1e-6 * (spread(found) + np.median(np.abs(found))))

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
