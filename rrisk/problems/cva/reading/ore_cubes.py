"""Read the netcube and rawcube files of the Open Source Risk Engine."""

import hashlib
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.core.resources import available_memory
from rrisk.problems.cva.exposures import Cube
from rrisk.tables.files.decoding import open_bytes
from rrisk.tables.keys import KeysNeeded, spelled
from rrisk.tables.origin import Origin
from rrisk.tables.sources import Source, folded, listed

HEADER = b"Id,NettingSet,DateIndex,Date,Sample,Depth,Value"
_BLOCK_BYTES = 1 << 24


class _Rows(NamedTuple):
    """Some rows of a cube. `ids` and `sets` may be categorical."""

    ids: Any
    sets: Any
    steps: np.ndarray
    days: np.ndarray
    samples: np.ndarray
    depths: np.ndarray
    values: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Rows":
        return _Rows(*(column[chosen] for column in self))


def is_cube(table: Source) -> bool:
    present = set(map(folded, table.columns))
    return bool(present & {"dateindex", "depth"}) and len(present & set(map(folded, HEADER.decode().split(",")))) >= 4


def cube_from_table(table: Source, netting_set: str | None, depth: int | None) -> Cube:
    present = set(map(folded, table.columns))

    def whole_numbers(name: str) -> np.ndarray:
        values = table.numbers([table.require(name)])[:, 0]
        if (bad := np.flatnonzero((values < 0) | (values > 2**31) | (values % 1 != 0))).size:
            raise InputError(f"{name} is {values[bad[0]]:g} in {table.where(bad[0])}. Give a whole number from 0 up.")
        return values.astype(np.int64)

    rows = _Rows(
        pd.Categorical(table.text(table.require("Id"))),
        pd.Categorical(table.text(table.require("NettingSet")) if "nettingset" in present else [""] * len(table)),
        whole_numbers("DateIndex"),
        table.dates(table.require("Date")),
        whole_numbers("Sample"),
        whole_numbers("Depth") if "depth" in present else np.zeros(len(table), np.int64),
        table.numbers([table.require("Value")])[:, 0],
    )
    return _assembled(lambda: [rows], table.source, netting_set, depth, table.notes)


def is_as_ore_wrote_it(file: Path) -> bool:
    with open_bytes(file) as stream:
        return stream.read(len(HEADER) + 3).removeprefix(b"#").splitlines()[:1] == [HEADER]


def cube_from_stream(file: Path, netting_set: str | None, depth: int | None) -> Cube:
    """A cube of any size, in ORE's own spelling, read a block at a time."""
    name = pa.dictionary(pa.int32(), pa.string())
    kinds = (name, name, pa.uint32(), pa.date32(), pa.uint32(), pa.uint32(), pa.float64())
    types = dict(zip(HEADER.decode().split(","), kinds, strict=True))

    def blocks() -> Iterator[_Rows]:
        reading = arrow_csv.ReadOptions(
            column_names=list(types), skip_rows=1, block_size=_BLOCK_BYTES, use_threads=False
        )
        converting = arrow_csv.ConvertOptions(column_types=types, null_values=[])
        with open_bytes(file) as stream:
            for batch in arrow_csv.open_csv(stream, reading, convert_options=converting):
                ids, sets = (column.to_pandas().array for column in batch.columns[:2])
                yield _Rows(ids, sets, *(column.to_numpy(zero_copy_only=False) for column in batch.columns[2:]))

    try:
        return _assembled(blocks, file.name, netting_set, depth, ())
    except pa.ArrowInvalid as error:
        raise InputError(f"Cannot read {file.name}: {error}. Give a large cube exactly as ORE wrote it.") from None


def depth_warnings(source: str, depth: int | None, has_others: bool) -> tuple[str, ...]:
    """A cube does not say what its further depths are, nor whether they are discounted."""
    if depth:
        return (
            f"Depth {depth} of {source} was taken for discounted values. ORE keeps close-out values there only under a "
            "close-out lag, and may leave them undiscounted. Its netcube has the exposures that it really uses.",
        )
    if depth is None and has_others:
        return (
            f"{source} has values beyond Depth 0, which is the default date's and was used. Under a close-out lag, "
            "Depth 1 holds the close-out date's, from which ORE may take its exposures: its netcube has them. To keep "
            "Depth 0 or take another, give problem.depth (in Python, depth=).",
        )
    return ()


