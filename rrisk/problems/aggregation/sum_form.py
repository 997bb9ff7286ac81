"""A loss as a monotone function of a sum, which is what the knapsack needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.functions.base import Loss, Profile, require_finite
from rrisk.functions.checked import CheckedLoss
from rrisk.functions.sums import FunctionOfSum, total
from rrisk.functions.user_code import describes, overrides

_PROBES = 2000


@dataclass(frozen=True)
class SumForm:
    """The loss `outer(terms(risks).sum(1))`.

    Column i of `terms` depends on risk i alone, and `outer` never falls. `kinks` is None unless `outer` is continuous,
    and linear between them. The functions are no closures, as a result holds them and may be pickled.
    """

    terms: Callable[[Array], Array]
    outer: Callable[[Array], Array]
    kinks: Array | None

    def mirrored(self) -> "SumForm":
        """The negated loss."""
        kinks = None if self.kinks is None else -self.kinks
        return SumForm(partial(_signed, -1, self.terms, 1), partial(_signed, -1, self.outer, -1), kinks)

    def reversed(self) -> "SumForm":
        """The same loss as a function of the negated sum."""
        kinks = None if self.kinks is None else -self.kinks
        return SumForm(partial(_signed, -1, self.terms, 1), partial(_signed, 1, self.outer, -1), kinks)

    def rounded_down(self) -> "SumForm":
        """With each term less what rounding may have added to it, so that 0.1 + 0.2 - 0.3 does not exceed 0."""
        return SumForm(partial(_rounded_down, self.terms), self.outer, self.kinks)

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


def has_sum_form(loss: Loss, dimension: int) -> bool:
    """Whether the loss is one by construction. What a user's class only declares must be checked first."""
    if overrides(loss, "__call__", "values", "_formula", "fitted"):
        return False
    if isinstance(loss, FunctionOfSum):
        return True
    return not overrides(loss, "profile", "pieces", "factor_terms") and _from_declarations(loss, dimension) is not None


def sum_form(given: Loss, checked: Loss, scenarios: Array) -> SumForm | None:
    """The form of the loss on combinations of the scenarios' values, or None. `checked` is from `checked_loss`."""
    dimension = scenarios.shape[1]
    if not has_sum_form(given, dimension):
        return _from_declarations(checked, dimension) if isinstance(checked, CheckedLoss) else None
    if not isinstance(given, FunctionOfSum):
        form = _from_declarations(given, dimension)
        return _examined(form, scenarios) if form is not None and given.factor_terms(dimension) else form
    kinks = given.kinks() if describes(given, "kinks", "outer") else None
    kinks = None if kinks is None else np.asarray(kinks, dtype=float)
    return _examined(SumForm(partial(_own_terms, given), partial(_own_outer, given), kinks), scenarios)


def require_rising(sums: Array, heights: Array) -> None:
    """Refuse an outer function with these values at these ascending sums, unless it is monotone up to rounding."""
    falls = np.maximum.accumulate(heights) - heights
    if falls.max() > 1e-12 * np.abs(heights).max():
        raise InputError(
            f"The loss's outer function both rises and falls, near the sum {sums[falls.argmax()]:.7g}. A FunctionOfSum "
            "must be monotone in the sum. Give any other loss as a plain function, which solver=neural takes."
        )


def _from_declarations(loss: Loss, dimension: int) -> SumForm | None:
    if terms := loss.factor_terms(dimension):
        return SumForm(partial(_factor_terms, terms), np.positive, np.empty(0))
    profile = loss.profile(dimension)
    pieces = loss.pieces(dimension)
    if profile is None and pieces is not None and len(pieces[0]) == 1:
        profile = Profile.of(pieces[0][0], [], [1], pieces[1])
    if profile is None or not profile.continuous or profile.slopes.min() < 0 < profile.slopes.max():
        return None
    kinks = profile.knots[np.diff(profile.slopes) != 0]
    form = SumForm(partial(np.multiply, profile.direction), partial(_along, profile), kinks)
    return form.reversed() if profile.slopes.min() < 0 else form


def _signed(outside: int, function: Callable[[Array], Array], inside: int, points: Array) -> Array:
    return outside * function(inside * points)


def _rounded_down(terms: Callable[[Array], Array], risks: Array) -> Array:
    found = terms(risks)
    return np.where(found % 2.0**-10 == 0, found, found - 1e-14 * np.abs(found))  # Such a multiple was not rounded.


def _factor_terms(terms: Sequence[Loss], risks: Array) -> Array:
    return np.stack([term.values(risks[..., [risk]]) for risk, term in enumerate(terms)], -1)


def _along(profile: Profile, sums: Array) -> Array:
    segments = np.searchsorted(profile.knots, sums)
    return profile.slopes[segments] * sums + profile.intercepts[segments]


def _own_terms(loss: FunctionOfSum, risks: Array) -> Array:
    return np.asarray(loss.terms(risks.copy()), dtype=float)


def _own_outer(loss: FunctionOfSum, sums: Array) -> Array:
    with np.errstate(all="ignore"):
        return require_finite(np.asarray(loss.outer(sums.copy()), dtype=float), sums)


def _examined(form: SumForm, scenarios: Array) -> SumForm:
    """The form with a rising outer function, unless it is seen not to be what it claims."""
    terms = form.terms(scenarios)
    if terms.shape != scenarios.shape:
        raise InputError(f"The loss's terms have the shape {terms.shape}. Return one for each risk: {scenarios.shape}.")
    require_finite(total(terms), scenarios)
    rng = np.random.default_rng(0)
    donors = rng.integers(len(scenarios), size=(_PROBES, scenarios.shape[1]))
    donors[:2] = terms.argmin(0), terms.argmax(0)
    mixed = np.take_along_axis(terms, donors, 0)
    if not _agree(form.terms(np.take_along_axis(scenarios, donors, 0)), mixed):
        raise InputError(
            "A term of the loss depends on more than its own risk's value: on another risk, on other rows, or on "
            "chance. Let each act entry by entry, or give the loss as a plain function, which solver=neural takes."
        )
    least, largest = total(mixed[:2])
    sums = np.unique(np.append(total(mixed), np.linspace(least, largest, _PROBES)))
    heights = form.outer(sums)
    some = rng.integers(len(sums), size=_PROBES // 3)
    if heights.shape != sums.shape or not _agree(form.outer(sums[some]), heights[some]):
        raise InputError("The loss's outer function depends on other rows, or on chance. Let it act entry by entry.")
    falls = heights[-1] < heights[0]
    require_rising(sums, -heights if falls else heights)
    if form.kinks is not None:
        corners = np.unique(np.append(form.kinks, [least, largest]).clip(least, largest))
        if not _agree(np.interp(sums, corners, form.outer(corners)), heights):
            raise InputError("The loss's outer function is not linear between its kinks. Correct them, or return None.")
    return form.reversed() if falls else form


def _agree(found: Array, expected: Array) -> bool:
    return bool((np.abs(found - expected) <= 1e-11 * np.abs(expected).max(0)).all())
