"""The tables of a martingale result: the extreme model, its starting scenarios, and the C-transform."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from rrisk.core.checks import Array, sides
from rrisk.core.errors import InputError
from rrisk.core.result import Tables
from rrisk.problems.martingale.kernels import Pointwise
from rrisk.problems.martingale.multipliers import Moves, Responder, Response, respond
from rrisk.problems.martingale.problem import Martingale
from rrisk.wasserstein.scenarios import Scenarios, chunks, plotted_points

# A drawn reference can be drawn again, so only about this many numbers of its model are kept. Atoms are kept whole.
KEPT_NUMBERS = 1_000_000
OWN_COLUMNS = ("point", "source_row", "weight", "payoff", "transform")


class Export:
    def __init__(self, problem: Martingale) -> None:
        names = problem.reference.names[: max(problem.assets)]
        if len({*names, *OWN_COLUMNS}) < len(names) + len(OWN_COLUMNS):
            raise InputError(f"The assets need different names, and none of {', '.join(OWN_COLUMNS)}. Rename them.")
        self.names = list(names)
        self.notes: list[str] = []
        self._allowance = KEPT_NUMBERS // (len(problem.h) * len(problem.assets) * len(sides(problem.side)))
        self._models: list[tuple[int, Scenarios, Moves]] = []
        self._transforms: list[pd.DataFrame] = []

    def add(
        self, point: int, task: Pointwise, scenarios: Scenarios, found: Response, responder: Responder, plotted: bool
    ) -> None:
        moves, rows = found.moves, len(scenarios.x)
        while scenarios.batches and rows > 16 and len(moves.row) * (scenarios.x.shape[1] + 3) > self._allowance:
            rows //= 2
            moves = moves.pick(moves.row < rows)
        if rows < len(scenarios.x):
            self.notes.append(
                "The exported model covers only the first of the drawn scenarios, so its means carry more sampling "
                "error than the figures do. Pass the scenarios as the reference to export all."
            )
        weights = scenarios.weights[:rows] / scenarios.weights[:rows].sum()
        kept = replace(scenarios, x=scenarios.x[:rows], weights=weights, source=scenarios.source[:rows])
        self._models.append((point, kept, moves))
        if plotted:
            x = plotted_points(scenarios.x, task.nonnegative)
            there = respond(responder, replace(task, multiplier=found.multiplier), x)
            payoff = task.payoff.values(x)
            transform = payoff + task.sign * (there.change - found.multiplier * there.moment)
            self._transforms.append(self._frame(x, point=point, payoff=payoff, transform=transform))

    def tables(self) -> Tables:
        if not self._models:
            return Tables({})
        transform = {"transform": pd.concat(self._transforms, ignore_index=True)} if self._transforms else {}
        return Tables({"scenarios": self._moved, "reference": self._starts, **transform})

    def _moved(self) -> Iterator[pd.DataFrame]:
        for point, scenarios, moves in self._models:
            for part in chunks(len(moves.row), len(self.names) + 3):
                row = moves.row[part]
                weight = scenarios.weights[row] * moves.chance[part]
                prices = scenarios.x[row] + moves.move[part]
                yield self._frame(prices, point=point, source_row=scenarios.source[row], weight=weight)

    def _starts(self) -> Iterator[pd.DataFrame]:
        """Each point's scenarios are the first rows and columns of one table."""
        kept = [scenarios for _, scenarios, _ in self._models]
        longest = max(kept, key=lambda scenarios: len(scenarios.x))
        x = np.full((len(longest.x), len(self.names)), np.nan)
        for scenarios in kept:
            x[: len(scenarios.x), : scenarios.x.shape[1]] = scenarios.x
        yield self._frame(x, source_row=longest.source, weight=longest.weights)

    def _frame(self, x: Array, **columns: object) -> pd.DataFrame:
        prices = pd.DataFrame(x, columns=self.names[: x.shape[1]]).reindex(columns=self.names)
        return pd.concat([pd.DataFrame(columns, index=prices.index), prices], axis=1)
