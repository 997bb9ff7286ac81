"""Time and memory of adding up a year-loss table, at five million rows and ten times that.

python -m experiments.files.grouping [usual] [large]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from experiments.files.reading import nothing
from experiments.measure import cpu_timed, in_fresh_process, show, target
from rrisk import read_sample
from rrisk.tables.files import read_table

CHUNK = 1_000_000
ROWS = {"usual": 5_000_000, "large": 50_000_000}
PERILS = np.array(["Wind", "Flood", "Quake", "Hail"])


def write(file, rows, years):
    """Events in no order, which is the harder case. Returns the sum of their losses."""
    rng = np.random.default_rng(0)
    total = 0.0
    with file.open("wb") as stream:
        for start in range(0, rows, CHUNK):
            losses = rng.lognormal(8, 2, CHUNK).round(2)
            columns = {"Year": rng.integers(1, years + 1, CHUNK), "EventId": rng.integers(10**6, size=CHUNK)}
            table = pa.table(columns | {"Peril": rng.choice(PERILS, CHUNK), "Loss": losses})
            pyarrow.csv.write_csv(table, stream, pyarrow.csv.WriteOptions(include_header=start == 0))
            total += losses.sum()
    return total


def grouped(file, years):
    sample, seconds = cpu_timed(lambda: read_sample(file, scenario="Year", scenarios=years, risk="Peril"))
    return seconds, sample.values.sum()


def only_read(file, reader):
    return cpu_timed(lambda: reader(file))[1]


def measured(file, rows, idle):
    years = rows // 10
    total = write(file, rows, years)
    (seconds, added), peak = in_fresh_process(grouped, file, years)
    assert np.isclose(added, total, rtol=1e-10)
    return {
        "rows": rows,
        "CPU seconds": seconds,
        "times reading alone": seconds / in_fresh_process(only_read, file, read_table)[0],
        "times pandas.read_csv": seconds / in_fresh_process(only_read, file, pd.read_csv)[0],
        "added GB": peak - idle,
    }


def main(parts):
    _, idle = in_fresh_process(nothing)
    with tempfile.TemporaryDirectory() as folder:
        found = [measured(Path(folder, "years.csv"), ROWS[part], idle) for part in parts]
    show("Reading a year-loss table and adding it up by year and peril", found)
    ratio = max(found[0]["times reading alone"], found[0]["times pandas.read_csv"])
    targets = [target("reading and adding up", "3 times reading", ratio, ratio <= 3)]
    for figure in ("CPU seconds", "added GB") if len(found) > 1 else ():
        growth = found[-1][figure] / found[0][figure]
        targets.append(target(f"{figure} at ten times the rows", "15 times", growth, growth <= 15))
    show("Targets", targets)


if __name__ == "__main__":
    main(sys.argv[1:] or ROWS)
