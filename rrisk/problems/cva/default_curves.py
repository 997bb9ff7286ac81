"""The law of a default time, from whichever form a desk holds it in.

Every form becomes a hazard that is constant between tenors. Par CDS spreads are bootstrapped: each contract in turn
fixes the hazard of its last interval, so that (1 - recovery) x protection = spread x annuity.
"""

import datetime
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike
from scipy.special import exprel

from rrisk.core.checks import Array, choice, number, numbers
from rrisk.core.errors import InputError
from rrisk.tables.exposures import matched_by_index
from rrisk.tables.files import ReadOptions
from rrisk.tables.schedules import (
    DAYS_IN_YEAR,
    Dates,
    as_list,
    calendar_date,
    plain_years,
    read_curve,
    rounding_warnings,
    years,
)

FORMS = ("hazard", "default_probabilities", "cumulative_probabilities", "survival", "spreads", "default_times")
_ROUNDING = 1e-12
_CERTAIN = 700.0  # a cumulative hazard that leaves no survivor


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DefaultCurve:
    """When a party defaults. Give exactly one of the first six arguments, as decimals: 0.01 is 1%, or 100 bp.

    The hazard is constant within an interval, and the last one carries on: `P(survival to t) = exp(-∫ hazard)`.

    Args:
        hazard: A rate a year.
        default_probabilities: Of default within each interval.
        cumulative_probabilities: Of default by each interval's end.
        survival: The probability of no default by each interval's end.
        spreads: Par CDS spreads.
        default_times: Simulated times in years, with inf for no default.
        tenors: The intervals' ends, as years, tenors such as "5Y" or calendar dates. Without them, a list has one value
            for each exposure date, and a single hazard or spread is flat. A Series that is indexed by tenors gives
            its own.
        rate: The flat, continuous rate that discounts the legs of a CDS.
        notes: Remarks to pass on to the result.
        convention: How the spreads' premium is paid. By default it is "continuous", so that a flat hazard is
            `spread / (1 - recovery)`. "standard" is the traded contract: quarterly, ACT/360, with accrual on default.
            If the problem has a `today`, it also has the market's dates, so that 5Y ends on a 20 June or December.

    Examples:
        >>> curve = DefaultCurve(spreads=[0.006, 0.011], tenors=["1Y", "5Y"], convention="standard")
        >>> curve.on(np.array([1.0, 5.0]), recovery=0.4)[0].round(4).tolist()
        [0.0101, 0.079, 0.9109]
    """

    hazard: ArrayLike | None = None
    default_probabilities: ArrayLike | None = None
    cumulative_probabilities: ArrayLike | None = None
    survival: ArrayLike | None = None
    spreads: ArrayLike | None = None
    default_times: ArrayLike | None = None
    tenors: Dates | None = None
    rate: float = 0.0
    notes: tuple[str, ...] = ()
    convention: str | None = None
    warnings: tuple[str, ...] = field(init=False, default=())

    def __post_init__(self) -> None:
        given = [name for name in FORMS if getattr(self, name) is not None]
        if len(given) != 1:
            found = f"is given as {' and '.join(given)}" if given else "is missing"
            raise InputError(f"The default risk {found}. Give exactly one of: {', '.join(FORMS)}.")
        if self.form == "default_times" and self.tenors is not None:
            raise InputError("Simulated default times take no tenors. Leave the tenors out.")
        values = getattr(self, self.form)
        if isinstance(values, pd.Series) and self.form != "default_times":
            values = self._read_index(values)
        object.__setattr__(self, self.form, _checked(self.form, values))
        object.__setattr__(self, "warnings", (*self.warnings, *self._rounding_warnings()))
        object.__setattr__(self, "rate", number("rate", self.rate, at_least=-0.5, at_most=1))
        if self.convention is not None:
            choice("The CDS convention", self.convention, ("continuous", "standard"))
            if self.form != "spreads":
                raise InputError(f"A CDS convention applies to spreads, not to {self.form}. Leave it out.")

    def __repr__(self) -> str:
        values = getattr(self, self.form)
        shown = f"{values[0]:g}" if len(values) == 1 else f"({len(values):,} values)"
        return f"{self.form.replace('_', ' ')} {shown}"

    @property
    def form(self) -> str:
        """The name of the argument that was given."""
        return next(name for name in FORMS if getattr(self, name) is not None)

    def on(self, times: Array, recovery: float, today: datetime.date | None = None) -> tuple[Array, tuple[str, ...]]:
        """The probability of default in the interval that ends at each time, then that of none; and remarks."""
        values = getattr(self, self.form)
        if self.form == "default_times":
            return np.bincount(np.searchsorted(times, values), minlength=len(times) + 1) / len(values), self.notes
        knots = self._knots(len(values), times, today)
        notes = self.notes
        if knots[0] == 0 and self.form in ("hazard", "spreads"):
            raise InputError(f"The first tenor is 0. Give each value of {self.form} the end of its interval.")
        if self.form == "spreads":
            knots, values = self._bootstrapped(values, knots, recovery, today)
            notes += (self._convention_note(today),)
        cumulative = self._cumulative_hazard(values, knots)
        if knots[0] == 0:
            if cumulative[0] > 0 or len(knots) == 1:
                raise InputError(f"The {self.form} put default at tenor 0. Give each value the end of its interval.")
        else:
            knots = np.append(0, knots)
            cumulative = np.append(0, cumulative)
        last_hazard = (cumulative[-1] - cumulative[-2]) / (knots[-1] - knots[-2])
        reached = np.append(0, np.interp(times, knots, cumulative) + last_hazard * np.maximum(times - knots[-1], 0))
        alive = np.where(reached < _CERTAIN, np.exp(-reached), 0.0)
        if times[-1] > knots[-1] + 0.05:
            notes += (f"The default curve ends at {knots[-1]:.4g} years; its last hazard, {last_hazard:.4g}, goes on.",)
        return np.append(alive[:-1] * -np.expm1(-np.maximum(np.diff(reached), 0)), alive[-1]) + 0.0, notes

    def _read_index(self, values: pd.Series) -> pd.Series:
        """A Series' index may hold its tenors, or match it to a Series of them."""
        index = values.index
        if isinstance(self.tenors, pd.Series):
            return matched_by_index(self.form, values, self.tenors.index)
        if index.dtype.kind in "iu" and index.name is None:  # These may be years, or the numbers of some rows.
            if self.tenors is None and not index.equals(pd.RangeIndex(len(index))):
                doubt = f"The index of {self.form} was not used. If it holds years, give it as tenors=."
                object.__setattr__(self, "warnings", (doubt,))
        elif None not in (dates := [calendar_date(each) or plain_years(each) for each in index]):
            if self.tenors is None:
                object.__setattr__(self, "tenors", list(index))
            elif dates != [calendar_date(each) or plain_years(each) for each in as_list(self.tenors)]:
                raise InputError(f"The index of {self.form} differs from the tenors. Leave out one of the two.")
        return values

    def _rounding_warnings(self) -> tuple[str, ...]:
        values = getattr(self, self.form)
        sizes = {
            "survival": 1 - values[-1],
            "cumulative_probabilities": values[-1],
            "default_probabilities": values.mean(),
        }
        if self.form not in sizes or len(values) < 3:
            return ()
        return rounding_warnings(f"values of {self.form}", values, sizes[self.form])

    def _knots(self, size: int, times: Array, today: datetime.date | None) -> Array:
        if self.tenors is not None:
            knots = years("tenors", self.tenors, today)
            if len(knots) != size:
                raise InputError(f"There are {len(knots)} tenors for {size} values of {self.form}. Give one for each.")
            return knots
        if size == 1 and self.form in ("hazard", "spreads"):
            return times[-1:]
        if size != len(times):
            raise InputError(
                f"There are {size} values of {self.form} for {len(times)} exposure dates after today. Give one for "
                "each date, or give their tenors."
            )
        return times

    def _bootstrapped(
        self, spreads: Array, tenors: Array, recovery: float, today: datetime.date | None
    ) -> tuple[Array, Array]:
        """Where each contract's interval ends, and the hazard in it."""
        if self.convention != "standard":
            return tenors, _bootstrap(spreads, tenors, recovery, self.rate)
        rolls = self.tenors is not None and not any(map(calendar_date, as_list(self.tenors)))
        contracts = _contracts(tenors, today, rolls)
        knots = np.array([contract.knot for contract in contracts])
        if (np.diff(knots) <= 0).any():
            raise InputError(
                "Standard contracts of these tenors would end out of order. Give whole quarters, or dates."
            )
        return knots, _bootstrap(spreads, knots, recovery, self.rate, contracts)

    def _convention_note(self, today: datetime.date | None) -> str:
        if self.convention != "standard":
            return (
                "CDS convention: continuous, with the premium paid all the time. For traded contracts, give "
                "problem.cds_convention=standard (in Python, convention=)."
            )
        dates = "on the market's dates" if today else "ending at the tenors: for the market's dates, give problem.today"
        return f"CDS convention: standard, with quarterly premiums, ACT/360 and accrual on default, {dates}."

    def _cumulative_hazard(self, values: Array, knots: Array) -> Array:
        if self.form in ("hazard", "spreads"):
            return np.cumsum(values * np.diff(knots, prepend=0))
        defaulted = np.cumsum(values) if self.form == "default_probabilities" else values
        with np.errstate(divide="ignore"):
            logs = np.log(values) if self.form == "survival" else np.log1p(-np.minimum(defaulted, 1))
        return np.minimum(-logs, _CERTAIN)


