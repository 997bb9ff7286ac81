"""Regenerate Figures 1 to 5 of Glasserman and Yang, at the paper's 1,000 paths. They go to outputs/cva_figures."""

import numpy as np

import rrisk
from experiments.measure import output_folder, problem_of
from rrisk.report.figures import new_figure

THETAS = np.concatenate([-np.geomspace(1e-2, 1e-5, 19), [0], np.geomspace(1e-5, 1e-2, 19)])
SHARE = "% of the independent CVA"


def forward(*overrides):
    thetas = f"problem.theta=[{','.join(map(str, THETAS))},inf]"
    return rrisk.solve(problem_of("experiment=cva/fx_forward", "problem.paths=1000", thetas, *overrides))


def shares(result):
    return np.array([100 * point.extra["share_of_independent"] for point in result.points])


def draw_stress(axes, values, unit, label=None):
    axes.plot(THETAS, values[:-1], label=label)
    axes.set_xscale("asinh", linear_width=1e-4)
    axes.set(xlabel="theta", ylabel=unit)


def mean_exposure(result):
    figure, axes = new_figure()
    rows = result.tables["by_date"].query(f"point == {np.argmin(abs(THETAS))} and party == 'counterparty'")
    axes.plot(rows["time"], rows["contribution"] / rows["probability"], "o-")
    axes.set(xlabel="years", ylabel="mean discounted loss at default")
    return figure


def stress_test(result):
    figure, axes = new_figure()
    draw_stress(axes, shares(result), SHARE, "tempered bound")
    axes.axhline(shares(result)[-1], linestyle="--", color="grey", label="worst case")
    axes.legend(frameon=False)
    return figure


def copula_test(result):
    figure, axes = new_figure()
    curve = result.tables["stress_curve"]
    axes.plot(curve["stress"], 100 * curve["gaussian_copula"] / result.details["independent_cva"], "o-")
    axes.set(xlabel="correlation of the Gaussian copula", ylabel=SHARE)
    return figure


def other_parameters():
    """In money too: a higher hazard raises the CVA, but lowers its ratio to the independent one."""
    figure, panels = new_figure(2, 2, (11, 7.5))
    varied = {"simulator.volatility": (25, 50, 75), "hazard": (0.02, 0.04, 0.08)}
    for (relative, absolute), (key, values) in zip(panels.T, varied.items(), strict=True):
        for value in values:
            result = forward(f"problem.{key}={value}", "problem.stress_curve=false")
            draw_stress(relative, shares(result), SHARE, f"{key.rpartition('.')[2]} {value}")
            draw_stress(absolute, [point.value for point in result.points], "CVA")
        relative.legend(frameon=False)
    return figure


if __name__ == "__main__":
    folder, base = output_folder("cva_figures"), forward()
    joint_mass = rrisk.solve(problem_of("experiment=cva/gaussian_squared", "problem.stress_curve=false")).plot()
    figures = (joint_mass, mean_exposure(base), stress_test(base), copula_test(base), other_parameters())
    for number, figure in enumerate(figures, 1):
        figure.savefig(folder / f"figure_{number}.png", dpi=130)
    copula = 100 * base.tables["stress_curve"]["gaussian_copula"].max() / base.details["independent_cva"]
    print(f"Worst case {shares(base)[-1]:.0f}% of the independent CVA, Gaussian copula at most {copula:.0f}%: {folder}")
