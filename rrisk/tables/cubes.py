"""The cube of exposures by path and date, and the three files in which the Open Source Risk Engine writes one.

A **netcube** or **rawcube** has a row `Id,NettingSet,DateIndex,Date,Sample,Depth,Value` for each netting set or trade,
date and sample. DateIndex 0 is today, and samples count from 1.

The cube that ORE **saves** for its own use, cube.csv.gz, opens with lines that start with # and give its date, size,
dates and trades. Rows then give a trade, a date, a sample and a depth by their positions, and a value. Date 0 is today,
samples count from 0, and a value of 0 has no row.

A large file in ORE's own spelling is read a block at a time, into a temporary file if need be.
"""

import datetime
import hashlib
import io
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from rrisk.core.checks import Array, choice
from rrisk.core.errors import InputError
from rrisk.core.resources import available_memory
from rrisk.tables.files import ReadOptions, read_table, read_text
from rrisk.tables.files.decoding import open_bytes
from rrisk.tables.keys import KeysNeeded, spelled
from rrisk.tables.names import folded, listed
from rrisk.tables.origin import Origin
from rrisk.tables.schedules import Dates
from rrisk.tables.spelling import to_dates
from rrisk.tables.table import Table

_HEADER = "Id,NettingSet,DateIndex,Date,Sample,Depth,Value"
_SAVED_HEADER = "id,date,sample,depth,value"
_BLOCK_BYTES = 1 << 24


@dataclass(frozen=True, eq=False)
class Cube:
    """Signed, discounted `values` with a row for each path, and what their source says of them.

    `labels` name the paths, where the source does, so that other inputs can be matched to them.
    """

    values: Any
    dates: Dates | None = None
    today: datetime.date | None = None
    weights: Array | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    origin: Origin = field(default_factory=Origin)
    labels: Any = None


class _CubeRows(NamedTuple):
    """Some rows of a cube. `ids` and `sets` may be categorical."""

    ids: Any
    sets: Any
    steps: np.ndarray
    days: np.ndarray
    samples: np.ndarray
    depths: np.ndarray
    values: np.ndarray

    def where(self, chosen: np.ndarray) -> "_CubeRows":
        return _CubeRows(*(column[chosen] for column in self))


def is_cube(table: Table) -> bool:
    present = set(map(folded, table.columns))
    return bool(present & {"dateindex", "depth"}) and len(present & set(map(folded, _HEADER.split(",")))) >= 4


def cube_from_table(table: Table, netting_set: str | None, depth: int | None) -> Cube:
    present = set(map(folded, table.columns))

    def whole_numbers(name: str) -> np.ndarray:
        values = table.numbers(table.require(name))
        if (bad := np.flatnonzero((values < 0) | (values > 2**31) | (values % 1 != 0))).size:
            raise InputError(f"{name} is {values[bad[0]]:g} in {table.where(bad[0])}. Give a whole number from 0 up.")
        return values.astype(np.int64)

    rows = _CubeRows(
        pd.Categorical(table.text(table.require("Id"))),
        pd.Categorical(table.text(table.require("NettingSet")) if "nettingset" in present else [""] * len(table)),
        whole_numbers("DateIndex"),
        table.dates(table.require("Date")),
        whole_numbers("Sample"),
        whole_numbers("Depth") if "depth" in present else np.zeros(len(table), np.int64),
        table.numbers(table.require("Value")),
    )
    return _assembled(lambda: [rows], table.source, netting_set, depth, table.notes)


def is_as_ore_wrote_it(file: Path) -> bool:
    with open_bytes(file) as stream:
        return stream.read(len(_HEADER) + 3).removeprefix(b"#").splitlines()[:1] == [_HEADER.encode()]


def cube_from_stream(file: Path, netting_set: str | None, depth: int | None) -> Cube:
    """A cube of any size, in ORE's own spelling, read a block at a time."""
    name = pa.dictionary(pa.int32(), pa.string())
    kinds = (name, name, pa.uint32(), pa.date32(), pa.uint32(), pa.uint32(), pa.float64())

    def blocks() -> Iterator[_CubeRows]:
        for ids, sets, *numbers in _column_blocks(file, 1, dict(zip(_HEADER.split(","), kinds, strict=True))):
            arrays = (column.to_numpy(zero_copy_only=False) for column in numbers)
            yield _CubeRows(ids.to_pandas().array, sets.to_pandas().array, *arrays)

    return _assembled(blocks, file.name, netting_set, depth, ())


