"""How much of a large neural solve with a costly loss is work that more devices share, and what two CPU ranks gain.

[LOSS=book|surrogate] [OPTIONS=512] python -m experiments.platform.scaling [FAMILY ...] [--share-only]

Work that scales is the training steps and what goes through `rrisk.training.ranks`. The gain is in wall-clock time,
with one thread a rank, so it needs two idle cores. One rank and two take turns, and the best of each counts. The ranks
have met before the solve starts, as they have on the command line. OPTIONS is the size of the book, and so its cost.
Busy cores slow each other, so the most that two can gain is measured too, on nothing but calls of the loss.
"""

import argparse
import os
import sys
import tempfile
import time
from functools import wraps
from pathlib import Path

import numpy as np
import torch

import rrisk
from experiments.measure import show, target
from rrisk.modules import RiskModule
from rrisk.training import ranks
from tests.ddp import on_two_ranks

FACTORS = 4
TURNS = 3
OPTIONS = int(os.environ.get("OPTIONS", 512))
SCENARIOS = {"shift": 100_000, "martingale": 5_000, "aggregation": 2_000}
_rng = np.random.default_rng(0)
BASKETS = torch.tensor(_rng.dirichlet(np.ones(FACTORS), OPTIONS).T)
STRIKES = torch.tensor(_rng.uniform(0.7, 1.4, OPTIONS))
POSITIONS = torch.tensor(_rng.normal(size=OPTIONS))
LAYERS = [torch.tensor(_rng.normal(scale=2 / inputs**0.5, size=(inputs, 384))) for inputs in (FACTORS, 384, 384, 384)]


def book(prices):
    """The Black-Scholes value of long and short calls on baskets, at a volatility of 20%."""
    baskets = (prices @ BASKETS.to(prices)).clamp(min=1e-6)
    strikes = STRIKES.to(prices)
    moneyness = (baskets / strikes).log() / 0.2
    calls = baskets * torch.special.ndtr(moneyness + 0.1) - strikes * torch.special.ndtr(moneyness - 0.1)
    return calls @ POSITIONS.to(prices)


def surrogate(prices):
    """A pricing network, whose cost is that of its matrix products."""
    hidden = prices - 1
    for weights in LAYERS:
        hidden = torch.nn.functional.softsign(hidden @ weights.to(prices))
    return hidden.mean(1)


LOSS = {"book": book, "surrogate": surrogate}[os.environ.get("LOSS", "book")]
PROBLEMS = {
    "shift": lambda prices: rrisk.Shift(LOSS, prices, radius=0.1),
    "martingale": lambda prices: rrisk.Martingale(LOSS, prices, radius=0.1),
    "aggregation": lambda prices: rrisk.Aggregation(prices, loss=LOSS, level=0.95, radius=0.05),
}


class Stopwatch:
    """Adds up the CPU time inside some functions, counting nested calls once."""

    def __init__(self):
        self.seconds = 0.0
        self._running = False

    def around(self, function, counts=lambda: True):
        @wraps(function)
        def timed(*arguments, **options):
            if self._running or not counts():
                return function(*arguments, **options)
            self._running = True
            started = time.process_time()
            try:
                return function(*arguments, **options)
            finally:
                self.seconds += time.process_time() - started
                self._running = False

        return timed


def watch_shared_work():
    watch = Stopwatch()
    # Of a step, only the objective and its gradient: the optimiser's work is the same on every rank.
    RiskModule.training_step = watch.around(RiskModule.training_step)
    RiskModule.backward = watch.around(RiskModule.backward)
    for name in ("split_rows", "split_tasks"):
        plain = getattr(ranks, name)
        timed = watch.around(plain, counts=lambda: ranks._team.get() is not None)
        for module in list(sys.modules.values()):
            if getattr(module, "__dict__", {}).get(name) is plain:
                setattr(module, name, timed)
    return watch


def solved(trainer):
    """The wall-clock seconds, the CPU seconds and the margin of one solve, after a small one that loads the code."""
    torch.set_num_threads(1)
    family = os.environ["FAMILY"]
    problem = PROBLEMS[family]
    prices = np.random.default_rng(1).lognormal(sigma=0.2, size=(SCENARIOS[family], FACTORS))
    rrisk.solve(problem(prices[:128]), "neural", steps=2, batch_size=64, trainer=trainer, progress=False)
    WATCH.seconds = 0.0
    wall = time.perf_counter()
    cpu = time.process_time()
    (point,) = rrisk.solve(problem(prices), "neural", trainer=trainer, progress=False).points
    return time.perf_counter() - wall, time.process_time() - cpu, point.value - point.reference


def bare_calls(_):
    """The wall-clock seconds of a fixed number of calls."""
    torch.set_num_threads(1)
    prices = torch.rand(128, FACTORS, dtype=torch.float64) + 0.5
    started = time.perf_counter()
    for _ in range(4096):
        LOSS(prices)
    return time.perf_counter() - started


def on_two(function):
    with tempfile.TemporaryDirectory() as folder:
        return on_two_ranks(function, Path(folder), seconds=1800)


def targets(family, share_only):
    os.environ["FAMILY"] = family
    wall, cpu, margin = solved({})
    share = WATCH.seconds / cpu
    yield target(f"{family}: work that scales", "85%", f"{share:.0%} of {cpu:.0f} CPU s", share >= 0.85)
    if share_only:
        return
    alone = []
    together = []
    for turn in range(TURNS):
        alone.append(solved({})[0] if turn else wall)
        walls, _, margins = zip(*on_two(solved), strict=True)
        together.append(max(walls))
        print(f"{family}: {alone[-1]:.0f} s on one rank, {together[-1]:.0f} s on two", flush=True)
    gain = min(alone) / min(together)
    yield target(f"{family}: gain on two ranks", 1.5, round(gain, 2), gain >= 1.5)
    yield target(f"{family}: their margin, of one's", "99%", f"{margins[0] / margin:.2%}", margins[0] >= 0.99 * margin)


WATCH = watch_shared_work()

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--share-only", action="store_true")
    chosen = parser.parse_args()
    rows = [row for family in chosen.families or PROBLEMS for row in targets(family, chosen.share_only)]
    show(f"A {LOSS.__name__} on {FACTORS} factors", rows)
    if not chosen.share_only:
        print(f"Two processes gain {2 * bare_calls({}) / max(on_two(bare_calls)):.2f} on the loss alone.")
