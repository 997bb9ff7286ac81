"""Regenerate the figures of both papers that have no martingale constraint, under outputs/shift_figures/.

python -m experiments.shift.figures [--solver neural] [--all]

--all goes on to the martingale figures, which completes both papers.
"""

import argparse
import subprocess
import sys
from dataclasses import replace

import numpy as np

import rrisk
from experiments.measure import config_of, output_folder, problem_of, show
from rrisk.distributions.markets import Normal
from rrisk.report.figures import COLOURS, new_figure, png

# The parametric paper does not list its other levels; the means are those of the authors' code.
LEVELS = [0.01, 0.05, 0.2, 0.5]
MOVED_MEANS = [(0.75, -0.25), (1.5, 0.15), (1.5, -0.15), (-0.75, 0.5), (-0.75, -0.5)]


def solved(experiment, solver, **changes):
    name = f"experiment=shift/{experiment}"
    settings = config_of(name).paper if solver == "paper" else {}
    return rrisk.solve(replace(problem_of(name), **changes), solver, progress=False, **settings)


def loss_surface(payoff):
    x, y = np.meshgrid(*[np.linspace(-2, 2, 161)] * 2)
    figure, flat = new_figure(size=(6, 5))
    flat.remove()
    axes = figure.add_subplot(projection="3d", xlabel="x1", ylabel="x2", zlabel="loss")
    axes.plot_surface(x, y, payoff.values(np.stack([x, y], -1)), cmap="viridis")
    return figure


def training(panels):
    """For each title, a result and one of its points: the network as it trains, against the lines that are given."""
    columns = min(len(panels), 3 if len(panels) > 4 else 2)
    rows = -(-len(panels) // columns)
    figure, grid = new_figure(rows, columns, (4.8 * columns + 1, 3.4 * rows + 0.6), squeeze=False)
    for axes, (title, (result, index, lines)) in zip(grid.flat, panels.items(), strict=False):
        point, history = result.points[index], result.history
        curve = history[history["stage"] == history["stage"].unique()[index]]
        axes.plot(curve["step"], curve["attained"], label="network, on a small sample")
        lines = lines or {"along the gradient": point.reference + point.extra["gradient_margin"]}
        for (label, height), colour in zip(
            {**lines, "attained": point.value}.items(), ["#b8860b", COLOURS["worst"]], strict=True
        ):
            axes.axhline(height, color=colour, linestyle="--", label=label)
        axes.set(title=title, xlabel="step", ylabel="worst-case loss")
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    figure.legend(*grid.flat[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def transfer(trained, solver):
    panels, rows = {}, []
    for mean in MOVED_MEANS:
        full = solved("transfer", solver, reference=Normal(mean))
        reused = solved("transfer", solver, reference=Normal(mean), saved=trained, field="rescaled")
        panels[f"mean {mean}"] = (full, 0, {"saved network, rescaled": reused.points[0].value})
        rows.append(
            {
                "mean": str(mean),
                "margin, trained anew": full.points[0].extra["margin"],
                "network alone": full.points[0].extra["network_margin"],
                "margin, rescaled": reused.points[0].extra["margin"],
                "scale": reused.points[0].extra["scale"],
            }
        )
    show("Transfer to a new reference", rows)
    return training(panels)


def figures(solver):
    yield "parametric_1", loss_surface(problem_of("experiment=shift/one_city").payoff)
    atoms = solved("three_epicentres", solver, h=np.linspace(0, 0.3, 7).round(2))
    yield "parametric_2ab", atoms.plot("field")
    yield "parametric_2c", atoms.plot("bands")
    city = solved("one_city", solver, h=LEVELS)
    yield "parametric_3", training({f"h = {h}": (city, index, None) for index, h in enumerate(LEVELS)})
    yield "parametric_4", city.plot("field")
    trained = solved("transfer", solver)
    yield "parametric_5a", training({"h = 0.5": (trained, 0, None)})
    yield "parametric_5b", trained.plot("field")
    yield "parametric_6", transfer(trained, solver)
    cities = solved("two_cities", solver)
    yield "weak_transport_1", cities.plot("transform")
    yield "weak_transport_2", training({"two cities": (cities, 0, None)})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solver", default="neural", choices=["neural", "paper"])
    parser.add_argument("--all", action="store_true")
    arguments = parser.parse_args()
    folder = output_folder("shift_figures")
    for name, figure in figures(arguments.solver):
        (folder / f"{name}.png").write_bytes(png(figure))
        print(folder / f"{name}.png", flush=True)
    if arguments.all:
        command = [sys.executable, "-m", "experiments.martingale.figures", "--solver", arguments.solver]
        subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
