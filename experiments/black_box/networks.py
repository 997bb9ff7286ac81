"""What training contributes to shifts and martingales.

python -m experiments.black_box.networks built-in [WORD]   The network alone on the built-in experiments.
python -m experiments.black_box.networks million [POWER]   A trained and an untrained network on 2 ** POWER scenarios.
"""

import sys
from dataclasses import replace

from lightning.pytorch import Trainer

from experiments.black_box.transport import CASES
from experiments.measure import cpu_timed, problem_of, show, solved, target
from rrisk.modules import MongeShift
from rrisk.training.trainers import quiet_lightning

BUILT_IN = {
    "shift": ["one_city", "two_cities", "transfer", "parametric", "drift"],
    "martingale": [
        *("bull_spread", "bull_spread_coin_flip", "quadratic_variation", "basket_call"),
        *("max_call", "max_call_correlated", "min_put", "geometric_put"),
    ],
}
HARD_CASE = "shift, ellipsoid, d=10"
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def built_in(word=""):
    """The share is of the dual side's margin, or of the polished one where there is no dual side."""
    rows = []
    for name in (f"{family}/{name}" for family, names in BUILT_IN.items() for name in names):
        if word in name:
            result, seconds = solved(problem_of(f"experiment={name}", "problem.samples=4096"), "neural")
            shares = [
                point.extra["network_margin"] / point.extra["margin"] * (1 - (point.extra["open_share"] or 0))
                for point in result.points
            ]
            rows.append({"experiment": name, "network alone": round(min(shares), 3), "CPU s": round(seconds, 1)})
            print(*rows[-1].values(), sep=" | ", flush=True)
    least = min(row["network alone"] for row in rows)
    show("Targets", [target("Network alone", 0.97, least, least >= 0.97)])


def million(power=20):
    case = next(case for case in CASES if case.name == HARD_CASE)
    problem = replace(case.problem(), samples=2 ** int(power))
    exact = case.exact(problem, 0)
    rows = []
    for name in ("trained", "untrained"):
        module = MongeShift(problem)
        training = 0.0
        if name == "trained":
            with quiet_lightning():
                trainer = Trainer(max_steps=module.settings.steps, limit_val_batches=0, **QUIET)
                _, training = cpu_timed(lambda: trainer.fit(module, datamodule=module.datamodule()))  # noqa: B023
        solution, polishing = cpu_timed(lambda: module.solution({}))  # noqa: B023
        share = module.tasks[0].margin(solution.model) / exact
        rows.append({"network": name, "share": share, "training, CPU s": training, "polishing, CPU s": polishing})
        print(*rows[-1].values(), sep=" | ", flush=True)
    trained, untrained = rows
    gain = untrained["polishing, CPU s"] / trained["polishing, CPU s"]
    overall = untrained["polishing, CPU s"] / (trained["polishing, CPU s"] + trained["training, CPU s"])
    targets = [
        target("Share with the trained network", 0.98, round(trained["share"], 4), trained["share"] >= 0.98),
        target("Times faster once trained", 10, round(gain, 1), gain >= 10),
        target("Times faster with training counted", 10, round(overall, 1), overall >= 10),
    ]
    show(f"{HARD_CASE}, {problem.samples:,} scenarios", targets)


if __name__ == "__main__":
    part, *arguments = sys.argv[1:] or ["built-in"]
    {"built-in": built_in, "million": million}[part](*arguments)
