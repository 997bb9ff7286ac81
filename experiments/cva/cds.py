"""The two CDS conventions against QuantLib's bootstrap, over valuation dates, curves and rates. Needs QuantLib."""

import datetime
from itertools import product

import numpy as np
import QuantLib as ql

from experiments.measure import show, target
from rrisk.problems.cva import DefaultCurve

MONTHS = [6, 12, 24, 36, 60, 84, 120]
TIMES = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10])
CURVES = {
    "flat": np.full(7, 0.01),
    "rising": np.array([20, 30, 50, 75, 120, 150, 170]) / 1e4,
    "distressed": np.array([1500, 1400, 1200, 1050, 900, 850, 800]) / 1e4,
}


def quantlib_probabilities(spreads, today, rate, recovery=0.4):
    """Of default by each of the TIMES, from standard contracts under the ISDA model."""
    day = ql.Date(today.day, today.month, today.year)
    ql.Settings.instance().evaluationDate = day
    discounts = ql.YieldTermStructureHandle(ql.FlatForward(day, rate, ql.Actual365Fixed()))
    premiums = (ql.WeekendsOnly(), ql.Quarterly, ql.Following, ql.DateGeneration.CDS2015, ql.Actual360())
    rest = (recovery, discounts, True, True, ql.Date(), ql.Actual360(True), True, ql.CreditDefaultSwap.ISDA)
    helpers = [
        ql.SpreadCdsHelper(float(spread), ql.Period(months, ql.Months), 0, *premiums, *rest)
        for spread, months in zip(spreads, MONTHS, strict=True)
    ]
    curve = ql.PiecewiseFlatHazardRate(day, helpers, ql.Actual365Fixed())
    return np.array([curve.defaultProbability(float(time), True) for time in TIMES])


def errors(spreads, today, rate, convention):
    curve = DefaultCurve(spreads=spreads, tenors=[f"{months}M" for months in MONTHS], rate=rate, convention=convention)
    return np.abs(curve.on(TIMES, 0.4, today)[0].cumsum()[:-1] / quantlib_probabilities(spreads, today, rate) - 1)


if __name__ == "__main__":
    year = [datetime.date(2026, 1, 1) + datetime.timedelta(days) for days in range(365)]
    days = [day for day in year if day.weekday() < 5]
    rows = []
    for (name, spreads), convention in product(CURVES.items(), ("standard", "continuous")):
        worst = np.max([errors(spreads, day, rate, convention) for day in days for rate in (0.0, 0.05)], axis=0)
        rows.append(
            {"curve": name, "convention": convention}
            | {f"{t:g}Y": round(e, 5) for t, e in zip(TIMES, worst, strict=True)}
        )
    show("Largest relative error of the probability of default, over each weekday of 2026 and rates of 0 and 5%", rows)
    largest = max(row[f"{time:g}Y"] for row in rows if row["convention"] == "standard" for time in TIMES)
    show("Targets", [target("standard convention against QuantLib", "0.005", largest, largest <= 0.005)])
