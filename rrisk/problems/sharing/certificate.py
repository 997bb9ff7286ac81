"""Lower bounds on the total capital, and the checks on what the cut of a law hides.

Any measure Q gives the bound  E_Q[L] - Σ penalty_i(Q).  Q is held as its `tails`, the mass above each gap of the sorted
law. Some optimal allocation rises with the loss, so a distortion agent's penalty is zero as soon as no tail exceeds
that agent's price for the gap.
"""

import math
import warnings
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from rrisk.distributions.marginals import Marginal
from rrisk.functions.measures import Entropic, MeanVariance, RiskMeasure
from rrisk.functions.measures.built_in import DistortionMeasure, SmoothMeasure, masses_of
from rrisk.problems.sharing.law import LAST_MASS, SortedLaw
from rrisk.problems.sharing.networks import Allocation

RARE = 10 * LAST_MASS


def has_penalty(measure: RiskMeasure) -> bool:
    """Whether the measure's dual penalty is known, so that a lower bound can be proven."""
    return isinstance(measure, DistortionMeasure | SmoothMeasure)


def merged_smooth(measures: Sequence[RiskMeasure]) -> list[SmoothMeasure]:
    """At most two agents with the same total penalty as all the entropic and mean-variance ones."""
    tolerance = sum(measure.tolerance for measure in measures if isinstance(measure, Entropic))
    capacity = sum(1 / measure.aversion for measure in measures if isinstance(measure, MeanVariance))
    merged: list[SmoothMeasure] = [Entropic(tolerance)] if tolerance else []
    return [*merged, MeanVariance(1 / capacity)] if capacity else merged


def dual_value(
    law: SortedLaw, smooth: Sequence[SmoothMeasure], tails: Tensor, prices: Tensor | None
) -> tuple[float, Tensor]:
    """The bound from `tails` once they are cut down to the `prices`, and the tails so cut."""
    if law.pivot:  # Rounding must leave no mass on a huge gain.
        tails = torch.where((tails - 1).abs() < 1e-12, 1.0, tails)
    if prices is not None:
        tails = torch.minimum(tails, prices)
    if not smooth:
        return law.mean(tails, law.losses), tails
    pricing = masses_of(tails)
    if isinstance(smooth[0], Entropic) and pricing.min() < 0:  # Entropy is finite only for a probability.
        tails = tails.clamp(max=1).cummin(0).values
        pricing = masses_of(tails)
    return law.mean(tails, law.losses) - sum(float(measure._penalty(pricing, law.weights)) for measure in smooth), tails


def bound_from(law: SortedLaw, measures: Sequence[RiskMeasure], allocation: Allocation) -> tuple[float, Tensor]:
    """The best bound among the agents' own marginal prices at `allocation`, and its tails.

    An agent with no known penalty is replaced by its tangent there, which lies below it only if it is convex.
    """
    smooth = merged_smooth(measures)
    prices = None
    offset = 0.0
    pooled = {type(measure): torch.zeros_like(law.losses) for measure in smooth}
    for agent, measure in enumerate(measures):
        if isinstance(measure, DistortionMeasure):
            own = law.distorted(measure)
        else:
            share = allocation.share(agent, law.losses)
            if isinstance(measure, SmoothMeasure):
                pooled[Entropic if isinstance(measure, Entropic) else MeanVariance] += share
                continue
            share += 1e-9 * law.losses  # Breaks the ties of a flat share in the order of the losses.
            own = law.marginal_prices(measure, share)
            offset += law.risk(measure, share) - law.mean(own, share)
        prices = own if prices is None else torch.minimum(prices, own)

    best = (-math.inf, law.survival) if prices is None else dual_value(law, smooth, prices, None)
    for merged in smooth:
        tails = law.marginal_prices(merged, pooled[type(merged)])
        best = max(best, dual_value(law, smooth, tails, prices), key=itemgetter(0))
        tails = tails.clamp(0, 1)
        # Changes to the odds of every tail. One of them lifts a nearly optimal Q onto the distortions' prices.
        for tilt in 4.0 ** -np.arange(12) if prices is not None else ():
            best = max(
                best, dual_value(law, smooth, tails * (1 + tilt) / (1 + tilt * tails), prices), key=itemgetter(0)
            )
    return best[0] + offset, best[1]


class FarTail:
    """Finds the figures that the cut of a `marginal` into the quantiles of `law` keeps finite, or misses."""

    material = 1e-4  # Of the capital.

    def __init__(self, marginal: Marginal, law: SortedLaw) -> None:
        self.law = law
        self.deviation = law.deviation()
        self.top = law.gaps * (law.survival < RARE)
        self.bottom = law.gaps * (law.survival > 1 - RARE)
        # A jump inside a cell, or a loss beyond the last one, shows in the mean.
        self.missed_mean = marginal.mean - float(law.weights @ law.losses)
        masses = np.geomspace(LAST_MASS / 10, 1e-300, 96)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                beyond = np.asarray(marginal.top_quantile(masses), dtype=float)
            except (ArithmeticError, RuntimeError, ValueError):  # Some laws cannot be inverted so far out.
                beyond = np.full(len(masses), np.nan)
        self.beyond = beyond[np.isfinite(beyond)]
        self.masses = masses[np.isfinite(beyond)]

    def is_coarse(self, capital: float) -> bool:
        """Whether the quantiles miss the marginal's mean by enough to matter."""
        return abs(self.missed_mean) > self.material * max(abs(capital), self.deviation)

    def drives(self, capital: float, measures: Sequence[RiskMeasure], tails: Tensor) -> bool:
        """Whether the `capital` of these agents, whose pricing measure has the `tails`, rests on the rarest losses."""
        slack = self.material * max(abs(capital), self.deviation)
        if self.top @ tails.abs() + self.bottom @ (1 - tails).abs() > slack:
            return True
        distortions = [measure for measure in measures if isinstance(measure, DistortionMeasure)]
        if len(distortions) == len(measures) and len(self.masses):
            prices = np.min(
                [measure._distort(torch.from_numpy(self.masses)).numpy() for measure in distortions], axis=0
            )
            return bool(((self.beyond - float(self.law.losses[-1])) * prices > slack).any())
        tolerances = [measure.tolerance for measure in measures if isinstance(measure, Entropic)]
        if len(tolerances) < len(measures):
            return False
        # An exponential can look tame out to the last quantile and still diverge. Each quantile bounds it from below.
        return bool((self.beyond + math.fsum(tolerances) * np.log(self.masses) > capital + slack).any())

    def drives_alone(self, capital: float, measure: RiskMeasure) -> bool:
        """The same for one agent who bears the whole loss."""
        return self.drives(capital, [measure], self.law.marginal_prices(measure, self.law.losses))
