"""A small table that takes time to make."""

from collections.abc import Callable, Iterator
from functools import cached_property

import pandas as pd


class LazyTable:
    """A source for `Tables`: it is made when it is first read, and then kept."""

    def __init__(self, make: Callable[[], pd.DataFrame]) -> None:
        self._make = make

    def __call__(self) -> Iterator[pd.DataFrame]:
        yield self._table

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self._make()
