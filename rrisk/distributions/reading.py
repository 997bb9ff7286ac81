"""Read scenarios of losses from a file or a DataFrame."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.distributions.sample import Sample, sample_of
from rrisk.tables.files import ReadOptions, read_table
from rrisk.tables.keys import TableKeys
from rrisk.tables.scenarios import read_scenarios
from rrisk.tables.table import Frame


def read_sample(
    path: str | Path | pd.DataFrame,
    columns: str | Sequence[str] | None = None,
    weights: str | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    scenario: str | Sequence[str] | Literal[False] | None = None,
    scenarios: int | None = None,
    risk: str | None = None,
    rates: str | Literal[False] | None = None,
    uncertainty: str | Sequence[str] | Literal[False] | None = None,
    values: Literal["losses", "gains", "prices"] | None = None,
    periods: int | None = None,
    seed: int = 0,
    **options: Any,
) -> Sample:
    """The scenarios that a file or a DataFrame means. The arguments are the command line's `data` keys.

    - `columns`: the columns of amounts. `weights`: the column of the scenarios' weights.
    - `where`: keep only the rows with these values, such as `{"Peril": "Wind"}`.
    - `scenario`: rows with the same value in this column are added up. `scenarios`: how many there are in all; those
      with no row have no loss.
    - `risk`: a long table, in which this column names the risk.
    - `rates`: an event-loss table. `scenarios` years are drawn from these yearly Poisson rates, and `seed` fixes them.
      `uncertainty` names the columns of a loss's deviation and largest value, if their names do not show it.
    - `values`: with "gains" a loss is minus the value, and with "prices" the fall from one row to the next.
    - `periods`: how many an Oasis run had, which undoes the rounding of its rates and weights.
    - `options`: how a file was saved, such as `sheet` or `decimal`.

    False for `scenario`, `rates` or `uncertainty` says that no column plays that part. A table that is surely misread
    raises an `InputError` with the keys to give; doubts are in the sample's `warnings`.

    >>> events = pd.DataFrame({"Year": [1, 1, 3], "Loss": [5.0, 2.0, 4.0]})
    >>> read_sample(events, scenario="Year", scenarios=4).values.ravel().tolist()
    [7.0, 0.0, 4.0, 0.0]
    """
    for key in options:
        choice("An option of the reader", key, [entry.name for entry in (*fields(ReadOptions), *fields(TableKeys))])
    keys = TableKeys(columns, weights, where, scenario, scenarios, risk, rates, uncertainty, values, periods)
    if not isinstance(path, pd.DataFrame):
        return sample_of(read_scenarios(read_table(str(path), ReadOptions(**options)), keys, seed))
    if given := [key for key, value in options.items() if value is not None]:
        raise InputError(f"{given[0]} says how a file was saved, and this is a DataFrame. Leave it out.")
    return sample_of(read_scenarios(Frame(path), keys, seed))
