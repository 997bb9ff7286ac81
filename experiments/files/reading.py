"""Time and memory of reading losses, at the usual size and ten times that, beside `pandas.read_csv`.

python -m experiments.files.reading
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from experiments.measure import cpu_timed, in_fresh_process, show
from rrisk import read_sample


def write(form, values, file):
    table = pa.table({f"Risk {number}": column for number, column in enumerate(values.T)})
    if form == "Parquet":
        pyarrow.parquet.write_table(table, file)
    elif form == "Excel":
        table.to_pandas().to_excel(file, index=False, engine="openpyxl")
    else:
        pyarrow.csv.write_csv(table, file)
    if form == "CSV, decimal commas":
        file.write_bytes(file.read_bytes().replace(b",", b";").replace(b".", b","))
    if form == "CSV, currency signs and a footer":
        header, _, rows = file.read_bytes().partition(b"\n")
        file.write_bytes(
            header + b"\n$" + rows.replace(b",", b",$").replace(b"\n", b"\n$")[:-1] + b"\nSource: a model\n"
        )


def nothing():
    pass


def timed_read(file):
    values, seconds = cpu_timed(lambda: read_sample(file).values)
    return seconds, values.shape, values.sum()


def timed_pandas(file):
    return cpu_timed(lambda: pd.read_csv(file))[1]


def main():
    cases = [("CSV", 250_000, 6), ("CSV", 2_500_000, 6), ("CSV, decimal commas", 2_500_000, 6), ("CSV", 1000, 2000)]
    cases += [("Parquet", 2_500_000, 6), ("Excel", 25_000, 6)]
    cases += [("CSV, currency signs and a footer", rows, 6) for rows in (25_000, 250_000)]
    _, idle = in_fresh_process(nothing)
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for form, rows, risks in cases:
            values = np.random.default_rng(0).lognormal(8, 1, (rows, risks)).round(6)
            file = Path(folder, "losses.xlsx" if form == "Excel" else "losses")
            write(form, values, file)
            (seconds, shape, total), peak = in_fresh_process(timed_read, file)
            assert shape == values.shape and np.isclose(total, values.sum(), rtol=1e-12)
            found.append(
                {
                    "file": form,
                    "size": f"{rows:,} x {risks:,}",
                    "CPU seconds": f"{seconds:.2f}",
                    "times pandas": f"{seconds / timed_pandas(file):.2f}" if form == "CSV" else "",
                    "added MB": f"{(peak - idle) * 1e3:.0f}",
                    "array MB": f"{values.nbytes / 1e6:.0f}",
                }
            )
    show("Reading losses, with all checks", found)


if __name__ == "__main__":
    main()
