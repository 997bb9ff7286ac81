"""A result as files, in format 1.

`result.json` holds the points, and names the rest: a CSV file for each table, an array file for each trained model, and
one array file for the dual solutions that `rrisk verify` reads.
"""

import json
import math
import shlex
import zipfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.atomic import atomic_file, write_text
from rrisk.core.errors import InputError
from rrisk.core.result import Point, Result, SavedModel, Tables
from rrisk.core.stored_tables import inside, read_stored, write_table

FORMAT = 1
RESULT_FILE = "result.json"
HISTORY_FILE = "metrics.csv"
_POINT_FIELDS = [entry.name for entry in fields(Point) if entry.name not in ("extra", "evidence")]
_NON_FINITE = {"inf": math.inf, "-inf": -math.inf}


def save(result: Result, folder: Path, avoid: Collection[str] = ()) -> None:
    """Write the result, clear of the file names in `avoid`. `result.json` goes last: it marks a finished run."""
    tables = {}
    for name in result.tables:
        file = f"{name}.rrisk.csv" if f"{name}.csv" in avoid else f"{name}.csv"
        tables[name] = write_table(folder / file, result.tables.chunks(name))
    models = {}
    for index, (name, model) in enumerate(result.models.items()):
        models[name] = {"kind": model.kind, "spec": model.spec, "file": f"models/model-{index}.npz"}
        with atomic_file(folder / f"models/model-{index}.npz") as stream:
            np.savez(stream, allow_pickle=False, **model.arrays)
    document = {
        "format": FORMAT,
        **{name: getattr(result, name) for name in ("problem", "solver", "status", "seconds", "title")},
        "points": [point_record(point) for point in result.points],
        "warnings": result.warnings,
        "notes": result.notes,
        "details": result.details,
        "tables": tables,
        "history": write_history(folder, result.history),
        "models": models,
        "evidence": _write_evidence(folder, [point.evidence for point in result.points], avoid),
    }
    write_json(folder / RESULT_FILE, document)


def write_history(folder: Path, history: pd.DataFrame) -> dict[str, Any]:
    rows = pd.DataFrame(columns=["stage", "step", "seconds"]) if history.empty else history
    return write_table(folder / HISTORY_FILE, [rows])


def load(folder: str | PathLike[str]) -> Result:
    """Open a finished run: its result, tables and trained models. Nothing in the folder is executed."""
    folder = Path(folder).expanduser().absolute()
    folder = folder.parent if folder.name == RESULT_FILE else folder
    if not (folder / RESULT_FILE).is_file():
        if (folder / "run.json").is_file():
            raise InputError(f"The run in {folder} did not finish. Go on with: rrisk resume {shlex.quote(str(folder))}")
        raise InputError(f"{folder} holds no {RESULT_FILE}. Give the folder of one run; a sweep has one for each job.")
    try:
        document = read_json(folder / RESULT_FILE)
        if document["format"] != FORMAT:
            raise InputError(f"{folder} has format {document['format']}; this release reads {FORMAT}. Upgrade rrisk.")
        return Result(
            **{name: document[name] for name in ("problem", "solver", "status", "seconds", "title", "notes")},
            warnings=document.get("warnings", ()),
            points=tuple(_point(_with_infinities(record)) for record in document["points"]),
            details=_with_infinities(document["details"]),
            tables=Tables({name: partial(read_stored, folder, entry) for name, entry in document["tables"].items()}),
            history=next(read_stored(folder, document["history"])),
            models={name: _model(folder, entry) for name, entry in document["models"].items()},
        )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"The run in {folder} is damaged ({error!r}). Restore it, or repeat the run.") from None


def point_record(point: Point) -> dict[str, Any]:
    """A point as `result.json` holds it: the fixed fields, then the family's own beside them."""
    fixed = {name: getattr(point, name) for name in (*_POINT_FIELDS, "certified")}
    return fixed | {name: value for name, value in point.extra.items() if name not in fixed}


def write_json(path: Path, document: Any) -> None:
    write_text(path, json.dumps(strict(document), indent=1, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore it, or repeat the run.") from None


def strict(value: Any) -> Any:
    """`value` in strict JSON's terms: infinities become "inf" and "-inf", and NaN becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        return strict(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _with_infinities(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_infinities(item) for item in value]
    return _NON_FINITE.get(value, value) if isinstance(value, str) else value


def _point(record: dict[str, Any]) -> Point:
    fixed = {name: record.pop(name) for name in _POINT_FIELDS if name in record}  # An older run has fewer.
    record.pop("certified", None)  # It follows from the rest.
    return Point(**fixed, extra=record)


def _model(folder: Path, entry: Mapping[str, Any]) -> SavedModel:
    with np.load(inside(folder, entry["file"]), allow_pickle=False) as arrays:
        return SavedModel(entry["kind"], _with_infinities(entry["spec"]), dict(arrays))


def _write_evidence(folder: Path, points: Sequence[Mapping[str, Any] | None], avoid: Collection[str]) -> dict[str, Any]:
    """Write the arrays, and return the rest with `{"array": name}` in their places.

    An array that several points share is stored once. A function stands for its value, which only a stored run needs.
    """
    arrays: dict[str, np.ndarray] = {}
    called: dict[Any, Any] = {}

    def plain(value: Any) -> Any:
        if callable(value):
            if value not in called:
                called[value] = plain(value())
            return called[value]
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if not isinstance(value, np.ndarray):
            return value
        name = next((name for name, array in arrays.items() if array is value), f"array_{len(arrays)}")
        arrays[name] = value
        return {"array": name}

    records = plain(points)
    if not arrays:
        return {"file": None, "points": records}
    file = "evidence.rrisk.npz" if "evidence.npz" in avoid else "evidence.npz"
    with atomic_file(folder / file) as stream:
        np.savez(stream, allow_pickle=False, **arrays)
    return {"file": file, "points": records}
