"""How often two standard errors cover the truth, for all that the marginals-only solver draws.

python -m experiments.aggregation.marginals_only_coverage [SEEDS]
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import rrisk
from experiments.measure import show
from rrisk.distributions.marginals import as_marginal
from rrisk.functions.tails import tail_mean
from rrisk.problems.marginals_only.exact import independent

# Laws whose independent sum has a known law.
SUMS = {
    "3 normal": ([stats.norm()] * 3, stats.norm(0, 3**0.5)),
    "4 gamma": ([stats.gamma(0.3)] * 4, stats.gamma(1.2)),
    "3 Cauchy": ([stats.cauchy()] * 3, stats.cauchy(0, 3)),
    "2 inverse Gaussian": ([stats.invgauss(4)] * 2, stats.invgauss(2, scale=4)),
}


def row(figure, found, truth):
    values, errors = np.transpose(found)
    return {
        "figure": figure,
        "truth": truth,
        "mean error": errors.mean(),
        "covered": np.mean(abs(values - truth) <= 2 * errors),
    }


def independent_rows(seeds):
    for name, (laws, total) in SUMS.items():
        shared = [as_marginal(laws[0])] * len(laws)
        truths = {"var": total.ppf(0.99)}
        if np.isfinite(total.mean()):
            truths["es"] = total.expect(lb=truths["var"], conditional=True)
        for measure, truth in truths.items():
            found = [list(independent(shared, measure, 0.99, seed).values()) for seed in range(seeds)]
            yield row(f"independent {measure} of {name}", found, truth)


def drawn_row(seeds):
    table = pd.DataFrame({"Rate": 0.3 * 0.8 ** np.arange(25), "Loss": np.round(10 * 1.25 ** np.arange(25))})
    intensity = np.bincount(table["Loss"].astype(int), table["Rate"], 2**16)
    masses = np.fft.irfft(np.exp(np.fft.rfft(intensity) - intensity.sum())).clip(0)
    found = []
    for seed in range(seeds):
        years = rrisk.read_sample(table, rates="Rate", seed=seed)
        point = rrisk.solve(rrisk.MarginalsOnly(years, measure="es", level=0.99)).points[0]
        found.append((point.value, point.stderr))
    return row("worst es of drawn years", found, tail_mean(np.arange(2.0**16), masses, 0.01))


def main(seeds=100):
    show(f"Coverage at level 0.99 over {seeds} seeds", [*independent_rows(seeds), drawn_row(seeds)])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
