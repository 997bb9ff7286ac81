"""The run's loss or payoff as a `Function`, with the shape on which proofs may rest.

The built-in ones are written again here. A stored `_target_` only picks one of them by name, and is never imported.
The user's own code runs only once the auditor has named it.
"""

import inspect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rrisk.verify.audit import GIVEN, ROUNDING, CannotRecheck, Scale
from rrisk.verify.laws import spread
from rrisk.verify.question import built_in_name, function_keys
from rrisk.verify.run import Array, Record, Run, below


class LineProfile(NamedTuple):
    """g(direction · x), where g(s) is `slopes[k] * s + intercepts[k]` between `knots[k - 1]` and `knots[k]`."""

    direction: Array
    knots: Array
    slopes: Array
    intercepts: Array

    def limit(self, levels: Array, side: Any) -> Array:
        """g from the "left" or from the "right". The two differ at a jump."""
        segment = np.searchsorted(self.knots, levels, side)
        return self.slopes[segment] * levels + self.intercepts[segment]


class OuterOfSum(NamedTuple):
    """outer(terms(x).sum(1)), where column i of `terms` depends on risk i alone, and `outer` is monotone.

    `kinks` is None unless `outer` is continuous, and linear between them.
    """

    terms: Callable[[Array], Array]
    outer: Callable[[Array], Array]
    kinks: Array | None
    falls: bool = False


@dataclass(frozen=True)
class Function:
    """`values` maps points (n, d) to (n,). The rest is what proofs may rest on, or None.

    `pieces` are slopes (k, d) and intercepts (k,), if it is the largest of these affine functions. `lipschitz` is
    for the Euclidean norm, and `steepness(low, high)` bounds each partial derivative between two corners. `extremes`
    bound the values, and `curvature` the eigenvalues of the Hessian. "In prices" means where no coordinate is negative.
    """

    values: Callable[[Array], Array]
    pieces: tuple[Array, Array] | None = None
    profile: LineProfile | None = None
    lipschitz: float | None = None
    steepness: Callable[[Array, Array], Array | None] = lambda low, high: None
    extremes: tuple[float, float] = (-math.inf, math.inf)
    curvature: tuple[float, float] = (-math.inf, math.inf)
    convex_in_prices: bool = False
    bounded: bool = False
    of_sum: OuterOfSum | None = None
    factors: Sequence["Function"] = ()  # One for each coordinate, if it is their sum.
    gradient: Callable[[Array], Array] | None = None

    def scale(self, points: Array, at_least: Array | float, centre: float) -> Scale:
        """For a figure of the values at these points. Its terms are a typical value, and what a typical point adds."""
        values = self.values(points)
        middle = np.median(points, axis=0)
        slopes = self.steepness(middle, middle)
        terms = 0.0 if slopes is None else np.nan_to_num(slopes, posinf=0) @ np.median(np.abs(points), axis=0)
        return Scale(np.maximum(at_least, np.median(np.abs(values)) + terms), spread(values), centre, count=len(points))

    def affine_pieces(self) -> tuple[Array, Array]:
        if self.pieces is None:
            raise CannotRecheck("the function is not known to be a maximum of affine pieces")
        return self.pieces

    def sag(self, sign: int) -> float:
        """How sharply sign x the function can bend down."""
        return max(0.0, *(-sign * bound for bound in self.curvature))

    @property
    def sum_form(self) -> OuterOfSum | None:
        """As it was built; or else from a continuous, monotone profile, or from a single affine piece."""
        profile = self.profile
        if profile is None and self.pieces is not None and len(self.pieces[1]) == 1:
            profile = profile_of(self.pieces[0][0], [], [1], self.pieces[1])
        if self.of_sum is not None or profile is None or profile.slopes.min() < 0 < profile.slopes.max():
            return self.of_sum
        left, right = (profile.limit(profile.knots, side) for side in ("left", "right"))
        if (np.abs(left - right) > ROUNDING * (np.abs(profile.intercepts[1:]) + np.abs(profile.intercepts[:-1]))).any():
            return None
        outer = partial(profile.limit, side="left")
        return OuterOfSum(lambda x: x * profile.direction, outer, profile.knots, bool(profile.slopes.min() < 0))


