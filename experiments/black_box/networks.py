"""What training contributes to shifts and martingales.

python -m experiments.black_box.networks built-in [WORD]   The network alone on the built-in experiments.
python -m experiments.black_box.networks million [CASE]    A trained and an untrained network on a million scenarios.
"""

import sys
from dataclasses import replace

from lightning.pytorch import Trainer

from experiments.black_box.transport import CASES
from experiments.measure import cpu_timed, problem_of, show, solved, target
from rrisk.modules import MartingaleKernel, MongeShift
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


def million(word=HARD_CASE):
    """Both networks go through `certify`'s own steps, which decide for themselves how much to polish."""
    case = next(case for case in CASES if word in case.name)
    problem = replace(case.problem(), samples=2**20)
    trained, training, using = share_and_seconds(case, problem, trains=True)
    untrained, _, searching = share_and_seconds(case, problem, trains=False)
    print(f"Trained: {trained:.2%} in {using:.1f} CPU s, after {training:.1f} s of training")
    print(f"Untrained: {untrained:.2%} in {searching:.1f} CPU s")
    overall = searching / (using + training)
    targets = [
        target("Share with the trained network", 0.98, round(trained, 4), trained >= 0.98),
        target("Times faster once trained", 10, round(searching / using, 1), searching >= 10 * using),
        target("Times faster with training counted", 10, round(overall, 1), overall >= 10),
    ]
    show(f"{case.name}, {problem.samples:,} scenarios", targets)


def share_and_seconds(case, problem, trains):
    """The share of the exact margin, and the CPU seconds of the training and of what follows it."""
    is_shift = problem.family == "shift"
    module = (MongeShift if is_shift else MartingaleKernel)(problem)
    (task,) = module.tasks
    training = 0.0
    if trains:
        with quiet_lightning():
            trainer = Trainer(max_steps=module.settings.steps, limit_val_batches=0, **QUIET)
            _, training = cpu_timed(lambda: trainer.fit(module, datamodule=module.datamodule()))
    solution, seconds = cpu_timed(lambda: module.solution({} if is_shift else task))
    return task.margin(solution.model) / case.exact(problem, 0), training, seconds


if __name__ == "__main__":
    part, *arguments = sys.argv[1:] or ["built-in"]
    {"built-in": built_in, "million": million}[part](*arguments)
