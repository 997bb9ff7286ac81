"""Which search answers which measure."""

from dataclasses import replace

import numpy as np

from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.optimise.frontier import Line
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.knapsack.best_shortfall import BestShortfallSearch
from rrisk.problems.aggregation.knapsack.means import MeanSearch
from rrisk.problems.aggregation.knapsack.quantiles import QuantileSearch
from rrisk.problems.aggregation.knapsack.side import Side
from rrisk.problems.aggregation.models import Attained, Found


class KnapsackSearch:
    """Brackets for one side. Each call builds on the last, so radii are best asked for in rising order."""

    def __init__(self, discrete: DiscreteProblem, side: str) -> None:
        self.side = Side(discrete, side)
        self._unmoved = Attained.unmoved(discrete, side)
        self._last = self._unmoved
        self._search: MeanSearch | QuantileSearch | BestShortfallSearch | None = None

    def __call__(self, penalty: TransportPenalty, widest: float = float("inf")) -> Found:
        """`widest` asks for a gap smaller than the usual one."""
        side = self.side
        if side.is_fixed:
            return Found.below(Line(0.0, side.reference, None, {"kind": "fixed"}), penalty, self._unmoved)
        if isinstance(penalty, Ball) and penalty.radius == 0:
            return Found(self._unmoved, side.reference, evidence={"kind": "unmoved"})
        side.widest = widest
        self._search = self._search or self._chosen()
        start = self._unmoved.better(Attained.of(side.discrete, side.name, penalty, self._last.plan))
        side.effort.work = 0.0
        found = self._search.bracket(penalty, start)
        self._last = found.model
        if found.bound is not None and abs(found.bound - found.model.score) <= 1e-14 * np.abs(side.curve.heights).max():
            return replace(found, bound=found.model.score)  # Else a figure of 0 would seem 100% wide.
        return found

    def _chosen(self) -> MeanSearch | QuantileSearch | BestShortfallSearch:
        side = self.side
        if side.discrete.measure == "var":
            return QuantileSearch(side)
        return BestShortfallSearch(side) if (side.discrete.measure, side.name) == ("es", "best") else MeanSearch(side)