def read_default_curve(
    path: str | Path, *, rate: float = 0.0, options: ReadOptions | None = None, convention: str | None = None
) -> DefaultCurve:
    """The curve in a file with a column of tenors and a column of values, whose header says what they are.

    That is `hazard`, `default_probability`, `cumulative_probability`, `survival` or `spread`. Values are decimals,
    unless the header ends in bp or %. A column `default_time` holds simulated years, with inf for no default.

    Args:
        path: The file, such as one with the rows `tenor,spread_bp`, `1Y,60` and `5Y,110`.
        rate: Discounts the legs of a CDS.
        options: How the file is saved, where that cannot be detected.
        convention: That of the spreads, as for `DefaultCurve`.
    """
    arguments = read_curve(path, options)
    try:
        return DefaultCurve(**arguments, rate=rate, convention=convention)
    except InputError as error:
        raise InputError(f"In {Path(path).name}: {error}") from None


def default_law(
    curve: DefaultCurve, times: Array, recovery: float, today: datetime.date | None
) -> tuple[Array, tuple[str, ...]]:
    """What `curve.on` gives, checked: a subclass may have its own, and every proof rests on these being a law."""
    probabilities, notes = curve.on(times, recovery, today)
    law = np.array(probabilities, dtype=float)
    if law.shape != (len(times) + 1,) or not (law >= 0).all() or not abs(law.sum() - 1) <= 1e-9:
        raise InputError(
            f"{type(curve).__name__}.on gave {law.size} values that sum to {law.sum():.12g}. It must give "
            f"{len(times) + 1} probabilities that sum to 1: one for each date, and the last for no default."
        )
    if type(curve).on is not DefaultCurve.on:
        notes = (*notes, f"The default probabilities are those of {type(curve).__name__}.on.")
    return law / law.sum() if abs(law.sum() - 1) > 1e-14 else law, tuple(notes)


