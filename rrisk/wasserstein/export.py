"""The tables of a result: the extreme model, its starting scenarios, the C-transform and the shift field."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.result import Tables
from rrisk.wasserstein.scenarios import Scenarios, chunks
from rrisk.wasserstein.task import Moves, Solution, Task

# A drawn reference can be drawn again, so only about this many numbers of its models are kept. Atoms are kept whole.
KEPT_NUMBERS = 2_000_000


class Export:
    """`names` are those of the reference's columns, and `added` those of further coordinates that start at zero."""

    def __init__(self, names: Sequence[str], added: Sequence[str], points: int) -> None:
        self.names = [*names, *added]
        self.columns = len(names)
        self.allowance = KEPT_NUMBERS // points
        self.notes: list[str] = []
        self._starts: dict[Scenarios, Scenarios] = {}
        self._models: list[tuple[int, Task, Moves]] = []
        self._small: dict[str, list[pd.DataFrame]] = defaultdict(list)

    def add(self, point: int, task: Task, solution: Solution) -> None:
        if task.scenarios not in self._starts:
            self._starts[task.scenarios] = self._kept(task)
        moves = solution.model.moves
        self._models.append((point, task, moves.pick(moves.row < len(self._starts[task.scenarios].x))))
        for name, table in solution.tables.items():
            self._small[name].append(table.assign(point=point)[["point", *table.columns]])
        if solution.respond is None:
            return
        x = _plotted_points(task.scenarios.typical[:, : self.columns], task.nonnegative)
        x = np.pad(x, ((0, 0), (0, task.dimension - x.shape[1])))
        x = x[np.isfinite(task.values(x))]
        there = solution.respond(x, solution.multipliers)
        payoff = task.sign * task.values(x)
        transform = payoff + task.sign * there.net_gains(solution.multipliers)
        self._small["transform"].append(
            self._frame(x[:, : self.columns], point=point, payoff=payoff, transform=transform)
        )
        if task.degree == 1:  # A martingale's mean move is zero.
            self._small["field"].append(self._frame(task.ends(x, there.mean_moves()) - x, point=point))

    def is_whole(self, task: Task) -> bool:
        """Whether all of an added task's scenarios are exported."""
        return len(self._starts[task.scenarios].x) == len(task.scenarios.x)

    def tables(self) -> Tables:
        if not self._models:
            return Tables({})
        small = {name: pd.concat(parts, ignore_index=True) for name, parts in self._small.items()}
        return Tables({"scenarios": self._moved, "reference": self._unmoved, **small})

    def _kept(self, task: Task) -> Scenarios:
        scenarios = task.scenarios
        if not scenarios.drawn:
            return scenarios
        rows = len(scenarios.x)
        while rows > 256 and rows * task.usual_points * (task.dimension + 3) > self.allowance:
            rows //= 2
        if rows < len(scenarios.x):
            self.notes.append(
                f"The exported model covers the first {rows:,} drawn scenarios, so its means carry more sampling "
                "error than the figures do. Pass the scenarios as the reference to export all."
            )
        kept = scenarios.pilot(rows)
        # Each number of assets has draws of its own, which are numbered on from the earlier ones.
        earlier = sum(len(starts.x) for starts in self._starts.values())
        return Scenarios(kept.x, kept.weights, earlier + kept.source, drawn=True)

    def _moved(self) -> Iterator[pd.DataFrame]:
        width = max(task.dimension for _, task, _ in self._models)
        for point, task, moves in self._models:
            starts = self._starts[task.scenarios]
            for part in chunks(len(moves.row), width + 3):
                row, chance, move = moves.pick(part)
                ends = _widened(task.ends(starts.x[row], move), width)
                yield self._frame(ends, point=point, source_row=starts.source[row], weight=starts.weights[row] * chance)

    def _unmoved(self) -> Iterator[pd.DataFrame]:
        widest = max(self._starts.values(), key=lambda starts: starts.x.shape[1])
        for starts in self._starts.values() if widest.drawn else [widest]:
            x = _widened(starts.x, widest.x.shape[1])[:, : self.columns]
            yield self._frame(x, source_row=starts.source, weight=starts.weights)

    def _frame(self, x: Array, **columns: object) -> pd.DataFrame:
        values = pd.DataFrame(x, columns=self.names[: x.shape[1]])
        return pd.concat([pd.DataFrame(columns, index=values.index), values], axis=1)


def _widened(x: Array, width: int) -> Array:
    return np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=np.nan)


def _plotted_points(x: Array, nonnegative: bool) -> Array:
    """A grid over the bulk of the scenarios in one or two dimensions; in more, some of the scenarios."""
    if x.shape[1] > 2:
        return x[:: -(-len(x) // 256)]
    low, high = np.quantile(x, [0.001, 0.999], axis=0)
    room = np.where(low == high, np.abs(low) / 2 + (low == 0), (high - low) / 2 if len(x) < 100 else 0.0)
    axes = np.linspace((low - room).clip(0 if nonnegative else None), high + room, 301 if x.shape[1] == 1 else 41).T
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, x.shape[1])
