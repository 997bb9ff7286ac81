"""Tables 1 to 7 of Burzoni, Doldi and Monzio Compagnoni, "Risk Sharing with Deep Neural Networks", beside ours.

Runs the exact and neural solvers on the five pairs of agents and three laws. `--paper` also trains the published
recipe, which takes about a quarter of an hour for each case and activation.
"""

import argparse
from itertools import product

import pandas as pd

import rrisk
from experiments.measure import config_of, output_folder, problem_of, show, solved, target

LAWS = ("uniform", "truncated_normal", "beta")
ACTIVATIONS = ("linear", "relu", "tanh")

# Tables 3 to 5: the mean of loss (20) for each law, by activation.
PUBLISHED_LOSSES = {
    "distortion": [(0.220786, 0.210493, 0.210722), (0.371297, 0.355218, 0.355505), (0.341245, 0.338251, 0.338419)],
    "es_entropic": [(0.0962926, 0.0837376, 0.085397), (0.185575, 0.166919, 0.169095), (0.306628, 0.300616, 0.301437)],
    "distortion_entropic": [
        (0.2064738, 0.1786352, 0.1807351),
        (0.3662076, 0.32997002, 0.3324212),
        (0.3238797, 0.3132883, 0.3147001),
    ],
}
# Tables 6 and 7, which include 1 and 2: the infimum on the paper's sample, then the error in percent by activation.
PUBLISHED_ERRORS = {
    "entropic": [
        (0.03423, 2.466e-4, 9.067e-4, 1.135e-3),
        (0.09656, 1.800e-5, 5.143e-6, 5.955e-6),
        (0.2876, 8.979e-5, 7.943e-5, 1.001e-3),
    ],
    "es": [
        (0.2006, 2.846e-4, 1.379e-2, 2.742e-2),
        (0.3459, 2.961e-3, 1.910e-2, 1.530e-1),
        (0.3343, 6.031e-4, 1.455e-3, 1.017e-1),
    ],
}
PAIRS = (*PUBLISHED_ERRORS, *PUBLISHED_LOSSES)


def published(pair, law):
    """The paper's loss by activation."""
    if pair in PUBLISHED_LOSSES:
        return dict(zip(ACTIVATIONS, PUBLISHED_LOSSES[pair][LAWS.index(law)], strict=True))
    infimum, *errors = PUBLISHED_ERRORS[pair][LAWS.index(law)]
    return {name: infimum * (1 + error / 100) for name, error in zip(ACTIVATIONS, errors, strict=True)}


def share_error(result, exact):
    """The mean squared error of the first agent's share, up to a sure payment: the paper's L² column."""
    law = exact.tables["pricing"]
    difference = (result.model().table(law["loss"]) - exact.model().table(law["loss"])).iloc[:, 0]
    return law["probability"] @ (difference - law["probability"] @ difference) ** 2


def run_case(pair, law, options):
    """One row for the neural solver, and one for each activation of the published recipe."""
    overrides = f"experiment=sharing/{pair}", f"marginal={law}"
    problem, case = problem_of(*overrides), {"agents": pair, "law": law}
    exact = rrisk.solve(problem, "exact")
    best = exact.points[0].value
    neural, seconds = solved(problem, "neural", seed=options.seed)
    row = {
        **case,
        **{f"published {name}": loss for name, loss in published(pair, law).items()},
        "exact": best,
        "neural": neural.points[0].value,
        "error": neural.points[0].value / best - 1,
        "unpolished": neural.details["capital_before_polishing"] / best - 1,
        "width": neural.points[0].width,
        "share error": share_error(neural, exact),
        "seconds": seconds,
    }
    recipes = []
    for activation in options.activations if options.paper else ():
        schedule = config_of(*overrides).paper
        paper, paper_seconds = solved(problem, "paper", seed=options.seed, activation=activation, **schedule)
        recipes.append(
            {
                **case,
                "activation": activation,
                "published": published(pair, law)[activation],
                "loss (20)": paper.details["ensemble"]["mean"],
                "spread": paper.details["ensemble"]["std"],
                "exact": best,
                "error of (20)": paper.details["ensemble"]["mean"] / best - 1,
                "error of allocation": paper.points[0].value / best - 1,
                "share error": share_error(paper, exact),
                "seconds": paper_seconds,
                "neural / paper": seconds / paper_seconds,
            }
        )
    return row, recipes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", nargs="+", choices=PAIRS, default=PAIRS)
    parser.add_argument("--laws", nargs="+", choices=LAWS, default=LAWS)
    parser.add_argument("--activations", nargs="+", choices=ACTIVATIONS, default=ACTIVATIONS)
    parser.add_argument("--paper", action="store_true", help="also run solver=paper")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    solved(problem_of("experiment=sharing/es"), "neural", steps=1)  # Keeps the imports out of the first timing.
    folder, rows, recipes = output_folder("sharing_tables"), [], []
    for pair, law in product(options.pairs, options.laws):
        row, trained = run_case(pair, law, options)
        rows.append(row)
        recipes += trained
        pd.DataFrame(rows).to_csv(folder / "neural.csv", index=False)
        if recipes:
            pd.DataFrame(recipes).to_csv(folder / "paper.csv", index=False)
    show("Total capital. Each published figure comes from one random sample; errors are relative to exact.", rows)
    worst = max(row["error"] for row in rows)
    targets = [target("neural error", "1e-4", f"{worst:.1e}", worst <= 1e-4)]
    if recipes:
        show("The published recipe", recipes)
        ratio = max(row["neural / paper"] for row in recipes)
        targets.append(target("neural / paper CPU time", "0.1", f"{ratio:.4f}", ratio <= 0.1))
    show(f"Targets. The tables are in {folder}.", targets)


if __name__ == "__main__":
    main()
