"""Which of the rows and columns below a header belong to the table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rrisk.tables.files.cells import Cells
from rrisk.tables.files.spelling import Content, contents, matches, trimmed
from rrisk.tables.sources import listed
from rrisk.tables.totals import TOTAL

_FOOT_ROWS = 30
_TOTAL = rf"(?i)^{TOTAL}(?: ?\(.*\))?:?$"
_REMARK = r"(?i):|(?:\S+ ){4}|^[*(©]|^(?:end|source|notes?)\b|^[-=_`]{3}"
_STATISTIC = r"(?i)^(?:mean|average|avg|median|std|st\.? ?dev\.?|min|max|minimum|maximum|count|mittelwert):?$"


def tidy(
    header: Sequence[str] | None, columns: list[Cells], first_row: int, source: str
) -> tuple[list[str] | None, list[Cells], Any, list[str]]:
    """The header and columns without margins, empty rows, comments and footers; the rows' numbers; notes."""
    size = len(columns[0]) if columns else 0
    names = [] if header is None else [" ".join(name.split()) for name in header]
    names += [""] * (len(columns) - len(names))
    columns = columns + [Cells(np.full(size, np.nan))] * (len(names) - len(columns))
    filled = np.zeros(size, dtype=np.int32)
    kept = []
    for position, cells in enumerate(columns):
        present = ~cells.blank()
        filled += present
        if present.any() or names[position]:
            kept.append(position)
    names = [names[position] for position in kept]
    columns = [columns[position] for position in kept]
    if not filled.any():
        return None if header is None else names, [cells.take(slice(0)) for cells in columns], range(0), []

    end = int(np.flatnonzero(filled)[-1]) + 1
    comments = columns[0].matching("^(?:# |//)") | (columns[0].matching(r"^#[A-Za-z]+ ") & (filled == 1))
    repeats = np.zeros(size, dtype=bool) if header is None else _repeats(names, columns)
    footer = _footer(names, columns, filled, end)
    keep = (filled > 0) & ~comments & ~repeats
    keep[footer] = False
    notes = []
    rows = np.flatnonzero(keep)
    gaps = np.flatnonzero(filled[: rows[-1]] == 0) if rows.size else rows
    for skipped, reason in (
        (gaps, "empty" if len(columns) > 1 else "empty. If that means no loss, write 0"),
        (np.flatnonzero(comments), "a comment"),
        (np.flatnonzero(repeats), "the header again"),
        (footer, "a total or remark below the data"),
    ):
        if len(skipped):
            numbers = listed([str(row + first_row) for row in skipped], 5)
            notes.append(f"Skipped row{'s' * (len(skipped) > 1)} {numbers} of {source}: {reason}.")
    if len(rows) < size:
        columns = [cells.take(rows) for cells in columns]
        kept = [position for position, cells in enumerate(columns) if names[position] or not cells.blank().all()]
        names = [names[position] for position in kept]
        columns = [columns[position] for position in kept]
    return None if header is None else names, columns, rows + first_row, notes


def _repeats(names: list[str], columns: list[Cells]) -> Any:
    """The rows that repeat the header, as in files joined end to end."""
    found = np.ones(len(columns[0]), dtype=bool)
    for name, cells in zip(names, columns, strict=True):
        if name and found.any():
            found &= cells.matching("^" + "".join(rf"\x{{{ord(letter):x}}}" for letter in name[:200]) + "$")
    return found & any(names) & bool((contents(trimmed(names)) == Content.TEXT).any())


def _footer(names: list[str], columns: list[Cells], filled: Any, end: int) -> list[int]:
    """The last rows, if they are labelled as totals or hold only a remark."""
    found: list[int] = []
    known = {name.casefold() for name in names if name}
    tail = np.flatnonzero(filled[:end])[-_FOOT_ROWS:]
    for before, row in zip(tail[-2::-1], tail[:0:-1], strict=False):
        texts = trimmed([cells.text(row) for cells in columns])
        content = contents(texts)
        position = int(np.argmax(content != Content.BLANK))
        if content[position] != Content.TEXT:
            break
        label = texts.slice(position, 1)
        column = columns[position]
        among_labels = column.take(tail[: len(tail) // 2]).kind == "text"
        gaps = [above for above in range(max(0, row - 6), row) if not filled[above]]
        if np.isin(content, (Content.NUMBER, Content.DATE)).any():
            # "Total" may be one of the risks in a correlation matrix, and "Max" the name of a scenario.
            is_named = {column.text(row).casefold(), column.text(before).casefold()} <= known
            in_matrix = is_named if known else among_labels and row + 2 == len(columns)
            is_statistic = matches(label, _STATISTIC)[0] and (gaps or not among_labels or len(tail) == _FOOT_ROWS)
            is_footer = not in_matrix and (matches(label, f"{_TOTAL}|:$")[0] or is_statistic)
        else:
            set_off = any((filled[gap:row] <= 1).all() for gap in gaps)
            is_stray = filled[row] == 1 < filled[before] and not among_labels
            is_footer = set_off or (position == 0 and (matches(label, _REMARK)[0] or is_stray))
        if not is_footer:
            break
        found.append(int(row))
    return found[::-1]
