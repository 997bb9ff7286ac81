"""The tables of a shift result: the extreme model, its starting scenarios, the C-transform and the shift field."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from rrisk.core.checks import Array, sides
from rrisk.core.result import Tables
from rrisk.problems.shift.preparation import padded
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.task import Model, Prices, Responder, Task
from rrisk.wasserstein.scenarios import Scenarios, chunks, plotted_points

# A drawn reference can be drawn again, so only about this many numbers of its models are kept. Atoms are kept whole.
KEPT_NUMBERS = 2_000_000


class Export:
    def __init__(self, problem: Shift, scenarios: Scenarios) -> None:
        self.problem, self.scenarios, self.notes = problem, scenarios, list[str]()
        self.names = [*problem.reference.names, *["noise_scale"] * (problem.noise is not None)]
        self.rows = len(scenarios.x)
        per_row = len(problem.penalties()) * len(sides(problem.side)) * (len(self.names) + 3)
        while scenarios.batches and self.rows > 256 and self.rows * per_row > KEPT_NUMBERS:
            self.rows //= 2
            self.notes = [
                f"The exported model covers the first {self.rows:,} drawn scenarios, so its means carry more sampling "
                "error than the figures do. Pass the scenarios as the reference to export all."
            ]
        self.weights = scenarios.weights[: self.rows] / scenarios.weights[: self.rows].sum()
        self._models: list[tuple[int, np.ndarray, Array, Array]] = []
        self._small: dict[str, list[pd.DataFrame]] = defaultdict(list)

    def add(
        self,
        point: int,
        task: Task,
        model: Model,
        prices: Prices,
        respond: Responder | None,
        own: dict[str, pd.DataFrame],
    ) -> None:
        for name, table in own.items():
            self._small[name].append(table.assign(point=point)[["point", *table.columns]])
        row, column = np.nonzero(model.chances[: self.rows])
        moved = self.scenarios.x[row] + model.moves[row, column] @ task.frame.T
        if self.problem.noise is not None:
            moved[:, 1] = np.abs(moved[:, 1])
        self._models.append((point, row, self.weights[row] * model.chances[row, column], moved))
        if respond is not None:
            x = plotted_points(self.scenarios.x[:, : self.problem.reference.dimension])
            x = x[np.isfinite(payoff := self.problem.payoff.values(x))]
            there, payoff = respond(padded(self.problem, x), prices), payoff[np.isfinite(payoff)]
            transform = payoff + task.sign * there.net_gains(prices)
            shifts = there.mean_moves() @ task.frame.T
            shifts[:, x.shape[1] :] = np.abs(shifts[:, x.shape[1] :])
            self._small["transform"].append(self._frame(x, point=point, payoff=payoff, transform=transform))
            self._small["field"].append(self._frame(shifts, point=point))

    def tables(self) -> Tables:
        if not self._models:
            return Tables({})
        x = self.scenarios.x[: self.rows, : self.problem.reference.dimension]
        starts = self._frame(x, source_row=self.scenarios.source[: self.rows], weight=self.weights)
        small = {name: pd.concat(parts, ignore_index=True) for name, parts in self._small.items()}
        return Tables({"scenarios": self._moved, "reference": starts, **small})

    def _moved(self) -> Iterator[pd.DataFrame]:
        for point, row, weight, moved in self._models:
            for part in chunks(len(row), len(self.names) + 3):
                source = self.scenarios.source[row[part]]
                yield self._frame(moved[part], point=point, source_row=source, weight=weight[part])

    def _frame(self, x: Array, **columns: object) -> pd.DataFrame:
        values = pd.DataFrame(x, columns=self.names[: x.shape[1]])
        return pd.concat([pd.DataFrame(columns, index=values.index), values], axis=1)
