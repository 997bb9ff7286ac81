"""The immutable answer to a problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rrisk.core.checks import choice, count
from rrisk.core.errors import InputError
from rrisk.core.result_tables import Tables, evaluated
from rrisk.core.views import VIEWS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BASES = ("proven", "sampled", "estimate")
STATUSES = ("converged", "not_converged", "time_limit", "unbounded")
# A bracket is certified if its gap is at most this share of the margin over the reference, or this share of the figure.
SHARE_OF_MARGIN = 0.05
SHARE_OF_FIGURE = 0.001


@dataclass(frozen=True, kw_only=True)
class Point:
    """The bracket for one setting, such as one radius.

    Each side states its basis. `proven` holds for the given or drawn scenarios up to rounding, `sampled` holds up to
    `stderr`, and `estimate` guarantees nothing. A side that cannot be had is None. `reference` is the figure with no
    ambiguity, and `value` the best single answer. `extra` holds the family's further numbers.

    `evidence` is the dual solution behind the bound, as plain values and arrays. A run stores it for `rrisk verify`.

    A figure from the user's sample would be another on another sample. `data_stderr` is that standard error, and
    `data_interval` a 90% interval for the figure under the law that the rows came from, if they are independent.
    `margin_data_stderr` and `margin_data_interval` are the same for `value - reference`. None of them is a bound.
    """

    at: Mapping[str, Any]
    side: str
    reference: float | None
    value: float | None
    stderr: float | None = None
    lower: float | None = None
    lower_basis: str | None = None
    upper: float | None = None
    upper_basis: str | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)
    evidence: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)
    data_stderr: float | None = None
    data_interval: tuple[float, float] | None = None
    margin_data_stderr: float | None = None
    margin_data_interval: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        choice("side", self.side, ("worst", "best"))
        for name in ("reference", "value", "stderr", "lower", "upper", "data_stderr", "margin_data_stderr"):
            if (figure := getattr(self, name)) is not None:
                if math.isnan(figure):
                    raise FloatingPointError(f"The {name} at {dict(self.at)} came out as NaN.")
                object.__setattr__(self, name, float(figure))
        for name in ("lower", "upper"):
            if getattr(self, name) is None:
                object.__setattr__(self, f"{name}_basis", None)
            else:
                choice(f"{name}_basis", getattr(self, f"{name}_basis"), BASES)
        for name in ("data_interval", "margin_data_interval"):
            if (ends := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(map(float, ends)))
        object.__setattr__(self, "at", dict(self.at))
        object.__setattr__(self, "extra", dict(self.extra))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"evidence": evaluated(self.evidence)}

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The lower and the upper side, each None unless it is a finite bound."""
        return _bound(self.lower, self.lower_basis), _bound(self.upper, self.upper_basis)

    @property
    def width(self) -> float | None:
        """The bracket's width as a share of its larger end, or None unless both sides are finite bounds."""
        lower, upper = self.bounds
        if lower is None or upper is None:
            return None
        size = max(abs(lower), abs(upper))
        return max(upper - lower, 0.0) / size if size else 0.0

    @property
    def certified(self) -> bool:
        """Whether both sides are bounds, and the gap is at most 5% of the margin or 0.1% of the figure.

        The margin is the distance from the reference to the nearer side.
        """
        lower, upper = self.bounds
        if lower is None or upper is None:
            return False
        gap = abs(upper - lower)
        margin = 0.0 if self.reference is None else max(lower - self.reference, self.reference - upper)
        return gap <= SHARE_OF_MARGIN * margin or gap <= SHARE_OF_FIGURE * max(abs(lower), abs(upper))


def _bound(figure: float | None, basis: str | None) -> float | None:
    return figure if figure is not None and basis != "estimate" and math.isfinite(figure) else None


@dataclass(frozen=True)
class SavedModel:
    """A trained network as plain data: its registered kind, its constructor's arguments and its state.

    `network` is the user's factory, which is kept in memory and never stored.
    """

    kind: str
    spec: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray] = field(repr=False)
    network: Callable[[int, int], Any] | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """What a solver found.

    `title` names the figure. `warnings` say what may make it wrong for the reader's purpose, and are empty for a clean
    run; `notes` are the routine remarks. `details` is further JSON data.
    `tables` holds the extreme model and other tables by name; `history` has one row for each check during training.
    """

    problem: str
    status: str
    points: tuple[Point, ...]
    title: str = ""
    solver: str = "exact"
    seconds: float = 0.0
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    tables: Tables = field(default_factory=lambda: Tables({}))
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    models: Mapping[str, SavedModel] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        choice("status", self.status, STATUSES)
        object.__setattr__(self, "points", tuple(self.points))
        object.__setattr__(self, "notes", tuple(self.notes))
        object.__setattr__(self, "warnings", tuple(dict.fromkeys(self.warnings)))
        if not isinstance(self.tables, Tables):
            object.__setattr__(self, "tables", Tables(self.tables))

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def certified(self) -> bool:
        """Whether every point is certified."""
        return all(point.certified for point in self.points)

    def sample(self, size: int, point: int = 0, seed: int = 0) -> pd.DataFrame:
        """Equally likely draws from the extreme model of `points[point]`, for results with a `scenarios` table."""
        table = self.tables["scenarios"] if "scenarios" in self.tables else pd.DataFrame()
        if not {"point", "weight"} <= set(table):
            raise InputError(f"This result has no weighted scenarios to draw from. Its tables: {list(self.tables)}.")
        rows = table[table["point"] == count("point", point, at_least=0, at_most=len(self.points) - 1)]
        if rows.empty:
            raise InputError(f"Point {point} has no model. Choose one of {table['point'].unique().tolist()}.")
        chances = rows["weight"] / rows["weight"].sum()
        drawn = np.random.default_rng(seed).choice(len(rows), count("size", size), p=chances)
        return rows.iloc[drawn].drop(columns=["point", "weight"]).reset_index(drop=True)

    def summary(self) -> str:
        """The short table that the command line prints."""
        return VIEWS["summary"](self)

    def plot(self, name: str | None = None) -> Figure:
        """One of the report's figures, by default the first."""
        return _pick("plot", {plot.name: plot for plot in VIEWS["plots"](self)}, name).figure

    def model(self, name: str | None = None, *, network: Callable[[int, int], Any] | None = None) -> Any:
        """One of the trained networks in `models` as a torch module, by default the first.

        A stored run that was trained with your own `network` needs it again, since a run folder holds no code.
        """
        return VIEWS["model"](self.problem, _pick("trained model", self.models, name), network)

    def __repr__(self) -> str:
        return self.summary()


def _pick(what: str, options: Mapping[str, Any], name: str | None) -> Any:
    if not options:
        raise InputError(f"This result has no {what}.")
    return options[next(iter(options)) if name is None else choice(what, name, options)]
