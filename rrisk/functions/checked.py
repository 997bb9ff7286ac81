"""A user's loss as the solvers see it: the function really called, with only the structure that describes it.

`checked_loss` probes the function near the reference, and drops what it contradicts before a solver is chosen. From
then on its `Structure` stays fixed, and is compared with each value that the run asks for. `qualified` takes the dual
sides out of a result if one of those comparisons failed, or if the function is random.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.result import Point, Result
from rrisk.core.user_code import depth, describes, overrides
from rrisk.functions import probes
from rrisk.functions.base import Loss, require_finite, sizes_of, through_torch
from rrisk.functions.losses import as_loss
from rrisk.functions.structure import Structure, StructuredLoss, declarations, needs_checks, structure_of
from rrisk.functions.tails import upper_tail

if TYPE_CHECKING:
    from torch import Tensor

# Where models may put mass: anywhere, on prices of at least 0, or on combinations of the marginals' values.
Region = Literal["anywhere", "nonnegative", "marginals"]

# How a warning calls the fields of a Structure, where that is not by their names.
_WORDS = {
    "pieces": "affine pieces",
    "factors": "terms",
    "convex_in_prices": "convexity",
    "lipschitz": "Lipschitz constant",
    "local_steepness": "Lipschitz constant",
}
_REMEMBERED_CALLS = 256


def checked_loss(
    loss: Loss | Callable[[Tensor], Tensor] | str,
    points: Array,
    weights: Array | None = None,
    region: Region = "anywhere",
) -> Loss:
    """The loss for a reference with these scenarios (n, d), fit for a solver. A built-in loss is only fitted."""
    given = loss.given if isinstance(loss, CheckedLoss) else as_loss(loss)
    given.check_dimension(points.shape[1])
    fitted = given.fitted(points.mean(0) if weights is None else weights @ points)
    if type(fitted) is not type(given) and not describes(given, "fitted", "__call__", "values"):
        fitted = given
    if not needs_checks(fitted):
        return fitted
    return CheckedLoss(given, fitted, points if weights is None or weights.all() else points[weights > 0], region)


def is_random(loss: Loss) -> bool:
    """Whether a loss from `checked_loss` was seen to give different values for the same scenarios."""
    return isinstance(loss, CheckedLoss) and loss.random


def is_misled(loss: Loss) -> bool:
    """Whether a declaration of a loss from `checked_loss` proved false after solvers could rely on it."""
    return isinstance(loss, CheckedLoss) and loss.misled


def audit(loss: Loss) -> None:
    """Repeat the first probes on some of the points that the run has visited, which may make it random or misled."""
    if isinstance(loss, CheckedLoss):
        loss.audit()


def qualified(result: Result, *losses: Loss) -> Result:
    """The result with the warnings about these losses from `checked_loss`, and without the proofs that they spoil.

    If the run disproved a declaration that it was relying on, the dual sides go. For a random function they go too,
    and an attained side stays a bound only if it is `sampled`: value it with `fresh_value`.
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


