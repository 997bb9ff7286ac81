"""Several runs side by side: the settings that differ, the brackets, the times and the spread over seeds."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.curves import rows_figure
from rrisk.report.figures import COLOURS, LONGEST_NAME, Plot, finished, label, name_rows, new_figure
from rrisk.report.summary import bracket_cells
from rrisk.report.wording import denoised, shown

_MOST_PANELS = 8


@dataclass(frozen=True)
class ComparedRun:
    """A run as compared. One that did not finish has no result, and `state` says why."""

    name: str
    settings: Mapping[str, Any]
    state: str
    result: Result | None


def comparison_tables(runs: Sequence[ComparedRun]) -> dict[str, pd.DataFrame]:
    keys = _differing(runs)
    rows: list[dict[str, Any]] = []
    groups: dict[tuple[str, ...], list[tuple[Point, float]]] = {}
    for run in runs:
        settings = {key: _text(run.settings.get(key)) for key in keys}
        if run.result is None:
            rows.append({"run": run.name, **settings, "status": run.state})
            continue
        for point in run.result.points:
            outcome = {"status": run.result.status, "seconds": f"{run.result.seconds:.1f}"}
            rows.append({"run": run.name, **settings, "at": _place(point), **bracket_cells(point), **outcome})
            group = (*(text for key, text in settings.items() if key != "seed"), _place(point), point.side)
            groups.setdefault(group, []).append((point, run.result.seconds))
    table = pd.DataFrame(sorted(rows, key=lambda row: "at" not in row)).fillna("-")
    tables = {"Runs": table.loc[:, (table != "-").any()]}
    if "seed" in keys:
        labels = [*(key for key in keys if key != "seed"), "at", "side"]
        spread = [dict(zip(labels, group, strict=True)) | _spread(found) for group, found in groups.items()]
        if spread:
            tables["Spread over seeds"] = pd.DataFrame(spread)
    return tables


def comparison_plots(runs: Sequence[ComparedRun]) -> list[Plot]:
    keys = _differing(runs)
    results = [(_label(run, keys), run.result) for run in runs if run.result is not None]
    panels: dict[str, list[tuple[str, Point]]] = {}
    for name, result in results:
        for point in result.points:
            bracket = replace(point, reference=None, data_interval=None)  # These would dwarf the runs' differences.
            panels.setdefault(f"{result.title}: {_place(point)}, {point.side}", []).append((name, bracket))
    plots = []
    for title, rows in list(panels.items())[:_MOST_PANELS]:
        names, points = zip(*rows, strict=True)
        plots.append(finished(title, title, rows_figure(points, names=names)))
    if results:
        figure, axes = new_figure(size=(7.5, 0.9 + 0.35 * len(results)))
        axes.barh(range(len(results)), [result.seconds for _, result in results], color=COLOURS["reference"])
        name_rows(axes, [name for name, _ in results])
        label(axes, "seconds")
        plots.append(finished("times", "Time", figure))
    return plots


def _spread(found: list[tuple[Point, float]]) -> dict[str, Any]:
    values = np.array([point.value for point, _ in found], dtype=float)
    widths = [point.width for point, _ in found if point.width is not None]
    finite = np.isfinite(values).all()
    return {
        "runs": len(found),
        "mean value": float(values.mean()),
        "std": shown(denoised(float(values.std(ddof=1)), *values), 3) if len(found) > 1 and finite else "-",
        "min": float(values.min()),
        "max": float(values.max()),
        "widest": f"{max(widths):.3%}" if widths else "-",
        "mean seconds": f"{np.mean([seconds for _, seconds in found]):.1f}",
    }


def _differing(runs: Sequence[ComparedRun]) -> list[str]:
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    if len({run.settings.get("problem.name") for run in runs} - {None}) > 1:  # Then nearly every key would differ.
        keys = {key: None for key in keys if all(key in run.settings for run in runs)}
    return [key for key in keys if len({json.dumps(run.settings.get(key)) for run in runs}) > 1]


def _text(value: Any) -> str:
    return "-" if value is None else value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _place(point: Point) -> str:
    return " ".join(f"{key}={shown(value)}" for key, value in point.at.items()) or "-"


def _label(run: ComparedRun, keys: list[str]) -> str:
    settings = " ".join(f"{key.removeprefix('solver.')}={_text(run.settings.get(key))}" for key in keys)
    return settings if 0 < len(settings) <= LONGEST_NAME else run.name
