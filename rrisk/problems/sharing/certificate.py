"""Lower bounds on the total capital.

Any measure Q gives the bound E_Q[L] minus the sum of the agents' penalties. Q is held as its `tails`, the mass above
each gap of the sorted law. Some optimal allocation is comonotone, so a distortion agent's penalty is zero as soon as
no tail exceeds that agent's price for the gap.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from rrisk.functions.measures import Entropic, MeanVariance, RiskMeasure
from rrisk.functions.measures.built_in import DistortionMeasure, SmoothMeasure, mass_above
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.law import SortedLaw

# Relative changes to the odds of every tail. One of them lifts a nearly optimal Q onto the distortions' prices.
TILTS = tuple(4.0**-power for power in range(12))


def has_penalty(measure: RiskMeasure) -> bool:
    """Whether the measure's dual penalty is known, so that a lower bound can be proven."""
    return isinstance(measure, DistortionMeasure | SmoothMeasure)


def masses(tails: Tensor) -> Tensor:
    """The m atoms' masses, from the mass above each of the m - 1 gaps."""
    above = torch.cat([tails.new_ones(1), tails])
    above[:-1] -= tails
    return above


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
    if prices is not None:
        tails = torch.minimum(tails, prices)
    value = float(law.losses[0] + law.gaps @ tails)
    if not smooth:
        return value, tails
    pricing = masses(tails)
    if isinstance(smooth[0], Entropic) and pricing.min() < 0:  # Entropy is finite only for a probability.
        tails = tails.clamp(max=1).cummin(0).values
        value = float(law.losses[0] + law.gaps @ tails)
        pricing = masses(tails)
    return value - sum(float(measure._penalty(pricing, law.weights)) for measure in smooth), tails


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
            share = torch.from_numpy(allocation.share(agent, law.losses.numpy()))
            if isinstance(measure, SmoothMeasure):
                pooled[Entropic if isinstance(measure, Entropic) else MeanVariance] += share
                continue
            share += 1e-9 * law.losses  # Breaks the ties of a flat share in the order of the losses.
            own = marginal_prices(law, measure, share)
            offset += law.risk(measure, share) - float(share[0] + own @ share.diff())
        prices = own if prices is None else torch.minimum(prices, own)

    best = (-math.inf, law.survival) if prices is None else dual_value(law, smooth, prices, None)
    for merged in smooth:
        tails = marginal_prices(law, merged, pooled[type(merged)])
        best = max(best, dual_value(law, smooth, tails, prices), key=_value)
        tails = tails.clamp(0, 1)
        for tilt in TILTS if prices is not None else ():
            best = max(best, dual_value(law, smooth, tails * (1 + tilt) / (1 + tilt * tails), prices), key=_value)
    return best[0] + offset, best[1]


def _value(candidate: tuple[float, Tensor]) -> float:
    return candidate[0]


def marginal_prices(law: SortedLaw, measure: RiskMeasure, share: Tensor) -> Tensor:
    """What one more unit of each gap would add to the agent's risk."""
    with torch.enable_grad():
        share = share.detach().requires_grad_()
        return mass_above(torch.autograd.grad(measure._of_sorted(share, law.weights, law.survival), share)[0])