def _assembled(
    blocks: Callable[[], Iterable[_Rows]], source: str, wanted: str | None, depth: int | None, notes: Iterable[str]
) -> Cube:
    """One pass finds the cube's shape, and a second adds up its trades."""
    members: dict[str, dict[str, None]] = {}
    depths: set[int] = set()
    for rows in blocks():
        depths.update(pd.unique(rows.depths).tolist())
        for trade, netting_set in pd.DataFrame({"id": rows.ids, "set": rows.sets}).drop_duplicates().to_numpy():
            members.setdefault(netting_set or trade, {})[trade] = None
    if not members:
        raise InputError(f"{source} has no rows. Give a cube with values.")
    if wanted is None and len(members) > 1:
        first = next(iter(members))
        raise KeysNeeded(
            f"{source} holds {len(members)} netting sets: {listed(list(members))}. Choose one with "
            f"{spelled('problem.netting_set', first)} (in Python, netting_set=).",
            {"problem.netting_set": first},
        )
    chosen = next(iter(members)) if wanted is None else choice("problem.netting_set", str(wanted), members)
    trades = list(members[chosen])

    def own_rows() -> Iterator[_Rows]:
        for rows in blocks():
            belongs = (rows.sets == chosen) | ((rows.sets == "") & (rows.ids == chosen))
            # Today's row, which dates the cube, is at Depth 0 only.
            yield rows.where(belongs & ((rows.depths == (depth or 0)) | (rows.steps == 0)))

    days, samples, count = _shape(own_rows(), source)
    today = days.pop(0, None)
    if not days:
        raise InputError(
            f"{source} has no values after today at Depth {depth or 0} for {chosen}. Give a simulated cube."
        )
    if (missing := next((step for step in range(1, len(days) + 1) if step not in days), None)) is not None:
        raise InputError(f"{source} is ragged: {chosen} has no rows at DateIndex {missing}. Export the cube again.")
    if samples * len(days) > 2 * count:
        raise InputError(
            f"{source} is ragged: {chosen} has {count:,} values for {len(days)} dates and samples up to {samples:,}. "
            "Export the cube again."
        )
    dates = [days[step] for step in sorted(days)]
    values = _summed(own_rows(), trades, samples, dates, source)
    used = f"Used netting set {chosen} of {source}: {samples:,} paths, {len(dates)} dates up to {dates[-1]}."
    is_netcube = trades == [chosen]
    if is_netcube:
        used += " A netcube is after variation margin but before initial margin, so ORE's CVA is lower if it holds any."
    else:
        used += f" Its {len(trades):,} trade{'s are' if len(trades) > 1 else ' is'} netted, with no collateral."
    mapping = {"format": "ORE netcube" if is_netcube else "ORE rawcube", "netting_set": chosen, "depth": depth or 0}
    warnings = depth_warnings(source, depth, len(depths) > 1)
    return Cube(values, dates, today, notes=(used, *notes), warnings=warnings, origin=Origin(mapping))


def _shape(blocks: Iterable[_Rows], source: str) -> tuple[dict[int, Any], int, int]:
    """The date of each DateIndex, the largest sample, and the number of values after today."""
    days: dict[int, Any] = {}
    samples = count = 0
    for rows in blocks:
        for step, day in pd.DataFrame({"step": rows.steps, "day": rows.days}).drop_duplicates().itertuples(index=False):
            if days.setdefault(step, day.date()) != day.date():
                raise InputError(f"{source} dates DateIndex {step} both {days[step]} and {day.date()}. Give one cube.")
        later = rows.samples[rows.steps > 0]
        if (later == 0).any():
            raise InputError(f"{source} has Sample 0 after today. Count the samples from 1, as ORE does.")
        samples = max(samples, int(later.max(initial=0)))
        count += len(later)
    return days, samples, count


def _summed(blocks: Iterable[_Rows], trades: list[str], samples: int, dates: list[Any], source: str) -> np.ndarray:
    """Each trade adds its own random mark to a cell, so the sum of marks shows one that is missing or repeated."""
    marks = {trade: int.from_bytes(hashlib.sha256(trade.encode()).digest()[:8]) for trade in trades}
    # Paths run along the last axis here, in the file's order, so that a cube on disk is written in sequence.
    values, totals = (zeros((len(dates), samples), kind) for kind in (np.float64, np.uint64))
    for rows in blocks:
        rows = rows.where(rows.steps > 0)
        cells = (rows.steps.astype(np.int64) - 1) * samples + rows.samples - 1
        np.add.at(values.reshape(-1), cells, rows.values)
        own_marks = np.array([marks.get(trade, 0) for trade in rows.ids.categories], np.uint64)
        np.add.at(totals.reshape(-1), cells, own_marks[rows.ids.codes])
    whole = sum(marks.values()) % 2**64
    for date, found in zip(dates, totals, strict=True):
        if (wrong := np.flatnonzero(found != np.uint64(whole))).size:
            surplus = (int(found[wrong[0]]) - whole) % 2**64
            faults = {mark: f"{trade} has two values" for trade, mark in marks.items()}
            faults |= {-mark % 2**64: f"{trade} has no value" for trade, mark in marks.items()}
            raise InputError(
                f"{source} is ragged: {faults.get(surplus, 'values are missing or repeated')} for sample "
                f"{wrong[0] + 1} on {date}. Each Id needs one value for every date and sample: export the cube again."
            )
    return values.T


def zeros(shape: tuple[int, int], kind: Any) -> np.ndarray:
    """In memory if there is ample room, else in a temporary file that goes when the array does."""
    size = 8 * shape[0] * shape[1]
    if size < available_memory() / 8:
        return np.zeros(shape, kind)
    if 2 * size > shutil.disk_usage(tempfile.gettempdir()).free:
        raise InputError(f"The cube needs {2 * size / 1e9:,.1f} GB of temporary files. Set TMPDIR to a larger disk.")
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, kind, "w+", shape=shape)
