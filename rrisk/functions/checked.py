"""A user's loss as the solvers see it: the function really called, with only the structure that describes it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.result import Point, Result
from rrisk.functions import declarations, probes
from rrisk.functions.base import Loss, Profile, UserFunction, require_finite, row_by_row, through_torch
from rrisk.functions.losses import as_loss
from rrisk.functions.user_code import depth, describes, is_builtin, overrides

if TYPE_CHECKING:
    from torch import Tensor

# Where models may put mass: anywhere, on prices of at least 0, or on combinations of the marginals' values.
Region = Literal["anywhere", "nonnegative", "marginals"]

DECLARATIONS = {
    "pieces": "affine pieces",
    "profile": "profile",
    "factor_terms": "terms",
    "extremes": "extremes",
    "curvature": "curvature",
    "growth": "growth",
    "convex_in_prices": "convexity",
    "lipschitz": "Lipschitz constant",
    "steepness": "Lipschitz constant",
}
REMEMBERED_CALLS = 256


def checked_loss(
    loss: Loss | Callable[[Tensor], Tensor] | str,
    points: Array,
    weights: Array | None = None,
    region: Region = "anywhere",
) -> Loss:
    """The loss for a reference with these scenarios (n, d), fit for a solver to rely on.

    A built-in loss is only fitted. Any other is probed, and refused if a row's value depends on the other rows. What it
    declares stays fixed from here on, and is compared with each value that the run asks for: see `qualified`.
    """
    given = loss.given if isinstance(loss, CheckedLoss) else as_loss(loss)
    given.check_dimension(points.shape[1])
    fitted = given.fitted(points.mean(0) if weights is None else weights @ points)
    if type(fitted) is not type(given) and not describes(given, "fitted", "__call__", "values"):
        fitted = given
    if is_builtin(fitted) and not isinstance(fitted, UserFunction):
        return fitted
    return CheckedLoss(given, fitted, points if weights is None or weights.all() else points[weights > 0], region)


def is_random(loss: Loss) -> bool:
    """Whether a loss from `checked_loss` was seen to give different values for the same scenarios."""
    return isinstance(loss, CheckedLoss) and loss.random


def qualified(result: Result, *losses: Loss) -> Result:
    """The result with the warnings about these losses from `checked_loss`, and without the proofs that they spoil.

    If the run disproved a declaration that it was relying on, the dual sides go. For a random function they go too,
    and an attained side stays a bound only if it is `sampled`: value it with `rrisk.functions.fresh.fresh_value`.
    """
    own = [loss for loss in losses if isinstance(loss, CheckedLoss)]
    for loss in own:
        loss.audit()
    warnings = [warning for loss in own for warning in loss.warnings]
    if any(loss.random or loss.misled for loss in own):
        noisy = any(loss.random for loss in own)
        result = replace(result, points=tuple(_without_proof(point, noisy) for point in result.points))
    return replace(result, warnings=(*result.warnings, *warnings)) if warnings else result


def _without_proof(point: Point, noisy: bool) -> Point:
    attained, dual = ("lower", "upper") if point.side == "worst" else ("upper", "lower")
    changes: dict[str, Any] = {dual: None}
    if (figure := getattr(point, attained)) is not None:
        changes["value"] = figure
    if noisy and getattr(point, f"{attained}_basis") == "proven":
        changes[f"{attained}_basis"] = "estimate"
    return replace(point, **changes)


class CheckedLoss(Loss):
    """The user's loss `given`, in its `fitted` form.

    Attributes:
        random: Whether it gave different values for the same scenarios.
        misled: Whether a declaration proved false after solvers could rely on it.
    """

    def __init__(self, given: Loss, fitted: Loss, points: Array, region: Region) -> None:
        from rrisk.functions.blocks import keep_freed_memory, width_of

        self.given = given
        self.name = given.name
        self.dimension = fitted.dimension
        self.random = False
        self._fitted = fitted
        self._region = region
        self._from_values = overrides(fitted, "values") and not describes(fitted, "__call__", "values")
        self._offered = self._stated(points)
        self._false: dict[str, Array] = {}
        self._disagrees = False
        self._rounding = probes.SINGLE_ROUNDING
        self._visited: list[Array] = []
        self._calls = 0
        self._width = 1
        self._terms = self._checked_terms(points)
        self._probe(points)
        self._width = width_of(self._call, points)
        keep_freed_memory()

    def __call__(self, risks: Tensor) -> Tensor:
        import torch

        from rrisk.functions.blocks import in_blocks

        found = in_blocks(self._call, risks, self._width)
        # A device is not made to wait for this. The model that it finds is valued on the CPU in the end.
        if risks.is_cpu and risks.dtype == torch.float64 and not torch.is_grad_enabled() and found.numel():
            rows = risks.detach().reshape(-1, risks.shape[-1])
            self._visit(rows.numpy(), found.detach().reshape(-1).numpy())
        return found

    def __repr__(self) -> str:
        return type(self.given).__name__ if type(self.given).__repr__ is object.__repr__ else repr(self.given)

    def __getattr__(self, name: str) -> Any:
        """The given loss's own data, such as its `strike`."""
        try:
            return vars(vars(self)["given"])[name]
        except KeyError:
            raise AttributeError(name) from None

    def values(self, risks: Array) -> Array:
        found = through_torch(self, risks)
        return require_finite(found, risks) if self._region == "marginals" else found

    def gradient(self, risks: Array) -> Array:
        own = overrides(self._fitted, "gradient") and describes(self._fitted, "gradient", "__call__", "values")
        return self._fitted.gradient(risks) if own else super().gradient(risks)

    def check_dimension(self, dimension: int) -> None:
        self._fitted.check_dimension(dimension)

    def pieces(self, dimension: int) -> tuple[Array, Array] | None:
        found = self._declared("pieces", dimension)
        return None if found is None else (np.asarray(found[0], dtype=float), np.asarray(found[1], dtype=float))

    def profile(self, dimension: int) -> Profile | None:
        return self._declared("profile", dimension)

    def factor_terms(self, dimension: int) -> Sequence[Loss] | None:
        return self._terms if "factor_terms" in self._offered else None

    def extremes(self) -> tuple[float, float] | None:
        return self._declared("extremes")

    def curvature(self) -> tuple[float, float] | None:
        return self._declared("curvature")

    def lipschitz(self, dimension: int) -> float | None:
        for constant in (self._declared("lipschitz", dimension), super().lipschitz(dimension)):
            if constant is not None:
                return constant
        constants = [term.lipschitz(1) for term in self.factor_terms(dimension) or ()]
        if constants and None not in constants:
            return float(np.linalg.norm(np.array(constants, dtype=float)))
        if self._region == "marginals":  # Here `steepness` is only ever asked about a finite box.
            return None
        with np.errstate(invalid="ignore"):
            steepness = self._declared("steepness", np.full(dimension, -math.inf), np.full(dimension, math.inf))
        return float(np.linalg.norm(steepness)) if steepness is not None and np.isfinite(steepness).all() else None

    def steepness(self, low: Array, high: Array) -> Array | None:
        found = self._declared("steepness", low, high)
        return super().steepness(low, high) if found is None else np.asarray(found, dtype=float)

    @property
    def misled(self) -> bool:
        return not self._offered.isdisjoint(self._false) or any(term.misled for term in self._own_terms)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the checks have found so far."""
        subject = self.name.capitalize()
        found = {
            DECLARATIONS[name]: f"{subject} contradicts its declared {DECLARATIONS[name]} near "
            f"{np.array2string(point, precision=6, threshold=6, separator=', ')}, so no bound here rests on that. "
            "Correct the declaration, or drop it."
            for name, point in self._false.items()
        }
        if self.random:
            found["random"] = (
                f"{subject} is random: it gave different values for the same scenarios. Nothing is proven, and the "
                "search may have followed the noise. Draw the random numbers once, outside the function, and use them "
                "for every scenario; put a network in eval() mode."
            )
        if self._disagrees:
            found["values"] = f"{subject} defines __call__ and values, and they differ. The figures are for __call__."
        of_terms = [warning for term in self._own_terms if not term.random for warning in term.warnings]
        return (*found.values(), *of_terms[:3])

    def audit(self) -> None:
        """Repeat the first probes on some of the points that the run has visited since."""
        if self._visited:
            self._examine(np.concatenate(self._visited))
        for term in self._own_terms:
            term.audit()

    @property
    def _own_terms(self) -> list[CheckedLoss]:
        return [term for term in self._terms if isinstance(term, CheckedLoss)]

    def _checked_terms(self, points: Array) -> list[Loss]:
        terms = list(self._declared("factor_terms", points.shape[1]) or ())
        if "factor_terms" in self._offered and len(terms) != points.shape[1]:
            raise InputError(f"{self.name.capitalize()} has {len(terms)} terms. Give one for each coordinate.")
        checked = [checked_loss(term, points[:, [column]], None, self._region) for column, term in enumerate(terms)]
        for column, term in enumerate(checked):
            if isinstance(term, CheckedLoss):
                term.name = f"term {column + 1} of {self.name}"
        return checked

    def _stated(self, points: Array) -> set[str]:
        """The declarations that were written for the function really called."""
        loss = self._fitted
        dimension = points.shape[1]
        arguments = {"extremes": (), "curvature": (), "steepness": (points.min(0), points.max(0))}
        names = {name for name in DECLARATIONS if describes(loss, name, "__call__", "values")}
        if isinstance(loss, UserFunction) and overrides(loss, "__call__", "values"):
            names.discard("growth")  # The constructor's argument describes the function that came with it.
        stated = {"growth"} if loss.growth is not None else set()
        stated |= {"convex_in_prices"} if loss.convex_in_prices else set()
        for name in names - {"growth", "convex_in_prices"}:
            method = getattr(loss, name)
            derived = getattr(method, "__func__", None) is getattr(Loss, name)
            if callable(method) and not derived and method(*arguments.get(name, (dimension,))) is not None:
                stated.add(name)
        return names & stated

    def _declared(self, name: str, *arguments: Any) -> Any:
        return getattr(self._fitted, name)(*arguments) if name in self._offered else None

    def _call(self, risks: Tensor) -> Tensor:
        if not self._from_values:
            return row_by_row(self._fitted.__call__, risks, self.name)
        from rrisk.functions.differences import differentiable

        return row_by_row(lambda rows: differentiable(self._fitted.values, rows), risks, self.name)

    def _plain_values(self, points: Array) -> Array:
        return through_torch(self._call, points)

    def _probe(self, points: Array) -> None:
        """Drop what is false near the reference, before any solver chooses its route."""
        probed = probes.probe_points(points, self._region)
        own = probed[: probes.PROBED_ROWS]
        values = self._plain_values(own)  # An error on the reference itself must reach the user.
        function = probes.where_defined(self._plain_values)
        self._rounding = probes.relative_rounding(function, own, values)
        self._adopt_attributes()
        self._examine(own if np.isnan(function(probed)).all() else probed)
        if self.growth is not None and self._region != "marginals":
            self._record(declarations.false_growth(self.growth, function, own, self._region == "nonnegative"))
        if overrides(self._fitted, "values") and overrides(self._fitted, "__call__") and not self.random:
            others = probes.where_defined(self._fitted.values)(own.copy())
            differs = np.abs(others - values) > 100 * probes.SINGLE_ROUNDING * probes.sizes_of(values)
            self._disagrees = bool(differs.any()) and depth(self._fitted, "values") == depth(self._fitted, "__call__")
        self._offered -= self._false.keys()
        if self.random:
            self._offered &= {"growth"}
        self._adopt_attributes()

    def _adopt_attributes(self) -> None:
        self.growth = self._fitted.growth if "growth" in self._offered else None
        self.convex_in_prices = "convex_in_prices" in self._offered

    def _examine(self, points: Array) -> None:
        function = probes.where_defined(self._plain_values)
        values = function(points)
        points = points[np.isfinite(values)]
        if len(points) < len(values):
            values = function(points)
        if not len(points) or not np.isfinite(values).all():
            return
        noise = probes.noise_level(function, points, values)
        self.random = self.random or noise > 0
        if noise > 0 or not self.random:
            probes.require_independent_rows(function, points, values, noise, self.name)
        if self._offered - {"growth"} and not self.random:
            self._rounding = max(self._rounding, probes.relative_rounding(function, points, values))
            self._record(declarations.false_at_points(self, points, values, self._rounding))
            self._record(declarations.false_sum(self, points, values, self._rounding))
            self._record(declarations.false_on_segments(self, function, points, values, self._rounding))

    def _visit(self, points: Array, values: Array) -> None:
        self._calls += 1
        # The newest call always gets a place, at the expense of a random earlier one.
        rows = [values.argmin(), values.argmax(), *range(self._calls % len(values), len(values), len(values) // 4 + 1)]
        if len(self._visited) == REMEMBERED_CALLS:
            del self._visited[self._calls**2 // 7 % REMEMBERED_CALLS]
        self._visited.append(points[rows])
        if self._offered - {"growth"} and not self.misled and not self.random:
            defined = np.isfinite(values)
            if not defined.all():
                points, values = points[defined], values[defined]
            if len(values):
                self._record(declarations.false_at_points(self, points, values, self._rounding))

    def _sources(self, name: str) -> set[str]:
        """The declarations that a false one came from: slopes may follow from the pieces or the profile."""
        if name not in ("lipschitz", "steepness"):
            return {name}
        return self._offered & {"lipschitz", "steepness"} or self._offered & {"pieces", "profile", "factor_terms"}

    def _record(self, counterexamples: Iterable[declarations.Counterexample]) -> None:
        try:
            with np.errstate(all="ignore"):
                for name, point in counterexamples:
                    for blamed in self._sources(name):
                        self._false.setdefault(blamed, point.copy())
        except (ValueError, TypeError, IndexError, AttributeError) as error:
            raise InputError(
                f"The structure that {self.name} declares cannot be used: {error}. help(rrisk.functions.losses.Loss) "
                "gives the shapes."
            ) from error
