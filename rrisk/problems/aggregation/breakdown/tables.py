"""The small tables that take a result apart: diversification, pairs of extreme risks, and driving scenarios."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.result import TableSource
from rrisk.functions.tails import Tail, upper_tail
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.plans import Plan
from rrisk.problems.aggregation.rivals.arranging import Arranger

USUAL_TAIL = 0.05  # What counts as extreme, if the measure has no level.
MODEL_PREFIX = "model:"
_MOST_PAIRS = 100
_MOST_SCENARIOS = 20


class Breakdown:
    """Of the reference (point -1) and of the given points' models, each with its side. All waits until it is read."""

    def __init__(
        self, discrete: DiscreteProblem, is_sum: bool, models: Mapping[int, tuple[str, Callable[[], Plan]]]
    ) -> None:
        self.discrete = discrete
        self.is_sum = is_sum
        self.models = models

    def sources(self) -> dict[str, TableSource]:
        discrete = self.discrete
        names = ["drivers"]
        if discrete.dimension > 1:
            names.append("pairs")
        if discrete.measure != "es":
            names.append("tail_means")
        if discrete.mass is not None or (discrete.measure == "mean" and not self.is_sum):
            names.append("undiversified")
        return {name: partial(self._chunks, name) for name in names}

    def _chunks(self, name: str) -> Iterator[pd.DataFrame]:
        yield self._undiversified if name == "undiversified" else self._of_models[name]

    @cached_property
    def _undiversified(self) -> pd.DataFrame:
        """For the sum, each risk's figure alone. For another loss, its figure when all risks move in step."""
        discrete = self.discrete
        if self.is_sum:
            figures = [discrete.risk(column, discrete.weights) for column in discrete.values.T]
            return pd.DataFrame({"risk": discrete.names, "figure": figures})
        comonotone = Arranger(discrete, np.random.default_rng(0)).comonotone()
        return pd.DataFrame({"risk": ["all in step"], "figure": [comonotone.risk(discrete)]})

    @cached_property
    def _of_models(self) -> dict[str, pd.DataFrame]:
        discrete = self.discrete
        reference_pairs = self._together(discrete.values, discrete.weights)
        reference_means = self._tail_means(discrete.values, discrete.losses, discrete.weights)
        found: dict[str, list[pd.DataFrame]] = {"pairs": [], "tail_means": [], "drivers": []}
        for point, (side, model) in self.models.items():
            plan = model()
            risks = plan.risks(discrete)
            losses = discrete.loss.values(risks)
            means = self._tail_means(risks, losses, plan.weights)
            by_risk = {"point": point, "risk": discrete.names, "reference": reference_means, "extreme": means}
            found["tail_means"].append(pd.DataFrame(by_risk))
            found["pairs"].append(self._pairs(point, reference_pairs, self._together(risks, plan.weights)))
            found["drivers"].append(self._drivers(point, side, plan, risks, losses))
        return {name: pd.concat(parts, ignore_index=True) for name, parts in found.items()}

    def _tail(self, losses: Array, weights: Array) -> Tail:
        if self.discrete.measure != "exceedance":
            return upper_tail(losses, weights, self.discrete.mass or USUAL_TAIL)
        rows = np.flatnonzero(losses > self.discrete.cutoff)
        return Tail(self.discrete.cutoff, rows, weights[rows])

    def _tail_means(self, risks: Array, losses: Array, weights: Array) -> Array:
        tail = self._tail(losses, weights)
        return tail.mean(risks) if len(tail.rows) else np.full(risks.shape[1], np.nan)

    @cached_property
    def _own_tails(self) -> list[tuple[float, float]]:
        """Each risk's quantile, and the share of the mass at that value which belongs to its tail."""
        weights = self.discrete.weights
        mass = self.discrete.mass or USUAL_TAIL
        found = []
        for column in self.discrete.values.T:
            quantile = upper_tail(column, weights, mass).threshold
            share = (mass - weights @ (column > quantile)) / (weights @ (column == quantile))
            # A risk at its least value is not extreme, even if it is there most of the time.
            found.append((quantile, 0.0 if quantile == column.min() else float(np.clip(share, 0, 1))))
        return found

    def _together(self, risks: Array, weights: Array) -> Array:
        """For each pair, the chance that both are in their tails, given that the rarer one is."""
        quantiles, shares = np.array(self._own_tails).T
        rows = np.flatnonzero((risks >= np.where(shares > 0, quantiles, np.nextafter(quantiles, np.inf))).any(1))
        inside = (risks[rows] > quantiles) + shares * (risks[rows] == quantiles)
        alone = weights[rows] @ inside
        rarer = np.minimum.outer(alone, alone)
        return (inside.T * weights[rows]) @ inside / np.where(rarer > 0, rarer, np.inf)

    def _pairs(self, point: int, reference: Array, extreme: Array) -> pd.DataFrame:
        first, second = np.triu_indices(len(reference), 1)
        names = np.array(self.discrete.names, dtype=object)
        table = pd.DataFrame({"point": point, "first": names[first], "second": names[second]})
        table["reference"] = reference[first, second]
        table["extreme"] = extreme[first, second]
        order = np.argsort(-np.maximum(table["reference"], table["extreme"]).to_numpy(), kind="stable")
        return table.iloc[order[:_MOST_PAIRS]]

    def _drivers(self, point: int, side: str, plan: Plan, risks: Array, losses: Array) -> pd.DataFrame:
        """For ES and the mean, the scenarios that add most. Otherwise those whose loss the model changes most."""
        discrete = self.discrete
        masses = plan.weights
        if discrete.measure == "es":
            tail = self._tail(losses, plan.weights)
            masses = np.zeros(len(losses))
            masses[tail.rows] = tail.masses
        adds_up = discrete.measure in ("es", "mean")
        effects = masses * (losses if adds_up else SIGNS[side] * (losses - discrete.losses[plan.sources]))
        if not adds_up:
            masses = masses * (effects > 0)
            effects = effects.clip(0)
        totals = np.bincount(plan.sources, effects, len(discrete))
        candidates = np.flatnonzero(np.bincount(plan.sources, masses, len(discrete)) > 0)
        sources = candidates[np.argsort(-totals[candidates], kind="stable")[:_MOST_SCENARIOS]]
        rows = np.flatnonzero(np.isin(plan.sources, sources))
        # A scenario may be split, and then shows the mean of its parts.
        parts = (plan.sources[rows] == sources[:, None]) * masses[rows]
        parts = parts / parts.sum(1, keepdims=True)
        columns = {
            "point": point,
            "source_row": discrete.rows[sources],
            "reference_loss": discrete.losses[sources],
            "model_loss": parts @ losses[rows],
            "contribution": totals[sources] / masses.sum() if adds_up else np.nan,
        }
        values = {
            f"{MODEL_PREFIX}{name}": parts @ column for name, column in zip(discrete.names, risks[rows].T, strict=True)
        }
        return pd.DataFrame(columns | values)
