"""A call under the quadratic-variation penalty, against its closed form (weak transport paper, 4.5).

python -m experiments.martingale.quadratic_variation
"""

from scipy.stats import norm

import rrisk
from experiments.measure import problem_of, show


def closed_form(mean, std, strike, weight):
    """The best martingale runs until it is r = 1 / (4 weight) from the strike. It gains weight (r - |x - strike|)² from
    a start x that is closer, and nothing from any other."""

    def square_above(level):  # E((X - level)⁺)²
        z = (mean - level) / std
        return std**2 * ((1 + z**2) * norm.cdf(z) + z * norm.pdf(z))

    reach = 1 / (4 * weight)
    return weight * (square_above(strike - reach) - square_above(strike + reach))


def main():
    rows = []
    for weight in (0.25, 1.0, 4.0):
        problem = problem_of("experiment=martingale/quadratic_variation", f"problem.weight={weight}")
        truth = float(closed_form(problem.reference.mean[0], problem.reference.std[0], problem.payoff.strike, weight))
        row = {"weight": weight, "closed form": truth}
        for solver in ("exact", "neural"):
            point = rrisk.solve(problem, solver, progress=False).points[0]
            row |= {solver: point.value, f"{solver} error": f"{point.value - truth:.1e}"}
        rows.append(row | {"MC error": f"{point.stderr:.1e}"})
    show("The worst price of a call, less its weighted quadratic variation", rows)


if __name__ == "__main__":
    main()
