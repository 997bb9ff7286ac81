"""The figures and tables of Eckstein, Kupper and Pohl's sections 4 and 5, ours beside the paper's.

They go to outputs/aggregation_paper. Name parts as arguments to run only those: uniforms, normals, bank.
"""

import sys

import numpy as np

import rrisk
from experiments.aggregation.known import RADII, known
from experiments.measure import output_folder, problem_of, show, target
from rrisk.report.curves import draw_brackets
from rrisk.report.figures import new_figure

TABLE_1 = {1: 6.16, 2: 6.50, 3: 6.57, 4: 6.65, np.inf: 6.76}
TO_PASS = {1: 6.4, 2: 6.8, np.inf: 7.2}
TABLE_3 = {
    "best": 24_165.52,
    "independent": 26_980.64,
    "reference": 30_498.94,
    "radius 0.1": 32_490,
    "worst": 36_410.12,
}


def solved(example, *overrides, solver="neural"):
    return rrisk.solve(problem_of(f"experiment=aggregation/{example}", *overrides), solver, progress=False)


def uniforms(folder):
    """Figures 1 to 4: each curve, and the extreme law halfway to saturation."""
    figure, grid = new_figure(2, 3, (13, 8))
    for (curve, law), (example, radii) in zip(grid.T, RADII.items(), strict=True):
        result = solved(example, f"problem.radius={radii}")
        draw_brackets(curve, result.points, "radius")
        curve.plot(radii, [known(example, radius) for radius in radii], "k+", markersize=12, label="known")
        curve.set_title(example)
        curve.legend(frameon=False)
        draws = result.sample(4000, point=3)
        law.scatter(draws["U"], draws["V"], s=2)
        law.set(title=f"worst case at radius {radii[3]}", xlabel="U", ylabel="V")
    figure.savefig(folder / "uniforms.png")


def normals(folder):
    result = solved("three_normals", "problem.penalty.power=[1,2,3,4,inf]")
    rows = []
    for point, (power, published) in zip(result.points, TABLE_1.items(), strict=True):
        goal, extra = TO_PASS.get(power, published), point.extra
        measured = f"{point.lower:.3f} (dual ~{extra['dual_estimate']:.3f}, at most {point.upper:.3f})"
        rows.append({"paper": published} | target(f"attained, r = {power}", goal, measured, point.lower > goal))
    show("Table 1", rows)
    result.plot("scenarios").savefig(folder / "normals.png")


def bank(folder):
    """Figure 5 and Table 3. The paper has DNB's real samples and we have stand-ins, so the levels differ."""
    figure, grid = new_figure(1, 2, (12, 4.5), sharey=True)
    laws = problem_of("experiment=aggregation/bank").reference.marginals
    worst, best = rrisk.solve(rrisk.MarginalsOnly(laws, measure="es", side="both")).points
    found = {}
    for axes, copula in zip(grid, ("student_t", "independent"), strict=True):
        found[copula] = solved(
            "bank", f"copula={copula}", "problem.side=both", "problem.radius=[0,0.1,0.3,0.6,1]"
        ).points
        draw_brackets(axes, found[copula], "radius")
        axes.set_title(f"reference: {copula}")
        axes.legend(frameon=False)
        for limit in (worst, best):
            axes.axhline(limit.value, color="black", linewidth=0.6)
    figure.savefig(folder / "bank.png")
    points = found["student_t"]
    ours = [best.value, found["independent"][0].reference, points[0].reference, points[1].value, worst.value]
    show("Table 3", [{"ES": k, "ours": v, "paper": float(TABLE_3[k])} for k, v in zip(TABLE_3, ours, strict=True)])
    falling = [point for point in points if point.side == "best"]
    show("Best case", [{**p.at, "lower": p.lower, "upper": p.upper, "width": f"{p.width:.2%}"} for p in falling])
    off = abs(falling[-1].value / best.value - 1)
    met = off <= 0.005 and (np.diff([point.value for point in falling]) <= 0).all()
    show("Target", [target("the curve falls, to the marginals-only best ES", "0.5%", f"{off:.3%}", met)])


if __name__ == "__main__":
    for name in sys.argv[1:] or ("uniforms", "normals", "bank"):
        {"uniforms": uniforms, "normals": normals, "bank": bank}[name](output_folder("aggregation_paper"))
