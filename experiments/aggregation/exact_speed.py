"""The closed form against the LP, and its time and memory on large samples."""

import numpy as np

import rrisk
from experiments.aggregation.whole_lp import worst_by_lp
from experiments.measure import in_fresh_process, problem_of, show, target, timed
from rrisk.problems.aggregation.discrete import DiscreteProblem


def bank_sample(size):
    return problem_of("experiment=aggregation/bank").reference.sample(size, seed=0).values


def against_lp():
    errors = []
    for rng in map(np.random.default_rng, range(40)):
        size, risks = rng.integers(3, 25), rng.integers(2, 5)
        x = rng.lognormal(size=(size, risks)).round(rng.choice([0, 6]))
        weights = rng.dirichlet(np.ones(size)) if rng.random() < 0.5 else None
        problem = rrisk.Aggregation(rrisk.Sample(x, weights), level=rng.uniform(0.5, 0.99), radius=rng.exponential(0.1))
        errors.append(
            abs(rrisk.solve(problem).points[0].value - worst_by_lp(DiscreteProblem.of(problem, 0), problem.radius[0]))
        )
    yield target("largest difference from the LP, 40 cases", "1e-8", f"{max(errors):.1e}", max(errors) <= 1e-8)
    problem = rrisk.Aggregation(bank_sample(100) / 1000, radius=0.1)
    fast, slow = (
        timed(lambda: rrisk.solve(problem), 20)[1],
        timed(lambda: worst_by_lp(DiscreteProblem.of(problem, 0), 0.1))[1],
    )
    measured = f"{slow / fast:,.0f} ({1e3 * fast:.1f} ms, {slow:.1f} s)"
    yield target("speed-up over the LP, 100 scenarios", "1,000", measured, slow >= 1000 * fast)


def curve(size):
    """From the array to the result, against sorting columns that lie contiguous in memory."""
    x = bank_sample(size)
    solving = timed(lambda: rrisk.solve(rrisk.Aggregation(x, radius=np.linspace(0.02, 0.6, 10))), 3)[1]
    return solving, timed(lambda: np.sort(x, axis=0), 3)[1]


def learned(size):
    problem = rrisk.Aggregation(bank_sample(size), radius=0.1)
    result = rrisk.solve(problem, "neural", progress=False)
    return result.seconds, result.points[0].width


if __name__ == "__main__":
    rows = list(against_lp())
    for size in (250_000, 2_500_000):
        (solving, sorting), memory = in_fresh_process(curve, size)
        measured = f"{solving / sorting:.1f} sorts ({solving:.2f} s), {memory:.2f} GB"
        rows.append(
            target(f"ten radii, {size:,} scenarios", "15 sorts, 2 GB", measured, solving <= 15 * sorting and memory < 2)
        )
    show("The exact solver", rows)
    for size in (100_000, 1_000_000):
        (seconds, width), memory = in_fresh_process(learned, size)
        print(f"solver=neural, {size:,} scenarios: {seconds:.0f} s, {memory:.2f} GB, width {width:.3%}")
