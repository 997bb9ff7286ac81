"""The input files as numbers. This is the one place that calls the rest of rrisk: its table readers."""

from dataclasses import dataclass, fields

import numpy as np

from rrisk.tables.files import ReadOptions, read_table
from rrisk.tables.keys import TableKeys
from rrisk.tables.scenarios import read_scenarios
from rrisk.verify.audit import GIVEN, Audit
from rrisk.verify.run import Array, Record, Run


@dataclass(frozen=True)
class Scenarios:
    """`values` has a row for each scenario and a column for each name. The `weights` sum to 1."""

    values: Array
    weights: Array
    names: list[str]


def scenarios(run: Run, audit: Audit, keys: Record, ragged: bool = False) -> Scenarios:
    """The table that `keys` describe, as the `data` keys do. With `ragged`, NaN fills the shorter columns."""
    where = {key.removeprefix("where."): value for key, value in keys.items() if key.startswith("where.")}
    given = {entry.name: keys.get(entry.name) for entry in fields(TableKeys)} | {"where": where or keys.get("where")}
    table = read_table(run.file(keys["file"]), _options(run))
    found = read_scenarios(table, TableKeys(**given), run.settings["seed"], ragged)
    weights = np.ones(len(found.values)) if found.weights is None else found.weights / found.weights.max()
    _read(audit, f"{len(weights):,} scenarios of {', '.join(found.names)}")
    return Scenarios(np.asarray(found.values, dtype=float), weights / weights.sum(), list(found.names))


def _options(run: Run) -> ReadOptions:
    return ReadOptions(**{entry.name: run.settings.get(f"data.{entry.name}") for entry in fields(ReadOptions)})


def _read(audit: Audit, what: str) -> None:
    audit.say(GIVEN, f"rrisk's table readers, the only code shared with the run, found {what}")
