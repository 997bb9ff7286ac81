"""The aggregation paper's Appendix A.2: how γ and the batch size affect the published recipe.

Four jobs of 10,000 steps on example 4.1 under the product measure, then `rrisk compare`. Arguments are passed on.
"""

import sys

import rrisk
from experiments.measure import output_folder, rrisk_command, show

if __name__ == "__main__":
    folder = output_folder("gamma_and_batch")
    recipe = ("experiment=aggregation/max_uniforms", "solver=paper", "solver.sampling=product", "solver.steps=10000")
    rrisk_command(
        "-m", *recipe, "solver.gamma=100,2500", "solver.batch_size=16,1024", f"output={folder}", *sys.argv[1:]
    )
    rrisk_command("compare", folder, "--output", folder / "compare.html")
    rows = []
    for result in (rrisk.load(folder / job) for job in "0123"):
        settings, point = result.details["settings"], result.points[0]
        figures = {name: point.extra[name] for name in ("penalised_value", "penalty_effect", "marginal_error")}
        rows.append(
            {"gamma": settings["gamma"], "batch": settings["batch_size"], **figures, "proven upper": point.upper}
        )
    show("The true value is 0.625", rows)
