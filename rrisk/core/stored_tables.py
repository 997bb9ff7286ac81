"""CSV files that load back exactly, and whose text a spreadsheet will not run as a formula."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from rrisk.core.atomic import atomic_file
from rrisk.core.errors import InputError

_GUARDED = ("=", "+", "-", "@", "\t", "\r", "'")
_TYPES = {"float": pa.float64(), "integer": pa.int64(), "boolean": pa.bool_(), "text": pa.string()}
_KINDS = {"f": "float", "i": "integer", "u": "integer", "b": "boolean"}


def write_table(path: Path, chunks: Iterable[pd.DataFrame]) -> dict[str, Any]:
    """Write the chunks as one CSV file, and return the description that `read_stored` needs."""
    entry: dict[str, Any] = {"file": path.name, "rows": 0, "columns": [], "types": []}
    with atomic_file(path) as file:
        for index, chunk in enumerate(chunks):
            kinds = [_KINDS.get(dtype.kind, "text") for dtype in chunk.dtypes]
            if index == 0:
                entry.update(columns=[str(name) for name in chunk.columns], types=kinds)
                file.write(_header(entry["columns"]))
            columns = [_arrow(chunk.iloc[:, position], kind) for position, kind in enumerate(kinds)]
            table = pa.table(columns, names=[str(position) for position in range(len(columns))])
            arrow_csv.write_csv(table, file, arrow_csv.WriteOptions(include_header=False))
            entry["rows"] += len(chunk)
    return entry


def read_stored(folder: Path, entry: Mapping[str, Any]) -> Iterator[pd.DataFrame]:
    path = inside(folder, entry["file"])
    types = {str(position): _TYPES[kind] for position, kind in enumerate(entry["types"])}
    if not entry["rows"] or not types:
        yield pd.DataFrame(columns=entry["columns"])
        return
    try:
        frame = arrow_csv.read_csv(
            path,
            arrow_csv.ReadOptions(column_names=list(types), skip_rows_after_names=1),
            arrow_csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=types, null_values=[""], strings_can_be_null=True, quoted_strings_can_be_null=False
            ),
        ).to_pandas()
    except (OSError, pa.ArrowInvalid) as error:
        raise InputError(f"{path} is missing or was changed ({error}). Restore it, or repeat the run.") from None
    if len(frame) != entry["rows"]:
        raise InputError(f"{path} has {len(frame):,} rows, not {entry['rows']:,}. Restore it, or repeat the run.")
    for name, kind in zip(types, entry["types"], strict=True):
        if kind == "text":
            frame[name] = frame[name].str.removeprefix("'")
    yield frame.set_axis(entry["columns"], axis=1)


def inside(folder: Path, name: str) -> Path:
    """A file named by a stored run, which must not point out of its folder."""
    if not (folder / name).resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{folder} refers to {name!r}, outside the run folder. Restore its result.json.")
    return folder / name


def _as_text(text: str) -> str:
    return f"'{text}" if text.startswith(_GUARDED) or text.lstrip().startswith(_GUARDED) else text


def _header(names: list[str]) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(map(_as_text, names))
    text = line.getvalue().removesuffix("\r\n") + "\n"
    # Without the mark, Excel reads UTF-8 in the local code page.
    return (b"" if text.isascii() else codecs.BOM_UTF8) + text.encode()


def _arrow(column: pd.Series, kind: str) -> pa.Array:
    if kind == "text":
        return pa.array([None if pd.isna(cell) else _as_text(str(cell)) for cell in column], pa.string())
    return pa.array(column, _TYPES[kind], from_pandas=True)
