"""All that is known of a function f from (n, d) to (n,), in one record. Solvers ask only this.

A dual side is a supremum over all points, so it is a bound only if something is known of f between the points that a
run tries. A loss states such facts through its optional members (see `base.Loss`). `declarations` reads them,
`Structure.of` adds what follows from them, and `structure_of` hands the result to a solver. What a user declares gets
there only through `checked.checked_loss`, which looks for counterexamples first.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.user_code import describes, is_builtin, overrides
from rrisk.functions.base import Loss, Profile, UserFunction, gradients_of, require_finite, sizes_of
from rrisk.functions.sums import FunctionOfSum, total

_PROBED_SUMS = 2000
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Structure:
    """The facts about a function of `dimension` coordinates. None means "not known".

    Attributes:
        pieces: Slopes (k, d) and intercepts (k,), if f is the maximum of these affine functions.
        profile: f as a piecewise-linear function of one linear form. It may jump.
        factors: Functions of one coordinate each, if f is their sum.
        sum_form: f as a monotone function of a sum of such functions. Use it as `sum_form.examined(scenarios)`.
        extremes: Bounds on f from below and above.
        curvature: Bounds on the eigenvalues of the Hessian from below and above, if f is smooth.
        growth: An exponent with |f(x)| <= C (1 + |x|) ** growth.
        lipschitz: A Lipschitz constant for the Euclidean norm.
        convex_in_prices: Whether f is convex wherever no coordinate is negative.
        local_steepness: The declared part of `steepness`.

    >>> from rrisk.functions.losses import StopLoss
    >>> structure = structure_of(StopLoss(10), dimension=4)
    >>> structure.lipschitz, structure.sum_form.kinks
    (2.0, array([10.]))
    """

    dimension: int
    pieces: tuple[Array, Array] | None = None
    profile: Profile | None = None
    factors: tuple[Loss, ...] | None = None
    sum_form: SumForm | None = None
    extremes: tuple[float, float] | None = None
    curvature: tuple[float, float] | None = None
    growth: float | None = None
    lipschitz: float | None = None
    convex_in_prices: bool = False
    local_steepness: Callable[[Array, Array], Array | None] | None = None

    @classmethod
    def of(cls, dimension: int, facts: Mapping[str, Any]) -> Structure:
        """The structure with these fields, and with the Lipschitz constant and the sum form that follow from them."""
        known = cls(dimension, **facts)
        lipschitz = known._implied_lipschitz() if known.lipschitz is None else known.lipschitz
        return replace(known, lipschitz=lipschitz, sum_form=known.sum_form or known._implied_sum_form())

    @property
    def is_sum(self) -> bool:
        """Whether f is x_1 + ... + x_d."""
        return self.pieces is not None and bool((self.pieces[0] == 1).all() and (self.pieces[1] == 0).all())

    def steepness(self, low: Array, high: Array) -> Array | None:
        """For each coordinate, a bound on the size of the partial derivative between two corners."""
        if self.local_steepness is not None and (declared := self.local_steepness(low, high)) is not None:
            return np.asarray(declared, dtype=float)
        if (gradients := gradients_of(self.pieces, self.profile)) is not None:
            return np.abs(gradients).max(0)
        return None if self.lipschitz is None else np.full(self.dimension, self.lipschitz)

    def _implied_lipschitz(self) -> float | None:
        if (gradients := gradients_of(self.pieces, self.profile)) is not None:
            return float(np.linalg.norm(gradients, axis=1).max())
        constants: list[Any] = [structure_of(factor, 1).lipschitz for factor in self.factors or ()]
        return math.hypot(*constants) if constants and None not in constants else None

    def _implied_sum_form(self) -> SumForm | None:
        if self.factors:
            return SumForm(partial(_factor_values, self.factors), np.positive, np.empty(0))
        profile = self.profile
        if profile is None and self.pieces is not None and len(self.pieces[1]) == 1:
            profile = Profile.of(self.pieces[0][0], [], [1], self.pieces[1])
        if profile is None or not profile.continuous or profile.slopes.min() < 0 < profile.slopes.max():
            return None
        kinks = profile.knots[np.diff(profile.slopes) != 0]
        form = SumForm(partial(np.multiply, profile.direction), profile.at, kinks, trusted=True)
        return form.reversed() if profile.slopes.min() < 0 else form


class StructuredLoss(Loss):
    """A loss that holds its `structure` ready, in place of declarations."""

    structure: Structure


def structure_of(loss: Loss, dimension: int) -> Structure:
    """What a solver may rely on. Of a user's loss that has not been checked, that is what holds by construction."""
    if isinstance(loss, StructuredLoss):
        return loss.structure
    facts = declarations(loss, dimension)
    if needs_checks(loss):
        if overrides(loss, "__call__", "values", "_formula", "fitted"):
            return Structure(dimension)
        is_plain = isinstance(loss, UserFunction)  # Its constructor's numbers are the user's word too.
        facts = {
            name: fact
            for name, fact in facts.items()
            if not overrides(loss, _MEMBERS[name]) and (name == "factors" or not is_plain)
        }
    if isinstance(loss, FunctionOfSum):
        kinks = loss.kinks() if describes(loss, "kinks", "outer") else None
        kinks = None if kinks is None else np.asarray(kinks, dtype=float)
        facts["sum_form"] = SumForm(partial(_own_terms, loss), partial(_own_outer, loss), kinks)
    return Structure.of(dimension, facts)


