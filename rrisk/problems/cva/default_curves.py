"""The law of a default time, from whichever form a desk holds it in."""

import datetime
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rrisk.core.checks import Array, choice, number, numbers
from rrisk.core.errors import InputError
from rrisk.problems.cva import cds
from rrisk.problems.cva.schedule import Dates, as_list, calendar_date, years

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
            for each exposure date, and a single hazard or spread is flat.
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

    def __post_init__(self) -> None:
        given = [name for name in FORMS if getattr(self, name) is not None]
        if len(given) != 1:
            found = f"is given as {' and '.join(given)}" if given else "is missing"
            raise InputError(f"The default risk {found}. Give exactly one of: {', '.join(FORMS)}.")
        if self.form == "default_times" and self.tenors is not None:
            raise InputError("Simulated default times take no tenors. Leave the tenors out.")
        object.__setattr__(self, self.form, _checked(self.form, getattr(self, self.form)))
        object.__setattr__(self, "rate", number("rate", self.rate, at_least=-0.5, at_most=1))
        if self.convention is not None:
            choice("The CDS convention", self.convention, cds.CONVENTIONS)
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
            return tenors, cds.bootstrap(spreads, tenors, recovery, self.rate)
        rolls = self.tenors is not None and not any(map(calendar_date, as_list(self.tenors)))
        contracts = cds.schedules(tenors, today, rolls)
        knots = np.array([contract.knot for contract in contracts])
        if (np.diff(knots) <= 0).any():
            raise InputError(
                "Standard contracts of these tenors would end out of order. Give whole quarters, or dates."
            )
        return knots, cds.bootstrap(spreads, knots, recovery, self.rate, contracts)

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


def _checked(form: str, given: ArrayLike) -> Array:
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
