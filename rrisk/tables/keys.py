"""The `data` keys that say what a table means, how a message spells them, and the row filter `data.where`."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import yaml

from rrisk.core.checks import choice, count
from rrisk.core.errors import InputError
from rrisk.core.text import printable
from rrisk.tables.names import listed
from rrisk.tables.table import Table

MOST_SCENARIOS = 20_000_000
VALUES = ("losses", "gains", "prices")
Names: TypeAlias = str | Sequence[str]
_BARE = re.compile(r"[A-Za-z0-9_./][A-Za-z0-9_./-]*")
_RESERVED = re.compile(r"true|false|null|inf|nan|[\d._]+(e-?\d+)?", re.I)


@dataclass(frozen=True)
class TableKeys:
    """What the user said about a table. None leaves a matter open, and False says that no column plays that part."""

    columns: Sequence[str] | None = None
    weights: str | None = None
    where: Mapping[str, Any] | None = None
    scenario: Names | Literal[False] | None = None
    scenarios: int | None = None
    risk: str | None = None
    rates: str | Literal[False] | None = None
    uncertainty: Names | Literal[False] | None = None
    values: str | None = None
    periods: int | None = None

    def __post_init__(self) -> None:
        if self.values is not None:
            object.__setattr__(self, "values", choice("data.values", str(self.values).lower(), VALUES))
        for key in ("scenarios", "periods"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, count(f"data.{key}", getattr(self, key)))
        require_scenarios(self.scenarios or 0, "data.scenarios asks for")
        object.__setattr__(self, "where", conditions(self.where))
        if self.rates and self.weights is not None:
            raise InputError("The rates say how often each event occurs, so data.weights has no part. Drop it.")
        if self.values == "prices" and (self.rates or self.scenarios):
            raise InputError("With data.values=prices each step is a scenario. Drop data.rates and data.scenarios.")

    @property
    def scenario_columns(self) -> list[str]:
        return _as_list(self.scenario)

    def found_in(self, table: Table) -> Self:
        """The same keys, with each column spelled as the table spells it."""

        def found(key: str) -> Any:
            given = getattr(self, key)
            if given is None or given is False:
                return given
            names = [table.require(name) for name in _as_list(given)]
            if not names or len(set(names)) < len(names):
                raise InputError(f"data.{key} is [{listed(names)}]. Name at least one column, and each only once.")
            if len(names) > 1 and key in ("weights", "risk", "rates"):
                raise InputError(f"data.{key} takes one column, not {listed(names)}.")
            return names if len(names) > 1 or key in ("columns", "uncertainty") else names[0]

        named = {key: found(key) for key in ("columns", "weights", "scenario", "risk", "rates", "uncertainty")}
        parts: dict[str, str] = {}
        for key, given in named.items():
            for name in _as_list(given):
                if parts.setdefault(name, key) != key:
                    raise InputError(f"{name} is given as both data.{parts[name]} and data.{key}. Keep one.")
        where = {table.require(str(name)): value for name, value in (self.where or {}).items()}
        return replace(self, where=where or None, **named)

    def given(self) -> dict[str, Any]:
        """The keys that are set, as JSON values."""
        found = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {key: _plain(value) for key, value in found.items() if value is not None}


class KeysNeeded(InputError):
    """The table cannot be read as it was asked for. `keys` would read it."""

    def __init__(self, message: str, keys: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.keys = dict(keys or {})


def require_scenarios(size: float, what: str) -> None:
    if size > MOST_SCENARIOS:
        raise InputError(f"{what} {size:,.0f} scenarios, and the limit is {MOST_SCENARIOS:,}. Use fewer.")


def advice(**keys: Any) -> str:
    """The keys for the command line and for Python.

    >>> print(advice(scenario="Year", where={"Peril": "Wind"}))
    data.scenario=Year 'data.where={Peril: Wind}' (in Python, read_sample with scenario='Year', where={'Peril': 'Wind'})
    """
    arguments = ", ".join(f"{key}={_plain(value)!r}" for key, value in keys.items())
    return f"{typed(**keys)} (in Python, read_sample with {arguments})"


def typed(**keys: Any) -> str:
    """The `data` keys as they are typed in a shell."""
    return " ".join(spelled(f"data.{key}", value) for key, value in keys.items())


def spelled(key: str, value: Any) -> str:
    """One override, quoted for Hydra and then for the shell. A name is found by its printable spelling too."""
    word = printable(f"{key}={_for_hydra(_plain(value))}")
    return f'"{word}"' if "'" in word and not re.search(r'["$`\\!]', word) else shlex.quote(word)


def _for_hydra(value: Any) -> str:
    if isinstance(value, dict):
        value = {key.removeprefix("#") or key: item for key, item in value.items()}
        if not all(re.fullmatch(r"[A-Za-z0-9_ ]*[A-Za-z][A-Za-z0-9_ ]*", key) for key in value):
            # Hydra cannot quote a key, so this reaches us as text.
            return json.dumps(value, ensure_ascii=False).replace("${", "\\${")
        return "{" + ", ".join(f"{key}: {_for_hydra(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_for_hydra, value))}]"
    if not isinstance(value, str):
        return str(value).lower()
    if _BARE.fullmatch(value) and not _RESERVED.fullmatch(value):
        return value
    escaped = re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + ("\\'" if found[2] else ""), value)
    return "'" + escaped.replace("${", "\\${") + "'"


def _as_list(given: Any) -> list[str]:
    if given is None or given is False:
        return []
    return [str(given)] if isinstance(given, str | int | float) else [str(name) for name in given]


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)


def conditions(where: Mapping[str, Any] | str | None) -> Mapping[str, Any] | None:
    """`data.where` as a mapping. It arrives as text if a column's name has marks that Hydra's grammar reserves."""
    found = where
    if isinstance(where, str):
        with suppress(yaml.YAMLError):
            found = yaml.load(where, yaml.BaseLoader)  # Builds only text, so that NO stays Norway.
    if found is not None and not isinstance(found, Mapping):
        raise InputError(f"data.where is {where!r}. Give columns and values, as in 'data.where={{Region: North}}'.")
    return found


def select_rows(table: Table, where: Mapping[str, Any] | str | None) -> Table:
    """The rows in which each named column has the given value, or one of a list of values.

    Text matches in any case, and numbers and dates in any spelling. The table gains a note, and its rows keep their
    places in messages.
    """
    where = conditions(where)
    if not where:
        return table
    keep = np.ones(len(table), dtype=bool)
    met: list[str] = []
    for name, wanted in where.items():
        column = table.require(str(name))
        values = list(wanted) if isinstance(wanted, list | tuple | set | np.ndarray | range) else [wanted]
        labels, codes = table.labels(column)
        if not values:
            raise InputError(f"data.where gives no value for {column}. Give one, or a list.")
        matching = np.zeros(len(labels), dtype=bool)
        for value in values:
            found = _matching(table, column, labels, codes, value)
            if not found[codes[keep]].any():
                present = [str(label) for label in labels[np.unique(codes[keep])][:10_000]]
                among = f" where {' and '.join(met)}" if met else ""
                raise InputError(
                    f"No row of {table.source}{among} has {column} = {value} (data.where). "
                    f"Choose from: {listed(present, 20)}."
                )
            matching |= found
        keep &= matching[codes]
        met.append(f"{column} is {' or '.join(map(str, values))}")
    kept = table.take(np.flatnonzero(keep))
    kept.notes += (f"Kept {len(kept):,} of {len(table):,} rows of {table.source}, where {' and '.join(met)}.",)
    return kept


def _matching(table: Table, column: str, labels: np.ndarray, codes: np.ndarray, value: Any) -> np.ndarray:
    """Which of a column's distinct labels mean `value`."""
    text = "" if value is None else str(value).strip()
    if labels.dtype.kind in "iuf":
        return labels == _number(text)
    spelled = np.array([str(label) for label in labels], dtype=object)
    if (exact := spelled == text).any() and table.kind(column) != "text":
        return exact
    found = np.array([printable(label).casefold() == printable(text).casefold() for label in spelled], dtype=bool)
    if found.any():
        return found
    try:
        if table.kind(column) == "date":
            found[codes[table.dates(column) == np.datetime64(text, "D")]] = True
        elif table.kind(column) == "number":
            found[codes[table.numbers(column, allow_missing=True) == _number(text)]] = True
    except InputError:
        raise
    except ValueError:
        pass  # The value is no date, so no row has it.
    return found


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