def _column_blocks(file: Path, skipped_lines: int, types: dict[str, Any]) -> Iterator[list[pa.Array]]:
    reading = arrow_csv.ReadOptions(
        column_names=list(types), skip_rows=skipped_lines, block_size=_BLOCK_BYTES, use_threads=False
    )
    converting = arrow_csv.ConvertOptions(column_types=types, null_values=[])
    try:
        with open_bytes(file) as stream:
            for batch in arrow_csv.open_csv(stream, reading, convert_options=converting):
                yield batch.columns
    except pa.ArrowInvalid as error:
        raise InputError(f"Cannot read {file.name}: {error}. Give the cube exactly as ORE wrote it.") from None


def _depth_warnings(source: str, depth: int | None, has_others: bool) -> tuple[str, ...]:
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
    blocks: Callable[[], Iterable[_CubeRows]], source: str, wanted: str | None, depth: int | None, notes: Iterable[str]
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

    def own_rows() -> Iterator[_CubeRows]:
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
    warnings = _depth_warnings(source, depth, len(depths) > 1)
    return Cube(
        values,
        dates,
        today,
        notes=(used, *notes),
        warnings=warnings,
        origin=Origin(mapping),
        labels=range(1, samples + 1),
    )


def _shape(blocks: Iterable[_CubeRows], source: str) -> tuple[dict[int, Any], int, int]:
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


def _summed(blocks: Iterable[_CubeRows], trades: list[str], samples: int, dates: list[Any], source: str) -> np.ndarray:
    """Each trade adds its own random mark to a cell, so the sum of marks shows one that is missing or repeated."""
    marks = {trade: int.from_bytes(hashlib.sha256(trade.encode()).digest()[:8]) for trade in trades}
    # Paths run along the last axis here, in the file's order, so that a cube on disk is written in sequence.
    values, totals = (_zeros((len(dates), samples), kind) for kind in (np.float64, np.uint64))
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


def _zeros(shape: tuple[int, int], kind: Any) -> np.ndarray:
    """In memory if there is ample room, else in a temporary file that goes when the array does."""
    size = 8 * shape[0] * shape[1]
    if size < available_memory() / 8:
        return np.zeros(shape, kind)
    if 2 * size > shutil.disk_usage(tempfile.gettempdir()).free:
        raise InputError(f"The cube needs {2 * size / 1e9:,.1f} GB of temporary files. Set TMPDIR to a larger disk.")
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, kind, "w+", shape=shape)


class _Preamble(NamedTuple):
    today: datetime.date
    dates: list[datetime.date]
    trades: list[str]
    samples: int
    depths: int
    lines: int  # above the header
    is_as_written: bool


def is_saved_cube(file: Path) -> bool:
    with open_bytes(file) as stream:
        start = stream.read(1000).replace(b"\0", b"").lower()
    if re.search(rb"# ?dimdates +:", start):
        raise InputError(f"{file.name} holds ORE's market scenarios, not values of trades. Give its netcube.")
    return bool(re.search(rb"# ?asof +:", start) and re.search(rb"# ?numids +:", start))


def saved_cube(file: Path, trades: str | Sequence[str] | None, depth: int | None, options: ReadOptions) -> Cube:
    preamble = _preamble(file, options)
    chosen = _chosen_trades(preamble.trades, trades, file.name)
    if (depth or 0) >= preamble.depths:
        raise InputError(f"{file.name} has no Depth {depth}. Give one from 0 to {preamble.depths - 1}.")
    sizes = np.array([len(preamble.trades), len(preamble.dates) + 1, preamble.samples, preamble.depths])
    is_chosen = np.isin(preamble.trades, chosen)
    seen = np.zeros(len(preamble.trades), dtype=bool)
    values = _zeros((len(preamble.dates), preamble.samples), np.float64)
    for rows in _saved_rows(file, preamble, options):
        positions = rows[:, :-1]
        if (bad := np.flatnonzero(~((positions >= 0) & (positions < sizes) & (positions % 1 == 0)).all(1))).size:
            row = ",".join(f"{cell:g}" for cell in rows[bad[0]])
            raise InputError(f"{file.name} has the row {row}, outside the size stated at its top. Export it again.")
        trade, date, sample, level = positions.astype(np.int64).T
        seen[trade] = True
        used = is_chosen[trade] & (date > 0) & (level == (depth or 0))
        np.add.at(values.reshape(-1), ((date - 1) * preamble.samples + sample)[used], rows[used, -1])
    if not seen.all():
        lost = preamble.trades[int(np.argmin(seen))]
        raise InputError(f"{file.name} has no row for {lost}, not even today's, so it was cut short. Export it again.")
    said = (
        f"Used {listed(chosen)} of {file.name}: {preamble.samples:,} paths, {len(preamble.dates)} dates up to "
        f"{preamble.dates[-1]}. These are values of trades, netted with no collateral."
    )
    warnings = _depth_warnings(file.name, depth, preamble.depths > 1)
    origin = Origin({"format": "ORE cube", "trades": chosen, "depth": depth or 0})
    return Cube(values.T, preamble.dates, preamble.today, notes=(said,), warnings=warnings, origin=origin)


