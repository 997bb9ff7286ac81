"""The tables that hold a result's models, and take them apart. Each is built only when it is read.

| Table | One row for each | Says |
|---|---|---|
| `scenarios`, `reference` | Part of a scenario | Every point's model; the reference, if it was drawn |
| `contributions` (ES), `tail_means` | Point and risk | The mean of its own, gross value in the tail of the loss |
| `exceedance` | Return period | VaR at 1 - 1 / period |
| `pairs` | Pair of risks | The chance that both are in their own tails, given that the rarer one is |
| `drivers` | Scenario | Those that add most to the figure |
| `undiversified` | Risk | Its figure alone; for a loss other than the sum, the figure with all risks in step |
| `preview` | Scenario | An even selection, for plots |

Tail means add up to the ES of the sum, and to no other figure. Many models reach an extreme figure, so the tail means,
pairs and drivers of the one that was found are an example, and largely follow the cost's weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.result_tables import LazyTable, Once, TableSource, risk_columns
from rrisk.functions.reinsurance import Programme
from rrisk.functions.tails import Tail, upper_tail
from rrisk.problems.aggregation.brackets import Bracket
from rrisk.problems.aggregation.discrete import MASS_ROUNDING, SIGNS, DiscreteProblem
from rrisk.problems.aggregation.rival_distances import comonotone

USUAL_TAIL = 0.05  # What counts as extreme, if the measure has no level.
_USUAL_PERIODS = (2, 5, 10, 20, 25, 50, 100, 200, 250, 500, 1000, 2000, 5000, 10_000)


@dataclass
class Breakdown:
    """The point -1 is the reference. Most tables take only each side's furthest model."""

    discrete: DiscreteProblem
    brackets: Sequence[Bracket]

    def __post_init__(self) -> None:
        # A model at a finite radius goes before that under any dependence. Several tables read it, so it is built once.
        ranks = [(0 < each.at.get("radius", 1) < np.inf, each.attained) for each in self.brackets]
        furthest = {self.brackets[index].side: index for index in sorted(range(len(ranks)), key=ranks.__getitem__)}
        self.furthest = list(furthest.values())
        self.plans = [Once(each.plan) if i in self.furthest else each.plan for i, each in enumerate(self.brackets)]

    def tables(self) -> dict[str, TableSource]:
        discrete = self.discrete
        tables: dict[str, TableSource] = {
            "scenarios": self._scenarios,
            "contributions" if discrete.measure == "es" else "tail_means": LazyTable(self._contributions),
            "preview": self._preview,
            "exceedance": self._exceedance,
            "drivers": self._drivers,
        }
        if discrete.sampled:
            tables["reference"] = self._reference
        if discrete.dimension > 1:
            tables["pairs"] = self._pairs
        if discrete.mass is not None or (discrete.measure == "mean" and not discrete.structure.is_sum):
            tables["undiversified"] = LazyTable(self._undiversified)
        return tables

    def _law(self, point: int) -> tuple[Array, Array]:
        """The risks and their weights."""
        if point < 0:
            return self.discrete.values, self.discrete.weights
        plan = self.plans[point]()
        return plan.risks(self.discrete), plan.weights

    def _scenarios(self, chunk_rows: int = 250_000) -> Iterator[pd.DataFrame]:
        discrete = self.discrete
        for point, make_plan in enumerate(self.plans):
            plan = make_plan()
            for start in range(0, len(plan.weights), chunk_rows):
                rows = slice(start, start + chunk_rows)
                known = {"point": point, "source_row": discrete.rows[plan.sources[rows]], "weight": plan.weights[rows]}
                risks = discrete.combined(discrete.values, plan.donors[rows])
                yield pd.DataFrame(known | risk_columns(discrete.names, risks))

    def _reference(self) -> Iterator[pd.DataFrame]:
        yield pd.DataFrame({"weight": self.discrete.weights} | risk_columns(self.discrete.names, self.discrete.values))

    def _preview(self, size: int = 2000) -> Iterator[pd.DataFrame]:
        for point in (-1, *self.furthest):
            risks, weights = self._law(point)
            order = np.argsort(self.discrete.losses_at(risks))
            rows = order[np.searchsorted(np.cumsum(weights[order]), (np.arange(size) + 0.5) / size)]
            yield pd.DataFrame({"point": point} | risk_columns(self.discrete.names, risks[rows]))

    def _exceedance(self) -> Iterator[pd.DataFrame]:
        discrete = self.discrete
        longest = float(np.clip(1 / discrete.weights.min(), 4, 100 * len(discrete)))
        usual = [period for period in _USUAL_PERIODS if period <= longest]
        own = [] if discrete.mass is None else [1 / discrete.mass]
        periods = np.unique(np.concatenate([np.geomspace(2, longest, 200), usual, own]))
        for point in (-1, *self.furthest):
            risks, weights = self._law(point)
            curves = {"loss": _passed_once_in(periods, discrete.loss.values(risks), weights)}
            if isinstance(discrete.loss, Programme):
                curves["gross"] = _passed_once_in(periods, risks.sum(1), weights)
            yield pd.DataFrame({"point": point, "return_period": periods} | curves)

    def _undiversified(self) -> pd.DataFrame:
        discrete = self.discrete
        if not discrete.structure.is_sum:
            return pd.DataFrame({"risk": ["all in step"], "figure": [comonotone(discrete).risk(discrete)]})
        figures = [discrete.risk(column, discrete.weights) for column in discrete.values.T]
        return pd.DataFrame({"risk": discrete.names, "figure": figures})

    def _contributions(self) -> pd.DataFrame:
        reference = self._tail_means(-1)
        parts = []
        for point, bracket in enumerate(self.brackets):
            extreme = self._tail_means(point) if bracket.tail_means is None else bracket.tail_means
            parts.append({"point": point, "risk": self.discrete.names, "reference": reference, "extreme": extreme})
        return pd.concat(map(pd.DataFrame, parts), ignore_index=True)

    def _tail_means(self, point: int) -> Array:
        risks, weights = self._law(point)
        tail = self._tail(self.discrete.losses_at(risks), weights)
        return tail.mean(risks) if len(tail.rows) else np.full(risks.shape[1], np.nan)

    def _tail(self, losses: Array, weights: Array) -> Tail:
        if self.discrete.measure != "exceedance":
            return upper_tail(losses, weights, self.discrete.mass or USUAL_TAIL)
        rows = np.flatnonzero(losses > self.discrete.cutoff)
        return Tail(self.discrete.cutoff, rows, weights[rows])

    def _pairs(self, most: int = 100) -> Iterator[pd.DataFrame]:
        first, second = np.triu_indices(self.discrete.dimension, 1)
        names = np.array(self.discrete.names, dtype=object)
        reference = self._together(*self._law(-1))[first, second]
        for point in self.furthest:
            extreme = self._together(*self._law(point))[first, second]
            columns = {"first": names[first], "second": names[second], "reference": reference, "extreme": extreme}
            order = np.argsort(-np.maximum(reference, extreme), kind="stable")
            yield pd.DataFrame({"point": point} | columns).iloc[order[:most]]

    def _together(self, risks: Array, weights: Array) -> Array:
        quantiles, shares = self._own_tails
        rows = np.flatnonzero((risks >= np.where(shares > 0, quantiles, np.nextafter(quantiles, np.inf))).any(1))
        inside = (risks[rows] > quantiles) + shares * (risks[rows] == quantiles)
        alone = weights[rows] @ inside
        rarer = np.minimum.outer(alone, alone)
        return (inside.T * weights[rows]) @ inside / np.where(rarer > 0, rarer, np.inf)

    @cached_property
    def _own_tails(self) -> tuple[Array, Array]:
        """Each risk's quantile, and the share of the mass at that value which belongs to its tail."""
        values, weights = self._law(-1)
        mass = self.discrete.mass or USUAL_TAIL
        quantiles = np.array([upper_tail(column, weights, mass).threshold for column in values.T])
        shares = (mass - weights @ (values > quantiles)) / (weights @ (values == quantiles))
        # A risk at its least value is not extreme, even if it is there most of the time.
        return quantiles, np.where(quantiles == self.discrete.extremes[0], 0.0, shares.clip(0, 1))

    def _drivers(self, most: int = 20) -> Iterator[pd.DataFrame]:
        """For ES and the mean, the scenarios that add most. Otherwise those whose loss the model changes most."""
        discrete = self.discrete
        adds_up = discrete.measure in ("es", "mean")
        for point in self.furthest:
            sources = self.plans[point]().sources
            risks, masses = self._law(point)
            losses = discrete.losses_at(risks)
            changes = SIGNS[self.brackets[point].side] * (losses - discrete.losses[sources])
            if discrete.measure == "es":
                tail = self._tail(losses, masses)
                masses = np.bincount(tail.rows, tail.masses, len(losses)).astype(float)
            elif not adds_up:
                masses = masses * (changes > 0)
            totals = np.bincount(sources, masses * (losses if adds_up else changes), len(discrete))
            candidates = np.flatnonzero(np.bincount(sources, masses, len(discrete)) > 0)
            chosen = candidates[np.argsort(-totals[candidates], kind="stable")[:most]]
            rows = np.flatnonzero(np.isin(sources, chosen))
            # A scenario may be split, and then shows the mean of its parts.
            parts = (sources[rows] == chosen[:, None]) * masses[rows]
            parts = parts / parts.sum(1, keepdims=True)
            columns = {
                "point": point,
                "source_row": discrete.rows[chosen],
                "reference_loss": discrete.losses[chosen],
                "model_loss": parts @ losses[rows],
                "contribution": totals[chosen] / masses.sum() if adds_up else np.nan,
            }
            names = [f"model:{name}" for name in discrete.names]
            yield pd.DataFrame(columns | dict(zip(names, (parts @ risks[rows]).T, strict=True)))


def _passed_once_in(periods: Array, losses: Array, weights: Array) -> Array:
    order = np.argsort(-losses)
    places = np.searchsorted(np.cumsum(weights[order]), (1 + MASS_ROUNDING) / periods)
    return losses[order[places.clip(max=len(order) - 1)]]