def profile_of(*parts: Any) -> LineProfile:
    return LineProfile(*(np.array(part, dtype=float) for part in parts))


def max_affine(slopes: Any, intercepts: Any, profile: LineProfile | None = None) -> Function:
    slopes = np.array(slopes, dtype=float, ndmin=2)
    intercepts = np.broadcast_to(np.array(intercepts, dtype=float), len(slopes))
    return Function(
        lambda x: (x @ slopes.T + intercepts).max(1), (slopes, intercepts), profile, **from_gradients(slopes)
    )


def from_gradients(gradients: Array) -> Record:
    """What follows for a continuous function that has only these gradients."""
    return {"lipschitz": np.linalg.norm(gradients, axis=1).max(), "steepness": lambda *_: np.abs(gradients).max(0)}


def plain_sum(means: Array) -> Function:
    return max_affine(np.ones(len(means)), 0, profile_of(np.ones(len(means)), [0], [1, 1], [0, 0]))


def _call(direction: Array, strike: float) -> Function:
    return max_affine([0 * direction, direction], [0, -strike], profile_of(direction, [strike], [0, 1], [0, -strike]))


def _basket_call(means: Array, strike: float = 1.0, weights: Any = None) -> Function:
    return _call(np.full(len(means), 1 / len(means)) if weights is None else np.array(weights, dtype=float), strike)


def _best_of(size: int, way: int, strike: float) -> Function:
    """The best call (`way` 1) or put (-1) on any one asset."""
    if size == 1:
        return _call(np.array([float(way)]), way * strike)
    return max_affine(way * np.eye(size + 1, size, -1), [0, *[-way * strike] * size])


def _layer(means: Array, retention: float, limit: float) -> Function:
    profile = profile_of(np.ones(len(means)), [retention, retention + limit], [0, 1, 0], [0, -retention, limit])
    return Function(
        lambda x: np.clip(x.sum(1) - retention, 0, limit),
        profile=profile,
        extremes=(0, limit),
        **from_gradients(profile.direction[None]),
    )


def _digital(means: Array, strike: float = 1.0) -> Function:
    return Function(lambda x: np.where(x[:, 0] >= strike, 1.0, 0.0), profile=profile_of([1], [strike], [0, 0], [0, 1]))


def _geometric_put(means: Array, strike: float = 1.0) -> Function:
    def values(x: Array) -> Array:
        return np.maximum(strike - np.exp(np.log(x.clip(0)).mean(1)), 0)

    profile = profile_of([1], [0, strike], [0, -1, 0], [strike, strike, 0]) if len(means) == 1 and strike > 0 else None
    slopes = {} if profile is None else from_gradients(np.ones((1, 1)))
    return Function(values, profile=profile, convex_in_prices=True, bounded=True, **slopes)


def _variance(means: Array) -> Function:
    def steepness(low: Array, high: Array) -> Array:
        return np.full(len(low), 2 * max(abs(low.sum() - means.sum()), abs(high.sum() - means.sum())))

    return Function(
        lambda x: (x.sum(1) - means.sum()) ** 2,
        steepness=steepness,
        curvature=(2 * (len(means) == 1), 2 * len(means)),
        gradient=lambda x: np.outer(2 * (x.sum(1) - means.sum()), np.ones(len(means))),
    )


def _domes(means: Array, heights: Any, radii: Any, centres: Any) -> Function:
    def rooms(x: Array) -> Array:
        return np.maximum(1 - ((x[:, None] - np.array(centres)) ** 2).sum(2) / np.square(radii), 1e-9)

    def values(x: Array) -> Array:
        return np.exp(1 - 1 / rooms(x)) @ np.array(heights)

    def gradient(x: Array) -> Array:
        rates = -2 * np.exp(1 - 1 / rooms(x)) * heights / (rooms(x) * radii) ** 2
        return np.einsum("nk,nkd->nd", rates, x[:, None] - np.array(centres))

    # A dome of height and radius 1 has slopes up to 2.1704, and its Hessian has eigenvalues from -4.16 to 21.07.
    lipschitz = 2.1704 * float(np.sum(np.abs(heights) / radii))
    bends = np.outer(heights / np.square(radii), [-4.16, 21.07])
    return Function(
        values,
        gradient=gradient,
        lipschitz=lipschitz,
        steepness=lambda low, high: np.full(len(low), lipschitz),
        extremes=(np.minimum(heights, 0).sum(), np.maximum(heights, 0).sum()),
        curvature=(bends.min(1).sum(), bends.max(1).sum()),
    )


