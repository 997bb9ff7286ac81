"""How often a `sampled` figure of a shift or a martingale lies within two and three standard errors of the truth.

python -m experiments.shift.coverage [--seeds 25]

Each truth is an integral on the line, by quadrature. With 16 batches an honest error covers 93.6% and 99.1%.
"""

import argparse

import numpy as np
from scipy import stats
from scipy.integrate import quad

from experiments.measure import show, target
from rrisk import Martingale, Shift, solve
from rrisk.distributions.markets import Lognormal, Normal
from rrisk.functions.payoffs import BasketCall, Call, Digital, MaxCall

PRICE = stats.lognorm(0.2, scale=100 * np.exp(-0.02))


def digital_truth(law, strike, weight, family):
    """At a distance d below the strike, a shift gains (1 - w d²)⁺ and a martingale (1 - √w d)⁺²."""
    reach = weight**-0.5
    gain = (lambda d: 1 - (d / reach) ** 2) if family is Shift else (lambda d: (1 - d / reach) ** 2)
    return law.sf(strike) + quad(lambda d: gain(d) * law.pdf(strike - d), 0, reach, epsabs=0)[0]


def call_truth(survival, strike):
    return quad(survival, strike, strike + 1e3, epsabs=0, points=[strike + 1, strike + 10])[0]


def cases(samples=None):
    """Each problem with its truth. At the cost w |y|², a shift lowers a call's strike by |slope|² / 4w."""
    terms = {"order": 2, "h": 1, "samples": samples}
    found = {}
    for family in (Martingale, Shift):
        for strike in (100, 200, 300):
            found[f"{family.family}, digital at {strike}"] = (
                family(Digital(strike), Lognormal(100), weight=0.01, **terms),
                digital_truth(PRICE, strike, 0.01, family),
            )
    found["shift, call at 220"] = Shift(Call(220), Lognormal(100), weight=0.1, **terms), call_truth(PRICE.sf, 217.5)
    for dimension in (3, 30):
        basket = BasketCall(4.5, np.full(dimension, dimension**-0.5))
        problem = Shift(basket, Normal(dimension=dimension), **terms)
        found[f"shift, basket of {dimension} at 4.5 σ"] = problem, call_truth(stats.norm.sf, 4.25)
    found["shift, best of 10 at 5 σ"] = (
        Shift(MaxCall(5), Normal(dimension=10), **terms),
        call_truth(lambda x: -np.expm1(10 * stats.norm.logcdf(x)), 4.75),
    )
    return found


def errors(problem, truth, seeds):
    """For each seed: the error in standard errors, the standard error as a share of the truth, and any warning."""
    results = [solve(problem, "exact", seed=seed) for seed in range(seeds)]
    values, stderrs = np.transpose([(result.points[0].value, result.points[0].stderr) for result in results])
    return (values - truth) / stderrs, stderrs / truth, np.array([bool(result.warnings) for result in results])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=25)
    seeds = parser.parse_args().seeds
    rows, scores = [], []
    for name, (problem, truth) in cases().items():
        score, share, warned = errors(problem, truth, seeds)
        scores.append(np.abs(score))
        rows.append(
            {
                "case": name,
                "truth": float(f"{truth:.4g}"),
                "error / truth": float(f"{np.median(share):.2g}"),
                "within 2": f"{(scores[-1] <= 2).mean():.0%}",
                "within 3": f"{(scores[-1] <= 3).mean():.0%}",
                "largest": round(scores[-1].max(), 1),
                "warned": int(warned.sum()),
            }
        )
    show(f"Coverage over {seeds} seeds", rows)
    covered = {errors: (np.array(scores) <= errors).mean() for errors in (2, 3)}
    goals = {2: 0.9, 3: 0.975}
    show(
        "Targets",
        [target(f"within {n}", f">= {goals[n]:.1%}", f"{covered[n]:.1%}", covered[n] >= goals[n]) for n in goals],
    )


if __name__ == "__main__":
    main()