def fresh_value(
    function: Callable[[Array], Array], points: Array, weights: Array, mass: float | None = None, side: str = "worst"
) -> tuple[float, float]:
    """The figure of a random function's mean under a model, and its standard error, from new calls.

    A search follows the noise, so the values that it saw are too good.

    The model gives `weights` (n,) to `points` (n, d). The figure is the mean, or with `mass` the ES at level 1 - mass.
    The error comes from the spread between whole calls, so it also holds if the rows of a call share their noise.

    Noise biases an ES, and the bias is kept on the safe side of an attained bound. For the worst case, the tail is
    chosen with some calls and valued with others, which errs low. For the best case the same calls do both, which errs
    high.
    """
    calls = int(np.clip(2**20 // len(points), 32, 256))
    if mass is None:
        figures = np.array([weights @ function(points) for _ in range(calls)])
        return float(figures.mean()), _standard_error(figures)
    averages = sum(function(points) for _ in range(calls)) / calls
    tail = upper_tail(np.asarray(averages), weights, mass)
    shares = tail.masses / tail.masses.sum()
    figures = np.array([shares @ function(points[tail.rows]) for _ in range(calls)])
    figure = figures.mean() if side == "worst" else tail.mean(np.asarray(averages))
    return float(figure), _standard_error(figures)


def _standard_error(figures: Array) -> float:
    return float(figures.std(ddof=1) / math.sqrt(len(figures)))


class CheckedLoss(StructuredLoss):
    """The user's loss `given`, in its `fitted` form. It is refused if a row's value depends on the other rows.

    Attributes:
        random: Whether it gave different values for the same scenarios.
    """

    def __init__(self, given: Loss, fitted: Loss, points: Array, region: Region) -> None:
        from rrisk.functions.calling import width_of

        self.given = given
        self.name = given.name
        self.dimension = fitted.dimension
        self.random = False
        self._fitted = fitted
        self._region = region
        self._from_values = overrides(fitted, "values") and not describes(fitted, "__call__", "values")
        self._false: dict[str, Array] = {}
        self._disagrees = False
        self._rounding = probes.SINGLE_ROUNDING
        self._visited: list[Array] = []
        self._calls = 0
        self._width = 1
        self._declared = self._read_declarations(points)
        self._own_terms = [term for term in self._declared.get("factors", ()) if isinstance(term, CheckedLoss)]
        self._adopt(points.shape[1])
        self._probe(points)
        self._width = width_of(self._call, points)

    def __call__(self, risks: Tensor) -> Tensor:
        import torch

        from rrisk.functions.calling import in_blocks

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

    @property
    def misled(self) -> bool:
        """Whether a declaration proved false after solvers could rely on it."""
        return not self._declared.keys().isdisjoint(self._false) or any(term.misled for term in self._own_terms)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the checks have found so far."""
        subject = self.name.capitalize()
        places = {_WORDS.get(name, name): point for name, point in self._false.items()}
        found = [
            f"{subject} contradicts its declared {words} near "
            f"{np.array2string(point, precision=6, threshold=6, separator=', ')}, so no bound here rests on that. "
            "Correct the declaration, or drop it."
            for words, point in places.items()
        ]
        if self.random:
            found.append(
                f"{subject} is random: it gave different values for the same scenarios. Nothing is proven, and the "
                "search may have followed the noise. Draw the random numbers once, outside the function, and use them "
                "for every scenario; put a network in eval() mode."
            )
        if self._disagrees:
            found.append(f"{subject} defines __call__ and values, and they differ. The figures are for __call__.")
        of_terms = [warning for term in self._own_terms if not term.random for warning in term.warnings]
        return (*found, *of_terms[:3])

    def audit(self) -> None:
        """Repeat the first probes on some of the points that the run has visited since."""
        if self._visited:
            self._examine(np.concatenate(self._visited))
        for term in self._own_terms:
            term.audit()

    def _read_declarations(self, points: Array) -> dict[str, Any]:
        declared = declarations(self._fitted, points.shape[1])
        if "local_steepness" in declared and declared["local_steepness"](points.min(0), points.max(0)) is None:
            del declared["local_steepness"]
        if (terms := declared.get("factors")) is not None:
            if len(terms) != points.shape[1]:
                raise InputError(f"{self.name.capitalize()} has {len(terms)} terms. Give one for each coordinate.")
            terms = tuple(checked_loss(term, points[:, [i]], None, self._region) for i, term in enumerate(terms))
            for position, term in enumerate(terms, 1):
                if isinstance(term, CheckedLoss):
                    term.name = f"term {position} of {self.name}"
            declared["factors"] = terms
        return declared

    def _adopt(self, dimension: int) -> None:
        """Work out the structure from the declarations that still stand."""
        by_construction = structure_of(self.given, dimension).sum_form
        with self._naming_bad_shapes():
            known = Structure.of(dimension, {**self._declared, "sum_form": by_construction})
            # With fixed marginals, `steepness` is only ever asked about a finite box.
            if known.lipschitz is None and self._region != "marginals":
                steepness = known.steepness(np.full(dimension, -math.inf), np.full(dimension, math.inf))
                if steepness is not None and np.isfinite(steepness).all():
                    known = replace(known, lipschitz=float(np.linalg.norm(steepness)))
        self.structure = known

    def _call(self, risks: Tensor) -> Tensor:
        from rrisk.functions.calling import differentiable, row_by_row

        if self._from_values:
            return row_by_row(lambda rows: differentiable(self._fitted.values, rows), risks, self.name)
        return row_by_row(self._fitted.__call__, risks, self.name)

    def _plain_values(self, points: Array) -> Array:
        return through_torch(self._call, points)

    def _probe(self, points: Array) -> None:
        """Drop what is false near the reference, before any solver chooses its route."""
        probed = probes.probe_points(points, self._region)
        own = probed[: probes.PROBED_ROWS]
        values = self._plain_values(own)  # An error on the reference itself must reach the user.
        function = probes.where_defined(self._plain_values)
        self._rounding = probes.relative_rounding(function, own, values)
        self._examine(own if np.isnan(function(probed)).all() else probed)
        if (growth := self.structure.growth) is not None and self._region != "marginals":
            self._record(probes.false_growth(growth, function, own, self._region == "nonnegative"))
        if overrides(self._fitted, "values") and overrides(self._fitted, "__call__") and not self.random:
            others = probes.where_defined(self._fitted.values)(own.copy())
            differs = np.abs(others - values) > 100 * probes.SINGLE_ROUNDING * sizes_of(values)
            self._disagrees = bool(differs.any()) and depth(self._fitted, "values") == depth(self._fitted, "__call__")
        standing = ({"growth"} if self.random else self._declared.keys()) - self._false.keys()
        self._declared = {name: fact for name, fact in self._declared.items() if name in standing}
        self._adopt(points.shape[1])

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
        if self._declared.keys() - {"growth"} and not self.random:
            self._rounding = max(self._rounding, probes.relative_rounding(function, points, values))
            self._record(probes.false_at_points(self.structure, points, values, self._rounding))
            self._record(probes.false_sum(self.structure, points, values, self._rounding))
            self._record(probes.false_on_segments(self.structure, function, points, values, self._rounding))

    def _visit(self, points: Array, values: Array) -> None:
        self._calls += 1
        # The newest call always gets a place, at the expense of a random earlier one.
        rows = [values.argmin(), values.argmax(), *range(self._calls % len(values), len(values), len(values) // 4 + 1)]
        if len(self._visited) == _REMEMBERED_CALLS:
            del self._visited[self._calls**2 // 7 % _REMEMBERED_CALLS]
        self._visited.append(points[rows])
        if self._declared.keys() - {"growth"} and not self.misled and not self.random:
            defined = np.isfinite(values)
            if not defined.all():
                points, values = points[defined], values[defined]
            if len(values):
                self._record(probes.false_at_points(self.structure, points, values, self._rounding))

    def _record(self, counterexamples: Iterable[probes.Counterexample]) -> None:
        with self._naming_bad_shapes():
            for name, point in counterexamples:
                for blamed in self._sources(name):
                    self._false.setdefault(blamed, point.copy())

    def _sources(self, name: str) -> set[str]:
        """The declarations that a false fact came from: slopes may follow from the pieces or the profile."""
        slopes = {"lipschitz", "local_steepness"}
        if name not in slopes:
            return {name}
        return self._declared.keys() & slopes or self._declared.keys() & {"pieces", "profile", "factors"}

    @contextmanager
    def _naming_bad_shapes(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except (ValueError, TypeError, IndexError, AttributeError) as error:
            raise InputError(
                f"The structure that {self.name} declares cannot be used: {error}. help(rrisk.functions.losses.Loss) "
                "gives the shapes."
            ) from error