def of_sum(form: OuterOfSum, **more: Any) -> Function:
    return Function(lambda x: form.outer(form.terms(x).sum(1)), of_sum=form, **more)


def _programme(names: list[str], keys: Record) -> Function:
    """What the buyer keeps. A cover pays share x min((subject - retention)⁺, limit), and one with no risk is on the
    total that the others leave."""
    layers: dict[int | None, list[tuple[float, float, float]]] = {}
    for cover in keys["covers"]:
        risk = None if cover.get("risk") is None else position(cover["risk"], names)
        start = cover.get("retention", 0.0)
        layers.setdefault(risk, []).append((start, start + (cover.get("limit") or math.inf), cover.get("share", 1.0)))

    def kept(risk: int | None, subject: Array) -> Array:
        """Band by band, so that a band that is wholly ceded adds exactly nothing."""
        own = layers.get(risk, [])
        edges = [*sorted({edge for layer in own for edge in layer[:2]} - {math.inf}), math.inf]
        total = np.minimum(subject, edges[0])
        for low, high in itertools.pairwise(edges):
            ceded = math.fsum(share for start, stop, share in own if start <= low < stop)
            total = total + max(1 - ceded, 0) * (subject.clip(low, high) - low)
        return total

    def terms(x: Array) -> Array:
        return np.column_stack([kept(risk, column) for risk, column in enumerate(x.T)])

    kinks = np.array([edge for layer in layers.get(None, []) for edge in layer[:2]], dtype=float)
    form = OuterOfSum(terms, lambda sums: kept(None, sums), kinks)
    return of_sum(form, steepness=lambda low, high: np.ones(len(low)))


def _trigger(names: list[str], keys: Record) -> Function:
    """1 if `needed` of the risks pass their thresholds. If all are needed, the sum is minus the number that do not."""
    thresholds = np.array(keys["thresholds"] if "thresholds" in keys else [keys[f"thresholds.{n}"] for n in names])
    needed = keys.get("needed")
    form = OuterOfSum(
        lambda x: np.where(x > thresholds, 1.0, 0.0) - (needed is None),
        lambda sums: np.where(sums >= (needed or 0), 1.0, 0.0),
        None,
    )
    return of_sum(form, extremes=(0, 1))


def position(risk: int | str, names: list[str]) -> int:
    return risk if isinstance(risk, int) and 0 <= risk < len(names) else names.index(str(risk))


BUILT_IN: dict[str | None, Callable[..., Function]] = {
    "losses.Sum": plain_sum,
    "losses.Maximum": lambda means: max_affine(np.eye(len(means)), 0),
    "losses.MaxAffine": lambda means, slopes, intercepts=0: max_affine(slopes, intercepts),
    "losses.StopLoss": lambda means, retention: _call(np.ones(len(means)), retention),
    "losses.Layer": _layer,
    "losses.Variance": _variance,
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
BY_NAMES = {"reinsurance.Programme": _programme, "sums.Trigger": _trigger}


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

    return of_sum(OuterOfSum(by_risk, named(outer), np.zeros(0) if outer is None else None))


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
        declared["of_sum"] = OuterOfSum(own.terms, own.outer, None if kinks is None else np.array(kinks, dtype=float))
    if (terms := own.factor_terms(dimension)) is not None:
        factors = [_declaring(term, points[:, [i]]) for i, term in enumerate(terms)]
        if agrees(np.sum([factor.values(points[:, [i]]) for i, factor in enumerate(factors)], axis=0)):
            declared["factors"] = factors
    return {name: value for name, value in declared.items() if value is not None}