def _chosen_trades(known: list[str], wanted: str | Sequence[str] | None, source: str) -> list[str]:
    if wanted is None and len(known) > 1:
        raise KeysNeeded(
            f"{source} holds {len(known):,} trades ({listed(known)}), but neither their netting sets nor collateral. "
            "Give ORE's netcube or rawcube instead. Or name the trades of one netting set, as in "
            f"{spelled('problem.trades', known[:2])}, or give problem.trades=all (in Python, trades=).",
            {"problem.trades": "all"},
        )
    if wanted is None or (wanted == "all" and "all" not in known):
        return known
    names = [wanted] if isinstance(wanted, str | int) else wanted
    if not names:
        raise InputError("problem.trades is an empty list. Name at least one trade.")
    return list(dict.fromkeys(choice("problem.trades", str(name), known) for name in names))


def _preamble(file: Path, options: ReadOptions) -> _Preamble:
    with open_bytes(file) as stream:
        is_plain = stream.read(6) == b"# asof" and options.encoding is None
    text = (
        io.TextIOWrapper(open_bytes(file), "utf-8", "replace")
        if is_plain
        else io.StringIO(read_text(file, options.encoding), None)
    )
    entries: dict[str, list[str]] = {}
    tag = ""
    with text:
        for number, line in enumerate(text):
            if re.match(r"\W*id\W+date\W+sample", line, re.I):
                return _described(entries, number, is_plain and line.strip() == f"#{_SAVED_HEADER}", file.name, options)
            content = line.strip().strip(',;\t|"').removeprefix("#").strip()
            # A tag is padded to a fixed width, which tells it from a trade with a colon in its name.
            if tagged := re.fullmatch(r"(?=.{11}:)(\w+) +:(.*)", content):
                tag = tagged[1].lower()
                entries[tag] = tagged[2].split()[:1]
            elif content and tag:
                entries[tag].append(content)
    raise InputError(f"{file.name} ends before its line #{_SAVED_HEADER}. Export the cube again.")


def _described(
    entries: dict[str, list[str]], lines: int, as_written: bool, source: str, options: ReadOptions
) -> _Preamble:
    try:
        trades, dates, samples, depths = (int(entries[tag][0]) for tag in ("numids", "numdates", "samples", "depth"))
        is_whole = (trades, dates) == (len(entries["ids"]), len(entries["dates"])) and min(trades, dates, samples) > 0
        days = [entries["asof"][0], *entries["dates"]]
    except (KeyError, IndexError, ValueError):
        is_whole = False
    if not is_whole:
        raise InputError(f"The lines at the top of {source} do not list its dates and trades in full. Export it again.")
    today, *later = to_dates(days, options.date_order, lambda _: f"A date at the top of {source}").tolist()
    return _Preamble(today, later, entries["ids"], samples, depths, lines, as_written)


def _saved_rows(file: Path, preamble: _Preamble, options: ReadOptions) -> Iterator[Array]:
    """The rows, a block at a time if the file is as ORE wrote it."""
    types = dict.fromkeys(_SAVED_HEADER.split(","), pa.float64())
    if preamble.is_as_written:
        yield from map(np.column_stack, _column_blocks(file, preamble.lines + 1, types))
    else:
        table = read_table(file, replace(options, skip_rows=preamble.lines, header=True))
        yield table.numbers(table.columns[: len(types)])