def first_to_default(own: Array) -> Array:
    """Row j: the law of (counterparty first at each date, we first at each date, neither), given its default date j.

    The two default times are independent. When both fall in one interval, each is first half of the time.
    """
    dates = len(own) - 1
    we_outlive = np.cumsum(own[::-1])[::-1][:-1] - own[:-1] / 2
    earlier = np.tri(dates + 1, dates, -1) + np.eye(dates + 1, dates) / 2
    return np.column_stack([np.eye(dates + 1, dates) * we_outlive, earlier * own[:-1], np.eye(dates + 1)[-1] * own[-1]])


def _checked(form: str, given: Any) -> Array:
    if form == "default_times":
        try:
            times = np.array(given, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            times = np.array([math.nan])
        if times.ndim > 1 or not times.size or not (times >= 0).all():
            raise InputError("The default_times must be a list of years, each 0 or more. Write inf for no default.")
        return times
    values = np.array(numbers(form, given, at_least=0))
    if form == "default_probabilities" and values.sum() > 1 + _ROUNDING:
        raise InputError(
            f"The default probabilities sum to {values.sum():.12g}, past 1. Give each interval's own probability as a "
            "decimal; running totals go in cumulative_probabilities."
        )
    if values.max() > (5 if form == "hazard" else 1 + _ROUNDING):
        raise InputError(f"A value of {form} is {values.max():g}. Give decimals: 0.01 is 1%, or 100 basis points.")
    direction = {"survival": -1, "cumulative_probabilities": 1}.get(form, 0)
    if (wrong := np.flatnonzero(direction * np.diff(values) < 0)).size:
        raise InputError(
            f"The values of {form} {'rise' if direction < 0 else 'fall'} from {values[wrong[0]]:g} to "
            f"{values[wrong[0] + 1]:g}, which no default time allows. Put them in date order, or choose another form."
        )
    return values


class _Contract(NamedTuple):
    """A standard contract, in years from today. `edges` bound its premium periods, and the first may be in the past."""

    edges: Array
    rebate: float  # the part of the first period for which the buyer is paid back
    knot: float  # up to which it fixes the hazard


def _contracts(tenors: Array, today: datetime.date | None, rolls: bool) -> list[_Contract]:
    """A contract for each tenor. Without `today`, its quarters are counted back from the tenor itself.

    With it, premiums fall due on the 20th of March, June, September and December, or the Monday after. If the contracts
    `roll`, a whole number of quarters is counted from the June or December that follows the last 20 March or September.
    """
    if today is None:
        return [_Contract(np.append(0, np.arange(tenor, 1e-9, -0.25)[::-1]), 0.0, tenor) for tenor in tenors]
    day = np.datetime64(today, "D")
    months = np.datetime64(today, "Y") - np.timedelta64(4, "M") + 3 * np.arange(4 * int(tenors[-1]) + 16)
    twentieths = months.astype("datetime64[D]") + 19
    due = (np.busday_offset(twentieths, 0, roll="forward") - day).astype(float)
    last_roll = int(np.flatnonzero(twentieths[::2] <= day)[-1]) * 2  # The months start with a September.
    found = []
    for tenor in tenors:
        quarters = round(4 * tenor)
        if rolls and quarters and abs(4 * tenor - quarters) < 1e-9:
            maturity = float((twentieths[last_roll + 1 + quarters] - day).astype(float))
        else:
            maturity = tenor * DAYS_IN_YEAR
        # Cover runs from the end of today to the end of the last day, so a period starts as the day before it ends.
        starts = due[np.flatnonzero(due <= 1)[-1] :] - 1
        edges = np.append(starts[starts < max(maturity - 1, 1e-9)], maturity) / DAYS_IN_YEAR
        last_payment = np.busday_offset(day + round(maturity), 0, roll="forward")
        found.append(_Contract(edges, -edges[0], ((last_payment - day).astype(float) + 1) / DAYS_IN_YEAR))
    return found


def _bootstrap(
    spreads: Array, knots: Array, recovery: float, rate: float, contracts: Sequence[_Contract] | None = None
) -> Array:
    """The hazard up to each knot at which every CDS is worth nothing. With no `contracts`, premiums are continuous."""
    hazards = np.zeros(len(knots))
    largest = 1e4  # a default within the hour

    def worth(hazard: float, index: int, legs: Callable[[Array, Array], tuple[float, float]]) -> float:
        hazards[index] = hazard
        protection, annuity = legs(hazards[: index + 1], knots[: index + 1])
        return (1 - recovery) * protection - spreads[index] * annuity

    for index, knot in enumerate(knots):
        legs = partial(_continuous_legs, rate) if contracts is None else partial(_standard_legs, rate, contracts[index])
        too_low = worth(0.0, index, legs) > 0
        if too_low or worth(largest, index, legs) < 0:
            raise InputError(
                f"The spread of {spreads[index]:g} at {knot:g} years is too far {'below' if too_low else 'above'} the "
                "earlier ones for any hazard to match it. Check the quotes and the recovery."
            )
        hazards[index] = scipy.optimize.brentq(worth, 0, largest, (index, legs), xtol=1e-17, maxiter=500)
    return hazards


def _intervals(rate: float, hazards: Array, widths: Array) -> tuple[Array, Array]:
    """For each interval, the discounted survival at its end, and its integral over the interval."""
    decay = (hazards + rate) * widths
    reached = np.cumsum(decay)
    return np.exp(-reached), np.exp(decay - reached) * widths * exprel(-decay)


def _continuous_legs(rate: float, hazards: Array, knots: Array) -> tuple[float, float]:
    """The values of 1 paid at default, and of a premium of 1 a year."""
    _, annuities = _intervals(rate, hazards, np.diff(knots, prepend=0))
    return float(annuities @ hazards), float(annuities.sum())


def _standard_legs(rate: float, contract: _Contract, hazards: Array, knots: Array) -> tuple[float, float]:
    """The same for a premium paid in arrears, ACT/360, with what has accrued paid at default."""
    edges = contract.edges
    grid = np.unique(np.concatenate([np.arange(0, edges[-1], 7 / DAYS_IN_YEAR), knots[knots < edges[-1]], edges[1:]]))
    middles = (grid[1:] + grid[:-1]) / 2
    on_grid = hazards[np.searchsorted(knots, middles)]
    surviving, annuities = _intervals(rate, on_grid, np.diff(grid))
    defaults = annuities * on_grid
    premiums = np.diff(edges) @ np.append(1, surviving)[np.searchsorted(grid, edges[1:])]
    accrued = defaults @ (middles - edges[np.searchsorted(edges, middles) - 1])
    return float(defaults.sum()), float(DAYS_IN_YEAR / 360 * (premiums + accrued - contract.rebate))
