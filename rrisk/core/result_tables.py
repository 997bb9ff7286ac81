"""A result's tables, and other parts of it that are made on first use. Unlike cached functions, they can be pickled."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar

import pandas as pd

from rrisk.core.checks import Array

Made = TypeVar("Made")
TableSource: TypeAlias = pd.DataFrame | Callable[[], Iterable[pd.DataFrame]]
_BOOKKEEPING = ("point", "source_row", "weight")


class Tables(Mapping[str, pd.DataFrame]):
    """Named tables. A large one is given as a function that yields it in chunks, and is built only on request."""

    def __init__(self, sources: Mapping[str, TableSource]) -> None:
        self._sources = dict(sources)

    def with_tables(self, **more: TableSource) -> Tables:
        return Tables(self._sources | more)

    def chunks(self, name: str) -> Iterable[pd.DataFrame]:
        source = self._sources[name]
        return [source] if isinstance(source, pd.DataFrame) else source()

    def __getitem__(self, name: str) -> pd.DataFrame:
        return pd.concat(self.chunks(name), ignore_index=True)

    def __contains__(self, name: object) -> bool:
        return name in self._sources

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)

    def __repr__(self) -> str:
        return f"Tables({', '.join(self)})"

    def __reduce__(self) -> tuple[type[Tables], tuple[dict[str, pd.DataFrame]]]:
        """The tables themselves are pickled, since the functions that make them may hold anything."""
        return Tables, (dict(self),)


def evaluated(value: Any) -> Any:
    """Nested mappings and lists, with each function in them replaced by its value."""
    if callable(value):
        return evaluated(value())
    if isinstance(value, Mapping):
        return {key: evaluated(item) for key, item in value.items()}
    return [evaluated(item) for item in value] if isinstance(value, list | tuple) else value


class Once(Generic[Made]):
    def __init__(self, make: Callable[[], Made]) -> None:
        self._make = make

    def __call__(self) -> Made:
        return self._made

    @cached_property
    def _made(self) -> Made:
        return self._make()


class LazyTable:
    """A source for `Tables`, for a small table that takes time to make."""

    def __init__(self, make: Callable[[], pd.DataFrame]) -> None:
        self._table = Once(make)

    def __call__(self) -> Iterator[pd.DataFrame]:
        yield self._table()


def risk_columns(names: Sequence[str], risks: Array) -> dict[str, Array]:
    """The risks by name, renamed where the name is one of the table's own."""
    taken, columns = {*_BOOKKEEPING, *names}, {}
    for name, column in zip(names, risks.T, strict=True):
        label = name
        while name in _BOOKKEEPING and label in taken:
            label += "_risk"
        columns[label] = column
    return columns
