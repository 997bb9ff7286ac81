"""A run folder as plain data. Nothing in it is imported, unpickled or instantiated."""

import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rrisk.core.errors import InputError
from rrisk.io.stored_tables import inside, read_stored
from rrisk.verify.audit import GIVEN, Audit, CannotRecheck

Array = NDArray[np.float64]
Record = dict[str, Any]


@dataclass
class Run:
    """`result` is `result.json`. `settings` is the question as it was asked, from `run.json`, by dotted key.

    `files` says where each input file is now. `own_code` is what the auditor named: one function, or several by name.
    """

    folder: Path
    result: Record
    settings: Record
    files: dict[str, Path] = field(default_factory=dict)
    own_code: Any = None
    _replaced: set[str] = field(default_factory=set)
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    _arrays: dict[str, Record] = field(default_factory=dict)

    def group(self, prefix: str) -> Record:
        """The settings below a key, such as "loss"."""
        start = f"{prefix}."
        return {key.removeprefix(start): value for key, value in self.settings.items() if key.startswith(start)}

    def file(self, name: Any) -> str:
        if str(name) not in self.files:
            raise CannotRecheck(f"the run recorded no hash of {name}")
        return str(self.files[str(name)])

    def own(self, audit: Audit, name: str) -> Any:
        """The code that the auditor named in place of the run's own `name`."""
        self._replaced.add(name)
        named = self.own_code if isinstance(self.own_code, Mapping) else {name: self.own_code}
        if named.get(name) is None or (len(self._replaced) > 1 and named is not self.own_code):
            raise CannotRecheck(
                f"it used the user's own {name!r}, and nothing is run on a folder's word. If you trust that code, name "
                "it: --loss MODULE.NAME --config-dir DIR. Give --loss for each function that the run used"
            )
        audit.say(GIVEN, f"the code that you named is the run's {name!r}, and has the properties declared for it")
        return named[name]

    def table(self, name: str, point: int | None = None) -> pd.DataFrame:
        if name not in self.result["tables"]:
            raise CannotRecheck(f"the run stored no {name}.csv")
        if name not in self._tables:
            self._tables[name] = next(read_stored(self.folder, self.result["tables"][name]))
        table = self._tables[name]
        return table if point is None else table[table.iloc[:, list(table).index("point")] == point]

    def arrays(self, file: str) -> Record:
        if file not in self._arrays:
            try:
                with np.load(inside(self.folder, file), allow_pickle=False) as arrays:
                    self._arrays[file] = dict(arrays)
            except (OSError, EOFError, zipfile.BadZipFile) as error:
                raise InputError(f"{file} is missing or damaged ({error})") from None
        return self._arrays[file]

    def has_evidence(self, point: int) -> bool:
        return "evidence" in self.result and self.result["evidence"]["points"][point] is not None

    def evidence(self, point: int) -> Record:
        """The dual solution that was stored for a point."""
        if "evidence" not in self.result:
            raise CannotRecheck("an earlier release wrote this folder, with no dual solution. Repeat the run")
        if not self.has_evidence(point):
            raise CannotRecheck("the run stored no dual solution for it")
        return self._with_arrays(self.result["evidence"]["points"][point])

    def points(self, audit: Audit) -> Iterator[tuple[int, Record]]:
        """Each point with its number. Checks go under its heading until the next."""
        for index, point in enumerate(self.result["points"]):
            settings = [
                f"{key} {value:.10g}" if isinstance(value, float) else f"{key} {value}"
                for key, value in point["at"].items()
            ]
            audit.section = ", ".join([f"Point {index}: the {point['side']} case", *settings])
            yield index, point

    def _with_arrays(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._with_arrays(item) for item in value]
        if not isinstance(value, dict):
            return value
        if list(value) != ["array"]:
            return {key: self._with_arrays(item) for key, item in value.items()}
        return self.arrays(self.result["evidence"]["file"])[value["array"]]


def sign_of(point: Record) -> int:
    """1 for a supremum. An infimum is minus the supremum of the negated figure."""
    return {"worst": 1, "best": -1}[point["side"]]


def attained_end(point: Record) -> str:
    return "lower" if sign_of(point) > 0 else "upper"


def dual_end(point: Record) -> str:
    return "upper" if sign_of(point) > 0 else "lower"


def is_bound(point: Record, end: str) -> bool:
    return point[end] is not None and point[f"{end}_basis"] != "estimate"
