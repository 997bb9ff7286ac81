"""The law of a default time, from whichever form a desk holds it in."""

import datetime
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel

from rrisk.core.checks import Array, number, numbers
from rrisk.core.errors import InputError
from rrisk.problems.cva.schedule import years

FORMS = ("hazard", "default_probabilities", "cumulative_probabilities", "survival", "spreads", "default_times")
_ROUNDING = 1e-12
_CERTAIN = 700.0  # a cumulative hazard that leaves no survivor


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DefaultCurve:
    """When a party defaults. Give exactly one of the first six fields, as decimals: 0.01 is 1%, or 100 bp.

    `hazard` is a rate a year, `default_probabilities` are those of default in each interval, and
    `cumulative_probabilities` and `survival` hold at each interval's end. `spreads` are par CDS spreads, discounted
    at the flat `rate`. `default_times` are simulated times in years, with inf for no default.

    `tenors` are the intervals' ends, as years, tenors such as "5Y" or calendar dates. Without them, a list has one
    value for each exposure date, and a single hazard or spread is flat. The hazard is constant within an interval,
    and the last one carries on.
    """

    hazard: Any = None
    default_probabilities: Any = None
    cumulative_probabilities: Any = None
    survival: Any = None
    spreads: Any = None
    default_times: Any = None
    tenors: Any = None
    rate: float = 0.0
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        given = [name for name in FORMS if getattr(self, name) is not None]
        if len(given) != 1:
            found = f"is given as {' and '.join(given)}" if given else "is missing"
            raise InputError(f"The default risk {found}. Give exactly one of: {', '.join(FORMS)}.")
        if self.form == "default_times" and self.tenors is not None:
            raise InputError("Simulated default times take no tenors. Leave the tenors out.")
        object.__setattr__(self, self.form, _checked(self.form, getattr(self, self.form)))
        object.__setattr__(self, "rate", number("rate", self.rate, at_least=-0.5, at_most=1))

    def __repr__(self) -> str:
        values = getattr(self, self.form)
        return f"{self.form.replace('_', ' ')} " + (
            f"{values[0]:g}" if len(values) == 1 else f"({len(values):,} values)"
        )

    @property
    def form(self) -> str:
        return next(name for name in FORMS if getattr(self, name) is not None)

    def on(self, times: Array, recovery: float, today: datetime.date | None = None) -> tuple[Array, tuple[str, ...]]:
        """The probability of default in the interval that ends at each time, then that of none; and remarks."""
        values = getattr(self, self.form)
        if self.form == "default_times":
            return np.bincount(np.searchsorted(times, values), minlength=len(times) + 1) / len(values), self.notes
        knots = self._knots(len(values), times, today)
        cumulative = self._cumulative_hazard(values, knots, recovery)
        if knots[0] == 0:
            if cumulative[0] > 0 or len(knots) == 1:
                raise InputError(f"The {self.form} put default at tenor 0. Give each value the end of its interval.")
        else:
            knots, cumulative = np.append(0, knots), np.append(0, cumulative)
        last_hazard = (cumulative[-1] - cumulative[-2]) / (knots[-1] - knots[-2])
        reached = np.append(0, np.interp(times, knots, cumulative) + last_hazard * np.maximum(times - knots[-1], 0))
        alive = np.where(reached < _CERTAIN, np.exp(-reached), 0.0)
        notes = self.notes
        if times[-1] > knots[-1] + 0.05:
            notes += (f"The default curve ends at {knots[-1]:.4g} years; its last hazard, {last_hazard:.4g}, goes on.",)
        return np.append(alive[:-1] * -np.expm1(-np.maximum(np.diff(reached), 0)), alive[-1]) + 0.0, notes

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

    def _cumulative_hazard(self, values: Array, knots: Array, recovery: float) -> Array:
        if self.form in ("hazard", "spreads"):
            if knots[0] == 0:
                raise InputError(f"The first tenor is 0. Give each value of {self.form} the end of its interval.")
            hazards = values if self.form == "hazard" else _bootstrap(values, knots, recovery, self.rate)
            return np.cumsum(hazards * np.diff(knots, prepend=0))
        defaulted = np.cumsum(values) if self.form == "default_probabilities" else values
        with np.errstate(divide="ignore"):
            logs = np.log(values) if self.form == "survival" else np.log1p(-np.minimum(defaulted, 1))
        return np.minimum(-logs, _CERTAIN)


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


def _bootstrap(spreads: Array, knots: Array, recovery: float, rate: float) -> Array:
    """The piecewise hazard at which each CDS, with its premium paid continuously, is worth nothing."""
    hazards, widths = np.zeros(len(knots)), np.diff(knots, prepend=0)

    def worth(hazard: float, index: int) -> float:
        hazards[index] = hazard
        decay = ((hazards + rate) * widths)[: index + 1]
        annuities = np.exp(decay - np.cumsum(decay)) * widths[: index + 1] * exprel(-decay)
        return float(annuities @ ((1 - recovery) * hazards[: index + 1] - spreads[index]))

    for index, knot in enumerate(knots):
        if (inverted := worth(0.0, index) > 0) or worth(1e4, index) < 0:
            raise InputError(
                f"The spread of {spreads[index]:g} at {knot:g} years is too far {'below' if inverted else 'above'} the "
                "earlier ones for any hazard to match it. Check the quotes and the recovery."
            )
        hazards[index] = brentq(worth, 0.0, 1e4, args=(index,), xtol=1e-16, maxiter=500)
    return hazards
