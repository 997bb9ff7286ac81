import shlex
from itertools import count

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def run(cli, no_report, tmp_path):
    """Run a command line, and return its folder."""
    numbers = count()

    def run(line):
        folder = tmp_path / f"run-{next(numbers)}"
        cli(*shlex.split(line), f"output={folder}", "progress=false", "compare_exact=false")
        return folder

    return run


@pytest.fixture
def losses(tmp_path):
    """Write `losses.csv`: three risks with ties, zeros and gains, and weights of which one is 0."""

    def write(unit=1.0, rows=40):
        rng = np.random.default_rng(0)
        values = rng.lognormal(0, 1, (rows, 3)).round(1) * (rng.random((rows, 3)) < 0.8) - [0, 0, 0.5]
        table = pd.DataFrame(unit * values, columns=["Fire", "Flood", "Wind"])
        table.assign(p=np.append(0, rng.integers(1, 5, rows - 1))).to_csv(tmp_path / "losses.csv", index=False)
        return tmp_path / "losses.csv"

    return write
