"""Read the cube that ORE saves for its own later use, usually as cube.csv.gz.

Lines that start with # give its date, its size, its dates and its trades. Rows then give a trade, a date, a sample and
a depth by their positions, and a value. Date 0 is today, samples count from 0, and a value of 0 has no row.
"""

import datetime
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from rrisk.core.checks import Array, choice
from rrisk.core.errors import InputError
from rrisk.problems.cva.exposures import Cube
from rrisk.problems.cva.reading import ore_cubes
from rrisk.tables.files import ReadOptions, read_table, read_text
from rrisk.tables.files.dates import to_dates
from rrisk.tables.files.decoding import open_bytes
from rrisk.tables.keys import KeysNeeded, spelled
from rrisk.tables.origin import Origin
from rrisk.tables.sources import listed

_COLUMNS = ("id", "date", "sample", "depth", "value")
_HEADER = "#" + ",".join(_COLUMNS)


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
    chosen = _chosen(preamble.trades, trades, file.name)
    if (depth or 0) >= preamble.depths:
        raise InputError(f"{file.name} has no Depth {depth}. Give one from 0 to {preamble.depths - 1}.")
    sizes = np.array([len(preamble.trades), len(preamble.dates) + 1, preamble.samples, preamble.depths])
    is_chosen = np.isin(preamble.trades, chosen)
    seen = np.zeros(len(preamble.trades), dtype=bool)
    values = ore_cubes.zeros((len(preamble.dates), preamble.samples), np.float64)
    for rows in _blocks(file, preamble, options):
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
    warnings = ore_cubes.depth_warnings(file.name, depth, preamble.depths > 1)
    origin = Origin({"format": "ORE cube", "trades": chosen, "depth": depth or 0})
    return Cube(values.T, preamble.dates, preamble.today, notes=(said,), warnings=warnings, origin=origin)


def _chosen(known: list[str], wanted: str | Sequence[str] | None, source: str) -> list[str]:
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
                return _described(entries, number, is_plain and line.strip() == _HEADER, file.name, options)
            content = line.strip().strip(',;\t|"').removeprefix("#").strip()
            # A tag is padded to a fixed width, which tells it from a trade with a colon in its name.
            if tagged := re.fullmatch(r"(?=.{11}:)(\w+) +:(.*)", content):
                tag = tagged[1].lower()
                entries[tag] = tagged[2].split()[:1]
            elif content and tag:
                entries[tag].append(content)
    raise InputError(f"{file.name} ends before its line {_HEADER}. Export the cube again.")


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


def _blocks(file: Path, preamble: _Preamble, options: ReadOptions) -> Iterator[Array]:
    """The rows, a block at a time if the file is as ORE wrote it."""
    if not preamble.is_as_written:
        table = read_table(file, replace(options, skip_rows=preamble.lines, header=True))
        yield table.numbers(table.columns[: len(_COLUMNS)])
        return
    reading = arrow_csv.ReadOptions(
        column_names=_COLUMNS, skip_rows=preamble.lines + 1, block_size=1 << 24, use_threads=False
    )
    converting = arrow_csv.ConvertOptions(column_types=dict.fromkeys(_COLUMNS, pa.float64()), null_values=[])
    try:
        with open_bytes(file) as stream:
            for batch in arrow_csv.open_csv(stream, reading, convert_options=converting):
                yield np.column_stack([column.to_numpy() for column in batch.columns])
    except pa.ArrowInvalid as error:
        raise InputError(f"Cannot read {file.name}: {error}. Give the cube as ORE wrote it.") from None
