"""The main job's targets: the bank on five seeds, the Danish fire claims, and the cost of Lightning.

python -m experiments.aggregation.main_job [DANISH_FIRE_CSV]
"""

import sys
import tempfile
from statistics import median

import pandas as pd
import torch

import rrisk
from experiments.measure import problem_of, rrisk_command, show, target, timed
from rrisk.modules import DualTransport
from rrisk.training.session import Session
from rrisk.training.settings import Runtime


def bank():
    for seed in range(5):
        with tempfile.TemporaryDirectory() as folder:
            _, seconds = timed(lambda: rrisk_command(f"seed={seed}", f"output={folder}"))  # noqa: B023
            point = rrisk.load(folder).points[0]
        met = point.lower <= point.extra["exact"] * (1 + 1e-12) <= point.upper and point.width <= 0.01
        yield target(f"bare rrisk, seed {seed}", "holds exact, 1%", f"{point.width:.4%} in {seconds:.0f} s", met)


def danish(file):
    claims = pd.read_csv(file)[["Building", "Contents", "Profits"]]
    for name, unit in (("millions", 1), ("kroner", 1e6)):
        problem = rrisk.Aggregation(claims * unit, radius=[0.01, 0.05, 0.1])
        pairs = list(
            zip(rrisk.solve(problem, "neural", progress=False).points, rrisk.solve(problem).points, strict=True)
        )
        widest = max(ours.width for ours, _ in pairs)
        inside = all(ours.lower * (1 - 1e-12) <= exact.value <= ours.upper for ours, exact in pairs)
        yield target(f"Danish fire in {name}", "holds exact, 2%", f"{widest:.3%}", inside and widest <= 0.02)


def lightning_overhead(rounds=11):
    """The same module, batches, optimiser and schedule. Lightning's side includes its start and the checks."""
    for name, example, steps in (("neural", "bank", 500), ("paper", "max_uniforms", 1500)):
        problem = problem_of(f"experiment=aggregation/{example}", "problem.radius=0.1")
        ratios = []
        for _ in range(rounds):  # In pairs, as a shared machine's speed drifts by more than the overhead.
            bare, framed = (loop(DualTransport(problem, solver=name, steps=steps)) for loop in (_bare, _lightning))
            ratios.append(framed / bare)
        measured = f"{median(ratios):.2f} (rounds from {min(ratios):.2f} to {max(ratios):.2f})"
        yield target(f"Lightning against a bare loop, solver={name}", "1.5", measured, median(ratios) <= 1.5)


def _bare(module):
    sampler, parts = module.datamodule(), module.configure_optimizers()

    def loop():
        for step in range(module.settings.steps):
            parts["optimizer"].zero_grad()
            module.objective(sampler.batch(step)).backward()
            parts["optimizer"].step()
            parts["lr_scheduler"]["scheduler"].step()

    return timed(loop)[1]


def _lightning(module):
    with Session(Runtime(), module.solver, module.settings) as session:
        return timed(lambda: session.fit(module))[1]


if __name__ == "__main__":
    rows = [*bank(), *(danish(sys.argv[1]) if sys.argv[1:] else ())]
    torch.set_num_threads(1)
    show("The main job", [*rows, *lightning_overhead()])
