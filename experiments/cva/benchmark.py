"""The CVA solvers beside POT, in CPU seconds. Name the parts to run: linear, scaling, tempered, streamed, limits."""

import sys
from functools import partial

import numpy as np
import ot

import rrisk
from experiments.measure import cpu_timed, in_fresh_process, show, target
from rrisk.distributions.cva_examples import FXForward
from rrisk.problems.cva import Expectation

PATHS = 100_000


def simulated(paths, dates=20, name="exposure"):
    """In batches, so that the simulator's own memory stays out of the peak."""
    forward, rng, values = FXForward(steps=dates), np.random.default_rng(0), np.empty((paths, dates))
    for part in np.array_split(values, max(paths // 5000, 1)):
        part[:] = forward(rng, len(part))[name]
    return values


def solved(values, solver="exact", settings=None, **asked):
    """From the array to the result, with the checks, the certificate and the tables."""
    problem = rrisk.CVA(values, dates=FXForward(steps=values.shape[1]).dates, hazard=0.04, stress_curve=False, **asked)
    result = rrisk.solve(problem, solver, progress=False, **settings or {})
    return result.points[0] if len(result.points) == 1 else result.points


def for_pot(values):
    """Both marginals and the losses."""
    curve = -np.diff(np.exp(-0.04 * np.linspace(0, 10, values.shape[1] + 1)), append=0)
    return np.full(len(values), 1 / len(values)), curve, np.pad(0.6 * np.maximum(values, 0), ((0, 0), (0, 1)))


def linear():
    rows, targets = [], []
    for dates, goal in ((20, 10), (80, 5)):
        values = simulated(PATHS, dates)
        weights, curve, losses = for_pot(values)
        point, seconds = cpu_timed(lambda values=values: solved(values, theta=np.inf), 3)
        plan, pot_seconds = cpu_timed(lambda a=(weights, curve, -losses): ot.emd(*a, numItermax=10**9))
        difference, ratio = abs(point.value / np.vdot(plan, losses) - 1), pot_seconds / seconds
        rows.append({"dates": dates, "rrisk": seconds, "ot.emd": pot_seconds, "proven gap": point.width})
        targets.append(target(f"agrees with ot.emd, {dates} dates", "1e-9", difference, difference <= 1e-9))
        targets.append(target(f"faster than ot.emd, {dates} dates", f"{goal} times", ratio, ratio >= goal))
    values = simulated(PATHS)
    shapes = {
        "90% zeros": values - np.quantile(values, 0.9),
        "99% zeros": values - np.quantile(values, 0.99),
        "rounded to 10,000": values.round(-4),
        "100 distinct paths": np.tile(values[:100], (PATHS // 100, 1)),
    }
    for name, shaped in shapes.items():
        # In turns, since the two times are close and the machine's speed drifts.
        pairs = [[cpu_timed(lambda x=x: solved(x, theta=np.inf))[1] for x in (shaped, values)] for _ in range(9)]
        ratio = np.median([first / second for first, second in pairs])
        targets.append(target(f"time with {name}", "1 x plain", ratio, ratio <= 1))
    show("Worst case at 100,000 paths, seconds", rows)
    return targets


def seconds_for(paths, theta):
    solved(simulated(100), theta=theta)
    values = simulated(paths)
    return cpu_timed(lambda: solved(values, theta=theta), 3)[1]


def scaling():
    runs = {
        (n, theta): in_fresh_process(seconds_for, n, theta) for theta in (np.inf, 0.01) for n in (PATHS, 10 * PATHS)
    }
    show("20 dates", [{"paths": n, "theta": t, "seconds": run[0], "peak GB": run[1]} for (n, t), run in runs.items()])
    (usual, _), (large, memory) = runs[PATHS, np.inf], runs[10 * PATHS, np.inf]
    return [
        target("a million paths against 100,000", "15 times", large / usual, large / usual <= 15),
        target("memory at a million paths", "2 GB", memory, memory < 2),
    ]


def tempered():
    values, rows = simulated(PATHS), []
    weights, curve, losses = for_pot(values)
    shifted = losses.max(1, keepdims=True) - losses  # Unshifted, POT's kernel overflows.
    for theta in (-1e-2, -1e-4, 1e-7, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 1e-2):
        ours = partial(solved, values, theta=theta)
        costs = shifted if theta > 0 else losses
        theirs = partial(ot.sinkhorn, weights, curve, costs, 1 / abs(theta), numItermax=10**5, stopThr=1e-9)
        times = []
        for _ in range(9 if theta < 1e-3 else 1):  # In turns, since the times are close and the machine's speed drifts.
            point, seconds = cpu_timed(ours)
            plan, pot_seconds = cpu_timed(theirs)
            times.append((seconds, pot_seconds, pot_seconds / seconds))
        rows.append(
            {"theta": theta, **dict(zip(("rrisk", "ot.sinkhorn", "faster by"), np.median(times, 0), strict=True))}
            | {"marginal error": point.extra["marginal_error"], "POT's": np.abs(plan.sum(0) - curve).max()}
            | {"CVA differs by": abs(point.value / np.vdot(plan, losses) - 1)}
        )
    show("Tempered bound at 100,000 paths, seconds", rows)
    sizes = np.array([1e-300, 1e-6, 0.01, 1, 1e4, 1e300])
    points = solved(values, theta=[*-sizes, *sizes])
    error = max(point.extra["marginal_error"] for point in points)
    ratio = rows[-1]["faster by"]
    least = min(row["faster by"] for row in rows)
    finite = sum(np.isfinite([p.lower, p.upper, p.extra["penalised_objective"]]).all() for p in points)
    return [
        target("faster than ot.sinkhorn at every theta", "1 times", least, least > 1),
        target("faster than ot.sinkhorn at 0.01", "10 times", ratio, ratio >= 10),
        target("marginal error, theta up to ±1e300", "1e-9", error, error <= 1e-9),
        target("finite answers", len(points), finite, finite == len(points)),
    ]


def streamed():
    values, thetas = simulated(PATHS), [-1e-4, 1e-4, 1e-3, 1e-2, np.inf]
    points, seconds = cpu_timed(lambda: solved(values, "neural", theta=thetas))
    rows = [
        {"theta": theta, "exact": exact.value, "as learned": abs(point.extra["learned_cva"] / exact.value - 1)}
        | {"polished": abs(point.value / exact.value - 1), "bracket": point.width}
        for theta, point, exact in zip(thetas, points, solved(values, theta=thetas), strict=True)
    ]
    show(f"Streamed solver's relative error, {seconds:.0f} s for all", rows)
    errors = {name: max(row[name] for row in rows) for name in ("polished", "as learned")}
    return [target(f"streamed solver, {name}", "0.005", error, error <= 0.005) for name, error in errors.items()]


def streamed_seconds(paths):
    problem = rrisk.CVA(FXForward(), paths=paths, hazard=0.04, theta=1e-3)
    return cpu_timed(lambda: rrisk.solve(problem, "neural", progress=False))[1]


def limits():
    """What constraints cost, and that the streamed solver's memory does not grow with the paths."""
    values, rates = simulated(PATHS), simulated(PATHS, name="exchange_rate")
    constraints = [Expectation(rates, stopped=True), Expectation(values**2), Expectation(rates > 1050)]
    rows = []
    for count in (1, 3):
        for theta in (1e-3, np.inf):
            point, seconds = cpu_timed(lambda c=constraints[:count], t=theta: solved(values, theta=t, constraints=c))
            rows.append({"constraints": count, "theta": theta, "seconds": seconds, "gap": point.width})
    show("Constraints at 100,000 paths", rows)
    runs = {paths: in_fresh_process(streamed_seconds, paths) for paths in (PATHS, 10 * PATHS)}
    show("Streamed from the simulator", [{"paths": n, "seconds": run[0], "peak GB": run[1]} for n, run in runs.items()])
    return []


if __name__ == "__main__":
    parts = {part.__name__: part for part in (linear, scaling, tempered, streamed, limits)}
    solved(simulated(100), theta=[1e-4, np.inf])  # Compiles, or loads the compiled code.
    if found := [row for name in sys.argv[1:] or parts for row in parts[name]()]:
        show("Targets", found)
