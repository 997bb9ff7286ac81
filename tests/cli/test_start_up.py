"""The everyday commands start quickly because of what they never import."""

import subprocess
import sys

import numpy as np
import pandas as pd

SLOW = ("torch", "lightning", "wandb", "numba", "scipy.stats")
SCRIPT = f"""
import atexit, sys
from rrisk.cli.main import main
atexit.register(lambda: print("Loaded:", *(name for name in {SLOW} if name in sys.modules)))
main()
"""


def test_an_exact_run_on_a_small_file_loads_no_slow_library(tmp_path):
    values = np.random.default_rng(0).gamma(2, size=(200, 3))
    pd.DataFrame(values, columns=["1Y", "2Y", "3Y"]).to_csv(tmp_path / "values.csv", index=False)
    arguments = ["problem.level=0.9", f"data.file={tmp_path / 'values.csv'}", f"output={tmp_path / 'run'}"]
    done = subprocess.run([sys.executable, "-c", SCRIPT, *arguments], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "Loaded:" and not done.stderr
