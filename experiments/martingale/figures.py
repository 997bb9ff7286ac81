"""Regenerate the martingale figures of both papers, under outputs/martingale_figures/.

python -m experiments.martingale.figures [--solver neural] [--assets 1 2 5 10 20]
"""

import argparse

import rrisk
from experiments.measure import output_folder, problem_of
from rrisk.report.figures import new_figure, png

DAYS = f"problem.h={[days / 360 for days in (0, 1, 3, 7, 14, 21, 30)]}".replace(" ", "")
# For each run: the experiment, its overrides, and the file for each of its plots.
RUNS = [
    ("bull_spread_bands", [], {"transform": "weak_transport_3a", "bands": "weak_transport_3b"}),
    ("max_call_correlated", [], {"transform": "weak_transport_4"}),
    ("bull_spread_coin_flip", [DAYS], {"bands": "parametric_7"}),
]
ASSETS = (1, 2, 5, 10, 20)
# On normal assets the min put mirrors the max call, so its line is dashed to let that one show.
OPTIONS = {"max_call": "o-", "basket_call": "o-", "min_put": "x--", "geometric_put": "o-"}


def solved(experiment, overrides, solver):
    return rrisk.solve(problem_of(f"experiment=martingale/{experiment}", *overrides), solver, progress=False)


def against_assets(sizes, solver):
    figure, (price, time) = new_figure(1, 2, (10, 4))
    for name, style in OPTIONS.items():
        points = solved(name, [f"problem.assets=[{','.join(map(str, sizes))}]"], solver).points
        (line,) = price.plot(sizes, [point.value for point in points], style, label=name.replace("_", " "))
        price.plot(sizes, [point.reference for point in points], ":", color=line.get_color())
        time.plot(sizes, [point.extra["seconds"] for point in points], style)
    price.set(xlabel="assets", xticks=sizes, ylabel="attained worst price (dotted: reference)")
    time.set(xlabel="assets", xticks=sizes, ylabel="seconds", ylim=(0, None))
    price.legend(frameon=False)
    return figure


def regenerate(folder, solver="neural", assets=ASSETS):
    def save(figure, name):
        (folder / f"{name}.png").write_bytes(png(figure))
        print(folder / f"{name}.png", flush=True)

    for experiment, overrides, files in RUNS:
        result = solved(experiment, overrides, solver)
        for plot, name in files.items():
            save(result.plot(plot), name)
    save(against_assets(assets, solver), "weak_transport_5")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solver", default="neural", choices=["neural", "auto", "paper"])
    parser.add_argument("--assets", type=int, nargs="+", default=ASSETS)
    arguments = parser.parse_args()
    regenerate(output_folder("martingale_figures"), arguments.solver, arguments.assets)


if __name__ == "__main__":
    main()
