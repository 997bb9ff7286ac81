"""A run folder as plain data. Nothing in it is imported, unpickled or instantiated."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rrisk.core.errors import InputError
from rrisk.core.stored_tables import inside, read_stored
from rrisk.verify.audit import GIVEN, Audit, CannotRecheck, Scale

Array = NDArray[np.float64]
Record = dict[str, Any]


class StoredPoint(dict[str, Any]):
    """A point of `result.json`. The `sign` of an infimum is -1: it is minus the supremum of the negated figure.

    The `near` side, "lower" or "upper", is attained by a model. The `far` one is proven by a dual solution.
    """

    def __init__(self, number: int, record: Record) -> None:
        super().__init__(record)
        self.number = number
        self.sign = {"worst": 1, "best": -1}[record["side"]]
        self.near, self.far = ("lower", "upper")[:: self.sign]

    def is_bound(self, end: str) -> bool:
        return self[end] is not None and self[f"{end}_basis"] != "estimate"

    def recheck(self, audit: Audit, scale: Scale, model: Callable[[], float], dual: Callable[[], float]) -> None:
        """`model` checks that the stored model is admissible, and gives its figure. `dual` gives its bound."""
        for end, what, find in ((self.near, "the model's figure", model), (self.far, "the dual's bound", dual)):
            if self.is_bound(end):
                with audit.attempt(what):
                    audit.side(self, end, what, find(), scale)


@dataclass
class Run:
    """`result` is `result.json`, and `record` is `run.json`, whose `settings` are the config by dotted key.

    `files` says where each input file is now. `own_code` is what the auditor named: one function, or several by name.
    """

    folder: Path
    result: Record
    record: Record
    files: dict[str, Path]
    own_code: Any
    audit: Audit
    _replaced: set[str] = field(default_factory=set)
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    _arrays: dict[str, Record] = field(default_factory=dict)

    @property
    def settings(self) -> Record:
        return self.record["settings"]

    @property
    def is_sealed(self) -> bool:
        """Whether the release that wrote the folder hashed its own files. The first to do so also records a commit."""
        return "outputs" in self.record or "commit" in self.record

    @cached_property
    def points(self) -> list[StoredPoint]:
        return [StoredPoint(*entry) for entry in enumerate(self.result["points"])]

    def each_point(self) -> Iterator[StoredPoint]:
        """Checks go under each point's heading until the next."""
        for point in self.points:
            self.audit.section = f"Point {point.number}: the {place(point['side'], point['at'], 10)}"
            yield point

    def group(self, prefix: str) -> Record:
        """The settings below a key, such as "loss"."""
        return below(self.settings, prefix)

    def file(self, name: Any) -> str:
        if str(name) not in self.files:
            raise CannotRecheck(f"the run recorded no hash of {name}")
        return str(self.files[str(name)])

    def own(self, name: str) -> Any:
        """The code that the auditor named in place of the run's own `name`."""
        self._replaced.add(name)
        named = self.own_code if isinstance(self.own_code, Mapping) else {name: self.own_code}
        if named.get(name) is None or (len(self._replaced) > 1 and named is not self.own_code):
            raise CannotRecheck(
                f"it used the user's own {name!r}, and nothing is run on a folder's word. If you trust that code, name "
                "it: --loss MODULE.NAME --config-dir DIR. Give --loss for each function that the run used"
            )
        self.audit.say(GIVEN, f"the code that you named is the run's {name!r}, and has the properties declared for it")
        return named[name]

    def table(self, name: str, point: StoredPoint | None = None) -> pd.DataFrame:
        if name not in self.result["tables"]:
            raise CannotRecheck(f"the run stored no {name}.csv")
        if name not in self._tables:
            self._tables[name] = next(read_stored(self.folder, self.result["tables"][name]))
        table = self._tables[name]
        return table if point is None else table[table.iloc[:, list(table).index("point")] == point.number]

    def arrays(self, file: str) -> Record:
        if file not in self._arrays:
            try:
                with np.load(inside(self.folder, file), allow_pickle=False) as arrays:
                    self._arrays[file] = dict(arrays)
            except (OSError, EOFError, zipfile.BadZipFile) as error:
                raise InputError(f"{file} is missing or damaged ({error})") from None
        return self._arrays[file]

    def has_evidence(self, point: StoredPoint) -> bool:
        return "evidence" in self.result and self.result["evidence"]["points"][point.number] is not None

    def evidence(self, point: StoredPoint) -> Record:
        """The dual solution that was stored for a point."""
        if "evidence" not in self.result:
            raise CannotRecheck("an earlier release wrote this folder, with no dual solution. Repeat the run")
        if not self.has_evidence(point):
            raise CannotRecheck("the run stored no dual solution for it")
        return self._with_arrays(self.result["evidence"]["points"][point.number])

    def _with_arrays(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._with_arrays(item) for item in value]
        if not isinstance(value, dict):
            return value
        if list(value) != ["array"]:
            return {key: self._with_arrays(item) for key, item in value.items()}
        return self.arrays(self.result["evidence"]["file"])[value["array"]]


def below(keys: Record, prefix: str) -> Record:
    """The entries of a mapping, which a flat config gives dotted keys."""
    return {key.removeprefix(f"{prefix}."): value for key, value in keys.items() if key.startswith(f"{prefix}.")}


def listed(setting: Any) -> list[Any]:
    """A setting that may be one value, a list, or null."""
    return [] if setting is None else setting if isinstance(setting, list) else [setting]


def place(side: str, at: Record, digits: int) -> str:
    """Such as "worst case at radius 0.1"."""
    parts = [f"{key} {value:.{digits}g}" if isinstance(value, float) else f"{key} {value}" for key, value in at.items()]
    return f"{side} case at {', '.join(parts)}" if parts else f"{side} case"
