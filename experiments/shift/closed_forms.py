"""The weak transport paper's sections 3.1, 4.1 and 4.3 against closed forms that use nothing of rrisk.

python -m experiments.shift.closed_forms
"""

import numpy as np
from scipy import integrate, stats

import rrisk
from experiments.measure import problem_of, show


def normal_mean(transform, mean=1.0, std=0.2, strike=1.0):
    """The mean of a C-transform, given as a function of x - strike."""
    law = stats.norm(mean - strike, std)
    return integrate.quad(lambda s: transform(s) * law.pdf(s), *law.interval(1 - 1e-14), limit=500, points=[0])[0]


def parametric(cost=5.0, noise_weight=0.5):
    """With a coin flip as noise, none, one or both of m + σ and m - σ end above the strike."""
    one_above = (1 + 1 / noise_weight) / (16 * cost)
    return normal_mean(lambda s: max(0.0, s / 2 + one_above, s + 1 / (4 * cost)))


def drift(steps=16, cost=0.5):
    """Lifting the path at time t gains t / (4 cost), so the value is the mean maximum of a walk with that drift.

    Spitzer's identity gives it as the sum over k of E max(S_k, 0) / k.
    """
    k = np.arange(1, steps + 1)
    mean, std = k / steps / (4 * cost), np.sqrt(k / steps)
    return float(((mean * stats.norm.cdf(mean / std) + std * stats.norm.pdf(mean / std)) / k).sum())


def moments(cost=1.0, most_variance=0.02):
    """At variance v a call is worth at most (s + sqrt(s² + v)) / 2, which is Scarf's bound."""

    def transform(s):
        variance = np.clip(1 / (16 * cost**2) - s**2, 0, most_variance)
        return (s + np.sqrt(s**2 + variance)) / 2 - cost * variance

    return normal_mean(transform)


CLOSED_FORMS = {"parametric": parametric, "drift": drift, "moments": moments}


def main():
    rows = []
    for name, closed_form in CLOSED_FORMS.items():
        for solver in ("exact", "neural"):
            point = rrisk.solve(problem_of(f"experiment=shift/{name}"), solver, progress=False).points[0]
            rows.append(
                {
                    "experiment": name,
                    "solver": solver,
                    "closed form": closed_form(),
                    "value": point.value,
                    "MC error": point.stderr,
                    "errors apart": round((point.value - closed_form()) / point.stderr, 1),
                }
            )
    show("Against closed forms", rows)


if __name__ == "__main__":
    main()
