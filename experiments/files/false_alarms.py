"""How often an ordinary table of scenarios is refused or warned of, and how often short series of prices are caught.

python -m experiments.files.false_alarms
"""

import numpy as np
import pandas as pd

from experiments.measure import show
from rrisk import InputError, Sample

SIZES = (12, 20, 40, 100, 1000, 5000)
SEEDS = 20
LINES = ["Motor", "Property", "Liability", "Marine"]


def lines(values, names=LINES):
    return pd.DataFrame(values, columns=names)


def lognormal(rng, size):
    return lines(rng.lognormal(8, 1, (size, 4)).round(2))


def factors(rng, size):
    return 0.8 * rng.normal(size=(size, 1)) + 0.6 * rng.normal(size=(size, 4))


def claims(rng, size):
    days = pd.Timestamp("2015-01-01") + pd.to_timedelta(np.sort(rng.integers(0, 3650, size)), "D")
    regions = rng.choice(["North", "South", "East"], size)
    labels = pd.DataFrame({"Claim no": rng.choice(10**6, size, replace=False), "Date": days, "Region": regions})
    return labels.join(lines(rng.lognormal(8, 1, (size, 3)).round(), ["Building", "Contents", "Profits"]))


def with_total(rng, size):
    frame = lognormal(rng, size)
    return frame.assign(Total=frame.sum(axis=1))


def sorted_by_total(rng, size):
    values = 100 + 10 * factors(rng, size)
    return lines(values[np.argsort(values.sum(axis=1))])


def quarters(rng, size):
    size = min(size, 200)
    return lognormal(rng, size).assign(Year=1970 + np.arange(size) // 4, Quarter=1 + np.arange(size) % 4)


ORDINARY = {
    "lognormal lines": lognormal,
    "numbered scenarios": lambda rng, size: lognormal(rng, size).assign(Scenario=np.arange(size) + 1),
    "one row a year": lambda rng, size: lognormal(rng, size).assign(Year=np.arange(size) + 1),
    "quarters": quarters,
    "with a total": with_total,
    "heavy tails": lambda rng, size: lines(rng.pareto(1.2, (size, 4))),
    "mostly zero": lambda rng, size: lines(rng.lognormal(8, 2, (size, 4)) * (rng.random((size, 4)) < 0.2)),
    "market risks": lambda rng, size: lines(1e6 * factors(rng, size), ["Rate", "Equity", "FX", "Spread"]),
    "daily losses": lambda rng, size: lines(factors(rng, size)).set_index(pd.bdate_range("2001", periods=size)),
    "small spread": lambda rng, size: lines(1000 + 20 * factors(rng, size), ["Premium", "Reserve", "Cat", "Lapse"]),
    "sorted by the total": sorted_by_total,
    "sorted columns": lambda rng, size: lines(np.sort(rng.gamma(30, size=(size, 4)), axis=0)),
    "default indicators": lambda rng, size: lines(1 * (factors(rng, size) > 1)),
    "counts": lambda rng, size: lines(rng.poisson([0.1, 0.5, 2, 5], (size, 4))),
    "loss ratios": lambda rng, size: lines(rng.beta(20, 10, (size, 4))),
    "dated claims": claims,
    "claims by accident year": lambda rng, n: lognormal(rng, n).assign(AccidentYear=rng.integers(2015, 2025, n)),
}


def alarm(frame):
    """The refusal or the first warning, or None."""
    try:
        return next(iter(Sample(frame).warnings), None)
    except InputError as error:
        return str(error)


def prices(rng, size):
    return lines(100 * np.exp(0.015 * factors(rng, size).cumsum(axis=0)))


def main():
    found = []
    for kind, make in {**ORDINARY, "prices (should be warned of)": prices}.items():
        row = {"table": kind}
        for size in SIZES:
            alarms = [alarm(make(np.random.default_rng([size, seed]), size)) for seed in range(SEEDS)]
            row[f"{size:,} rows"] = sum(message is not None for message in alarms)
        found.append(row)
    show(f"Refusals and warnings in {SEEDS} tables of each kind and size", found)
    total = sum(row[f"{size:,} rows"] for row in found[:-1] for size in SIZES)
    print(f"False alarms: {total} of {len(ORDINARY) * len(SIZES) * SEEDS:,}")


if __name__ == "__main__":
    main()
