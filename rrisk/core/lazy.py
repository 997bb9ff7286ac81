"""Parts of a result that are made on first use, and then kept. Unlike a cached function, they can be pickled."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, Generic, TypeVar

import pandas as pd

Made = TypeVar("Made")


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
