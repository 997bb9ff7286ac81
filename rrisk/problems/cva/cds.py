"""From par CDS spreads to a piecewise constant hazard, under either convention for the premium."""

import datetime
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.problems.cva.schedule import DAYS_IN_YEAR

CONVENTIONS = ("continuous", "standard")
_ACT_360 = DAYS_IN_YEAR / 360
_DAY = 1 / DAYS_IN_YEAR
_LARGEST_HAZARD = 1e4


class Schedule(NamedTuple):
    """A standard contract, in years from today. `edges` bound its premium periods, and the first may be in the past."""

    edges: Array
    rebate: float  # the part of the first period for which the buyer is paid back
    knot: float  # up to which it fixes the hazard


def schedules(tenors: Array, today: datetime.date | None, rolls: bool) -> list[Schedule]:
    """A contract for each tenor. Without `today`, its quarters are counted back from the tenor itself.

    With it, premiums fall due on the 20th of March, June, September and December, or the Monday after. If the contracts
    `roll`, a whole number of quarters is counted from the June or December that follows the last 20 March or September.
    """
    if today is None:
        return [Schedule(np.append(0, np.arange(tenor, 1e-9, -0.25)[::-1]), 0.0, tenor) for tenor in tenors]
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
        edges = np.append(starts[starts < max(maturity - 1, 1e-9)], maturity) * _DAY
        last_payment = np.busday_offset(day + round(maturity), 0, roll="forward")
        found.append(Schedule(edges, -edges[0], ((last_payment - day).astype(float) + 1) * _DAY))
    return found


def bootstrap(
    spreads: Array, knots: Array, recovery: float, rate: float, contracts: Sequence[Schedule] | None = None
) -> Array:
    """The hazard up to each knot at which every CDS is worth nothing. With no `contracts`, premiums are continuous."""
    hazards = np.zeros(len(knots))

    def worth(hazard: float, index: int, legs: Callable[[Array, Array], tuple[float, float]]) -> float:
        hazards[index] = hazard
        protection, annuity = legs(hazards[: index + 1], knots[: index + 1])
        return (1 - recovery) * protection - spreads[index] * annuity

    for index, knot in enumerate(knots):
        legs = partial(_continuous_legs, rate) if contracts is None else partial(_standard_legs, rate, contracts[index])
        too_low = worth(0.0, index, legs) > 0
        if too_low or worth(_LARGEST_HAZARD, index, legs) < 0:
            raise InputError(
                f"The spread of {spreads[index]:g} at {knot:g} years is too far {'below' if too_low else 'above'} the "
                "earlier ones for any hazard to match it. Check the quotes and the recovery."
            )
        hazards[index] = _least_hazard(partial(worth, index=index, legs=legs))
    return hazards


def _least_hazard(worth: Callable[[float], float]) -> float:
    """Where the protection starts to be worth its premium. Bisection takes less time than importing SciPy's solvers."""
    low = 0.0
    high = _LARGEST_HAZARD
    while high - low > 1e-16 + 1e-15 * high:
        middle = (low + high) / 2
        if worth(middle) < 0:
            low = middle
        else:
            high = middle
    return low


def _intervals(rate: float, hazards: Array, widths: Array) -> tuple[Array, Array]:
    """For each interval, the discounted survival at its end, and its integral over the interval."""
    decay = (hazards + rate) * widths
    reached = np.cumsum(decay)
    return np.exp(-reached), np.exp(decay - reached) * widths * exprel(-decay)


def _continuous_legs(rate: float, hazards: Array, knots: Array) -> tuple[float, float]:
    """The values of 1 paid at default, and of a premium of 1 a year."""
    _, annuities = _intervals(rate, hazards, np.diff(knots, prepend=0))
    return float(annuities @ hazards), float(annuities.sum())


def _standard_legs(rate: float, contract: Schedule, hazards: Array, knots: Array) -> tuple[float, float]:
    """The same for a premium paid in arrears, ACT/360, with what has accrued paid at default."""
    edges = contract.edges
    grid = np.unique(np.concatenate([np.arange(0, edges[-1], 7 * _DAY), knots[knots < edges[-1]], edges[1:]]))
    middles = (grid[1:] + grid[:-1]) / 2
    on_grid = hazards[np.searchsorted(knots, middles)]
    surviving, annuities = _intervals(rate, on_grid, np.diff(grid))
    defaults = annuities * on_grid
    premiums = np.diff(edges) @ np.append(1, surviving)[np.searchsorted(grid, edges[1:])]
    accrued = defaults @ (middles - edges[np.searchsorted(edges, middles) - 1])
    return float(defaults.sum()), float(_ACT_360 * (premiums + accrued - contract.rebate))
