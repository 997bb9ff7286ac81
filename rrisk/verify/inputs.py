"""The input files of a run. This is the only user of the table readers here, which the solvers share."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.version import VERSION
from rrisk.tables.chains import read_chain
from rrisk.tables.exposures import read_exposures, read_path_variable
from rrisk.tables.files import ReadOptions, read_table
from rrisk.tables.keys import TableKeys
from rrisk.tables.scenarios import read_scenarios
from rrisk.tables.schedules import calendar_date, read_curve, years
from rrisk.verify.audit import FAILS, GIVEN, HOLDS, OPEN
from rrisk.verify.run import Array, Record, Run, below, listed


@dataclass(frozen=True)
class InputScenarios:
    """`values` has a row for each scenario and a column for each name. The `weights` sum to 1."""

    values: Array
    weights: Array
    names: list[str]


def scenarios(run: Run, keys: Record, ragged: bool = False) -> InputScenarios:
    """The table that `keys` describe, as the `data` keys do. With `ragged`, NaN fills the shorter columns."""
    given = {entry.name: _nested(keys, entry.name) for entry in fields(TableKeys)}
    table = read_table(run.file(keys["file"]), _options(run))
    found = read_scenarios(table, TableKeys(**given), run.settings["seed"], ragged)
    weights = np.ones(len(found.values)) if found.weights is None else found.weights / found.weights.max()
    _read(run, f"{len(weights):,} scenarios of {', '.join(found.names)}", found.warnings)
    return InputScenarios(np.asarray(found.values, dtype=float), weights / weights.sum(), list(found.names))


def given_scenarios(run: Run) -> InputScenarios | None:
    """A reference that was given as a file or as `reference=atoms`; None for a model."""
    if run.settings["data.file"] is not None:
        return scenarios(run, run.group("data"))
    if run.settings.get("reference.kind") != "atoms" or run.group("marginals") or run.group("marginal"):
        return None
    points = np.array(run.settings["reference.points"], dtype=float)
    weights = np.array(run.settings["reference.weights"] or np.ones(len(points)))
    values = points.reshape(len(points), -1)
    return InputScenarios(values, weights / weights.sum(), [f"x{index + 1}" for index in range(values.shape[1])])


def option_chain(run: Run) -> tuple[pd.DataFrame, list[str]]:
    """A row for each option, with its asset, kind, strike, bid and ask; and the assets in the payoff's order."""
    keys = run.group("problem")
    data = run.group("data")
    sources: list[Any] = [run.file(name) for name in listed(data["file"])]
    sources += [{kind: run.file(keys[f"{kind}s_file"])} for kind in ("call", "put") if keys.get(f"{kind}s_file")]
    choices = {"expiry": keys.get("expiry"), "root": keys.get("root"), "where": _nested(data, "where")}
    chain = read_chain(sources or _nested(keys, "chain"), _nested(data, "columns"), _options(run), **choices)
    _read(run, f"{len(chain.quotes):,} quoted options on {', '.join(chain.assets)}", chain.warnings)
    return chain.quotes, list(chain.assets)


def exposures(run: Run) -> tuple[dict[str, Array], Array, Array]:
    """The "exposure" and each constraint's file as (paths, dates); the paths' weights; and the dates in years."""
    keys = run.group("problem")
    cube = read_exposures(run.file(run.settings["data.file"]), **_cube_keys(run))
    variables = {"exposure": cube.values}
    for name in (str(entry["file"]) for entry in keys["constraints"] if "file" in entry):
        variables[name] = read_path_variable(run.file(name), cube, _side_options(run))
    weights = np.ones(len(cube.values)) if cube.weights is None else cube.weights
    times = years("dates", keys["dates"] or cube.dates, cube.today or calendar_date(keys["today"]))
    _read(run, f"{len(weights):,} paths at {len(times)} dates", cube.warnings)
    after_today = {name: values[:, int(times[0] == 0) :] for name, values in variables.items()}
    return after_today, weights / weights.sum(), times[times > 0]


def default_curve(run: Run, keys: Record, forms: tuple[str, ...]) -> tuple[str, Array, Array | None] | None:
    """In which of the `forms` a default curve was given, its values, and their tenors in years; or None."""
    if keys["curve_file"] is not None:
        keys = read_curve(run.file(keys["curve_file"]), _side_options(run))
    form = next((form for form in forms if keys.get(form) is not None), None)
    if form is None:
        return None
    today = calendar_date(run.settings["problem.today"])
    if today is None and keys["tenors"] is not None and any(map(calendar_date, np.atleast_1d(keys["tenors"]))):
        today = read_exposures(run.file(run.settings["data.file"]), **_cube_keys(run)).today
    tenors = None if keys["tenors"] is None else years("tenors", keys["tenors"], today)
    return form, np.array(keys[form], dtype=float, ndmin=1), tenors


def numbers(run: Run, name: str) -> Array:
    table = read_table(run.file(name), _side_options(run))
    return table.numbers(table.columns)


def _cube_keys(run: Run) -> Record:
    data = run.group("data")
    return {
        "columns": [str(name) for name in listed(data["columns"])] or None,
        "weights": None if data["weights"] is None else str(data["weights"]),
        "options": _options(run),
        "where": _nested(data, "where"),
        **{
            name: run.settings.get(f"problem.{name}")
            for name in ("netting_set", "dates", "paths_in", "trades", "depth")
        },
    }


def _side_options(run: Run) -> ReadOptions:
    options = _options(run)
    return ReadOptions(decimal=options.decimal, encoding=options.encoding, date_order=options.date_order)


def _options(run: Run) -> ReadOptions:
    return ReadOptions(**{entry.name: run.settings.get(f"data.{entry.name}") for entry in fields(ReadOptions)})


def _nested(keys: Record, name: str) -> Any:
    """A setting that may be a mapping."""
    return below(keys, name) or keys.get(name)


def _read(run: Run, what: str, doubts: Sequence[str]) -> None:
    """The run must pass on the readers' doubts. They name the file, which may have moved, so nearly equal will do."""
    run.audit.say(GIVEN, f"rrisk's table readers, the only code shared with the run, found {what}")
    is_this_release = run.is_sealed and run.record["versions"]["rrisk"] == VERSION
    for doubt in doubts:
        if get_close_matches(doubt, run.result.get("warnings", []), cutoff=0.7):
            run.audit.say(HOLDS, f"the run passes on their doubt: {doubt}")
        else:  # Another release's readers may not have had it.
            run.audit.say(FAILS if is_this_release else OPEN, f"the run does not pass on their doubt: {doubt}")