def needs_checks(loss: Loss) -> bool:
    """Whether the function, or what is said of it, is the user's code."""
    return isinstance(loss, UserFunction) or not is_builtin(loss)


# The member of a Loss that declares each field of a Structure.
_MEMBERS = {
    "pieces": "pieces",
    "profile": "profile",
    "factors": "factor_terms",
    "extremes": "extremes",
    "curvature": "curvature",
    "growth": "growth",
    "lipschitz": "lipschitz",
    "convex_in_prices": "convex_in_prices",
    "local_steepness": "steepness",
}


def declarations(loss: Loss, dimension: int) -> dict[str, Any]:
    """The fields that the loss declares, without those that were written for a function that a subclass replaced."""
    function = ["__call__", "values", *(["outer", "terms"] if isinstance(loss, FunctionOfSum) else [])]
    is_replaced = overrides(loss, *function)
    facts = {}
    for name, member in _MEMBERS.items():
        if is_replaced and not describes(loss, member, *function):
            continue
        if (fact := _read(loss, member, dimension)) is not None and fact is not False:
            facts[name] = fact
    if is_replaced and isinstance(loss, UserFunction):
        facts.pop("growth", None)  # The constructor's argument describes the function that came with it.
    if "pieces" in facts:
        facts["pieces"] = tuple(np.asarray(part, dtype=float) for part in facts["pieces"])
    if "factors" in facts:
        facts["factors"] = tuple(facts["factors"])
    return facts


def _read(loss: Loss, member: str, dimension: int) -> Any:
    found = getattr(loss, member)
    if member == "growth":
        return found
    if member == "convex_in_prices":
        return bool(found)
    # The base class's methods only derive one fact from another, which may yet prove false.
    if not callable(found) or getattr(found, "__func__", None) is getattr(Loss, member):
        return None
    if member == "steepness":
        return found
    return found() if member in ("extremes", "curvature") else found(dimension)


