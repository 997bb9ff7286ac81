"""Time and memory of adding up a year-loss table, at five million rows and ten times that.

python -m experiments.files.grouping
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from experiments.files.reading import nothing
from experiments.measure import cpu_timed, in_fresh_process, show
from rrisk import read_sample
from rrisk.tables.files import read_table

CHUNK = 1_000_000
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


def main():
    _, idle = in_fresh_process(nothing)
    found = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "years.csv")
        for rows, years in ((5_000_000, 500_000), (50_000_000, 5_000_000)):
            total = write(file, rows, years)
            (seconds, added), peak = in_fresh_process(grouped, file, years)
            assert np.isclose(added, total, rtol=1e-10)
            own, pandas = (in_fresh_process(only_read, file, reader)[0] for reader in (read_table, pd.read_csv))
            found.append(
                {
                    "rows": f"{rows:,}",
                    "years": f"{years:,}",
                    "CPU seconds": f"{seconds:.1f}",
                    "times reading alone": f"{seconds / own:.2f}",
                    "times pandas.read_csv": f"{seconds / pandas:.2f}",
                    "added GB": f"{peak - idle:.2f}",
                }
            )
    show("Reading a year-loss table and adding it up by year and peril", found)


if __name__ == "__main__":
    main()