@dataclass(frozen=True)
class SumForm:
    """The function `outer(terms(risks).sum(1))`. Column i of `terms` depends on risk i alone.

    `kinks` is None unless `outer` is continuous, and linear between them. In a `trusted` form, which is what `examined`
    returns, `outer` never falls. The functions are no closures, as a result holds them and may be pickled.
    """

    terms: Callable[[Array], Array]
    outer: Callable[[Array], Array]
    kinks: Array | None
    trusted: bool = False

    def mirrored(self) -> SumForm:
        """The negated function."""
        return replace(self.reversed(), outer=partial(_signed, -1, self.outer, -1))

    def reversed(self) -> SumForm:
        """The same function, of the negated sum."""
        kinks = None if self.kinks is None else -self.kinks
        return SumForm(partial(_signed, -1, self.terms, 1), partial(_signed, 1, self.outer, -1), kinks, self.trusted)

    def rounded_down(self) -> SumForm:
        """With each term less what rounding may have added to it, so that 0.1 + 0.2 - 0.3 does not exceed 0."""
        return replace(self, terms=partial(_rounded_down, self.terms))

    def least_sum_above(self, level: float, least: float, largest: float) -> float:
        """The least number from `least` to `largest` at which `outer` passes the level, or inf."""
        low, high = self.outer(np.array([least, largest]))
        if low > level or high <= level:
            return least if low > level else np.inf
        while np.nextafter(least, np.inf) < largest:
            sums = np.linspace(least, largest, 65)
            first = int(np.argmax(self.outer(sums) > level))
            least = sums[first - 1]
            largest = sums[first]
        return float(largest)

    def examined(self, scenarios: Array) -> SumForm:
        """The form for combinations of these scenarios' values (n, d). One that is not what it claims is refused."""
        if self.trusted:
            return self
        rng = np.random.default_rng(0)
        sums = self._probed_sums(scenarios, rng)
        heights = self.outer(sums)
        some = rng.integers(len(sums), size=_PROBED_SUMS // 3)
        if heights.shape != sums.shape or not _agree(self.outer(sums[some]), heights[some]):
            raise InputError(
                "The loss's outer function depends on other rows, or on chance. Let it act entry by entry."
            )
        falls = heights[-1] < heights[0]
        require_rising(sums, -heights if falls else heights)
        if self.kinks is not None and len(sums) > 1:
            corners = np.unique(np.append(self.kinks, sums[[0, -1]]).clip(sums[0], sums[-1]))
            _require_linear(corners, self.outer(corners), sums, heights)
        return replace(self.reversed() if falls else self, trusted=True)

    def _probed_sums(self, scenarios: Array, rng: np.random.Generator) -> Array:
        """Ascending sums from the least to the largest: evenly spaced ones, and those of random combinations."""
        terms = self.terms(scenarios)
        if terms.shape != scenarios.shape:
            raise InputError(
                f"The loss's terms have the shape {terms.shape}. Return one for each risk: {scenarios.shape}."
            )
        require_finite(total(terms), scenarios)
        donors = rng.integers(len(scenarios), size=(_PROBED_SUMS, scenarios.shape[1]))
        donors[:2] = terms.argmin(0), terms.argmax(0)
        mixed = np.take_along_axis(terms, donors, 0)
        if not all(map(_agree, self.terms(np.take_along_axis(scenarios, donors, 0)).T, mixed.T)):
            raise InputError(
                "A term of the loss depends on more than its own risk's value: on another risk, on other rows, or on "
                "chance. Let each act entry by entry, or give the loss as a plain function, which solver=neural takes."
            )
        sums = total(mixed)
        return np.unique(np.append(sums, np.linspace(sums[0], sums[1], _PROBED_SUMS)))


def require_rising(sums: Array, heights: Array) -> None:
    """Refuse an outer function with these values at these ascending sums, unless it is monotone up to rounding."""
    peaks = np.maximum.accumulate(heights)
    excess = peaks - heights - _rounding(sums, heights)
    if excess.max() > 0:
        raise InputError(
            f"The loss's outer function both rises and falls, near the sum {sums[excess.argmax()]:.7g}. A "
            "FunctionOfSum must be monotone in the sum. Give any other loss as a plain function, which solver=neural "
            "takes."
        )


def _require_linear(corners: Array, at_corners: Array, sums: Array, heights: Array) -> None:
    """Each height must lie on the chord between the two corners around its sum, up to the rounding of those three."""
    slopes = np.abs(np.diff(at_corners) / np.diff(corners))
    steepest = np.maximum(np.r_[slopes, 0], np.r_[0, slopes])
    # A kink such as 8e6 + 0.1 is itself rounded, which moves the value there by the slope beside it.
    errors = _rounding(corners, at_corners) + 8 * _EPSILON * np.abs(corners) * steepest
    right = np.searchsorted(corners, sums).clip(1)
    ends = np.array([right - 1, right])
    shares = np.abs(corners[ends[::-1]] - sums) / np.diff(corners)[right - 1]
    chords = (shares * at_corners[ends]).sum(0)
    if (np.abs(chords - heights) > (shares * errors[ends]).sum(0) + _rounding(sums, heights)).any():
        raise InputError("The loss's outer function is not linear between its kinks. Correct them, or return None.")


def _rounding(sums: Array, heights: Array) -> Array:
    """How far each height may be off: by its own rounding, or by its sum's, as in (s - a)⁺ - (s - b)⁺.

    The sums may be in a far smaller unit than the heights, so their share is capped.
    """
    return 1e-11 * np.abs(heights) + np.minimum(8 * _EPSILON * np.abs(sums), 1e-6 * np.ptp(heights))


def _agree(found: Array, expected: Array) -> bool:
    return bool((np.abs(found - expected) <= 1e-11 * sizes_of(expected)).all())


def _signed(outside: int, function: Callable[[Array], Array], inside: int, points: Array) -> Array:
    return outside * function(inside * points)


def _rounded_down(terms: Callable[[Array], Array], risks: Array) -> Array:
    found = terms(risks)
    return np.where(found % 2.0**-10 == 0, found, found - 1e-14 * np.abs(found))  # Such a multiple was not rounded.


def _factor_values(factors: Sequence[Loss], risks: Array) -> Array:
    return np.stack([factor.values(risks[..., [risk]]) for risk, factor in enumerate(factors)], -1)


def _own_terms(loss: FunctionOfSum, risks: Array) -> Array:
    return np.asarray(loss.terms(risks.copy()), dtype=float)


def _own_outer(loss: FunctionOfSum, sums: Array) -> Array:
    with np.errstate(all="ignore"):
        return require_finite(np.asarray(loss.outer(sums.copy()), dtype=float), sums)
