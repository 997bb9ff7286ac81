"""The loss as sorted, distinct atoms: the form in which shares that rise with the loss need no further sort.

A second measure on these m atoms, such as an agent's prices, is held as its `tails`: its mass above each of the m - 1
gaps. A law that is not a sample is first replaced by weighted quantiles.
"""

import copy
import math

import numpy as np
import scipy
import torch
from torch import Tensor

from rrisk.core.checks import Array, require_memory
from rrisk.core.errors import InputError
from rrisk.distributions.marginals import Empirical, Marginal
from rrisk.distributions.sample import Sample
from rrisk.functions.measures import Entropic, MeanVariance, RiskMeasure
from rrisk.functions.measures.built_in import DistortionMeasure, mass_above
from rrisk.functions.measures.custom import RandomMeasure

MAX_LOSSES = 100_000_000
CACHED_NUMBERS = 10_000_000
LAST_MASS = 1e-12  # The tail probability out to which quantiles stand for a law.


class SortedLaw:
    """m increasing `losses` with positive `weights`; the m - 1 `gaps` between them, and the `survival` above each."""

    def __init__(self, sample: Sample) -> None:
        remedy = "Merge nearby losses into weighted rows, keeping the largest ones as they are."
        if len(sample) > MAX_LOSSES:
            raise InputError(f"{len(sample):,} losses are more than the limit of {MAX_LOSSES:,}. {remedy}")
        require_memory(160 * len(sample), f"Sharing {len(sample):,} losses", remedy)
        values = sample.values[:, 0]
        weights = sample.weights
        if weights.min() == weights.max():
            values = np.sort(values)
            survival = np.arange(len(values) - 1, 0, -1, dtype=float)
            survival /= len(values)
            weights = weights.copy()
        else:
            if weights.min() == 0:
                values, weights = values[weights > 0], weights[weights > 0]
            order = np.argsort(values)
            values, weights = values[order], weights[order]
            survival = np.minimum(np.cumsum(weights[:0:-1])[::-1], 1)
        gaps = np.diff(values)
        if not gaps.all():
            last = np.flatnonzero(gaps)
            first = np.append(0, last + 1)
            values = values[first]
            weights = np.add.reduceat(weights, first)
            gaps = gaps[last]
            survival = survival[last]
        self.losses, self.weights, self.gaps, self.survival = map(torch.from_numpy, (values, weights, gaps, survival))
        self._distorted: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return len(self.losses)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_distorted": {}}  # Its keys are addresses, which mean nothing in a copy.

    def distorted(self, measure: DistortionMeasure) -> Tensor:
        """The agent's price for one unit of each gap. A few are kept, so memory does not grow with the agents."""
        if id(measure) in self._distorted:
            return self._distorted[id(measure)]
        prices = measure._distort(self.survival)
        if len(self._distorted) * len(self) < CACHED_NUMBERS:
            self._distorted[id(measure)] = prices
        return prices

    @property
    def pivot(self) -> int:
        """The atom nearest to zero."""
        above = int(torch.searchsorted(self.losses, 0.0).clamp(max=len(self) - 1))
        return above - int(above > 0 and -self.losses[above - 1] < self.losses[above])

    def mean(self, tails: Tensor, share: Tensor) -> float:
        """Under the measure with these tails. It is summed outwards from zero, so that a huge gain swamps no digits."""
        rises = self.gaps if share is self.losses else share.diff()
        pivot = self.pivot
        return float(share[pivot] + tails[pivot:] @ rises[pivot:] - (1 - tails[:pivot]) @ rises[:pivot])

    def risk(self, measure: RiskMeasure, share: Tensor) -> float:
        """The risk of a share that increases with the loss, given by its value at each atom."""
        if isinstance(measure, DistortionMeasure):
            return self.mean(self.distorted(measure), share)
        with torch.no_grad():
            return float(measure._of_sorted(share, self.weights, self.survival))

    def marginal_prices(self, measure: RiskMeasure, share: Tensor) -> Tensor:
        """What one more unit of each gap would add to the risk of the share."""
        with torch.enable_grad():
            share = share.detach().requires_grad_()
            return mass_above(torch.autograd.grad(measure._of_sorted(share, self.weights, self.survival), share)[0])

    @torch.no_grad()
    def influence(self, measure: RiskMeasure, share: Tensor, row_weight: float) -> Array:
        """The derivative of the risk of the share in the mass of each atom, up to a constant."""
        if isinstance(measure, DistortionMeasure):
            # As in a jackknife, the step is that of leaving a row out. A derivative would understate the largest rows.
            step = (self.survival * (1 - 1e-12)).clamp(max=row_weight).clamp(min=1e-7 * self.survival)
            slopes = (measure._distort(self.survival) - measure._distort(self.survival - step)) / step
            return np.append(0.0, (slopes * share.diff()).cumsum(0).numpy())
        if isinstance(measure, MeanVariance):
            return (share + measure.aversion * (share - self.weights @ share) ** 2).numpy()
        if isinstance(measure, RandomMeasure):  # Differences would show only its noise, so the mean stands in.
            return share.numpy()
        risk = self.risk(measure, share)
        if isinstance(measure, Entropic):
            return measure.tolerance * torch.expm1((share - risk) / measure.tolerance).numpy()
        probed = self.landmarks(128)  # A user's function need not be differentiable in its weights.
        quotients = []
        for atom in probed:
            mass = 1e-3 * float(self.weights[atom:].sum())
            weights = self.weights * (1 - mass)
            weights[atom] += mass
            quotients.append((float(measure._of_sorted(share, weights, mass_above(weights))) - risk) / mass)
        return np.interp(share.numpy(), share.numpy()[probed], quotients)

    def clipped(self, first: int, last: int) -> "SortedLaw":
        """The law of the loss held between two of its atoms. A share that is flat outside them has the same risk."""
        law = copy.copy(self)
        law.losses = self.losses[first : last + 1]
        law.weights = self.weights[first : last + 1].clone()
        law.weights[0] += self.weights[:first].sum()
        law.weights[-1] += self.weights[last + 1 :].sum()
        law.gaps, law.survival = self.gaps[first:last], self.survival[first:last]
        law._distorted = {key: prices[first:last] for key, prices in self._distorted.items()}
        return law

    def deviation(self) -> float:
        """The mean absolute deviation: a scale that heavy tails do not inflate."""
        if len(self) == 1:
            return 0.0
        mean = self.weights @ self.losses
        above = int(torch.searchsorted(self.losses, mean).clamp(1, len(self) - 1))
        partial = (self.losses[above] - mean).clamp(0, float(self.gaps[above - 1])) * self.survival[above - 1]
        return 2 * float(partial + self.gaps[above:] @ self.survival[above:]) or float(self.gaps.sum())

    def landmarks(self, count: int) -> np.ndarray:
        """At most `count` indices of atoms, both ends included, spread by probability, by its logit and by value."""
        if len(self) <= count:
            return np.arange(len(self))
        losses, survival = self.losses.numpy(), self.survival.numpy()
        steps = np.linspace(0, 1, count // 4)
        top = survival[-1]
        bottom = max(1 - survival[0], 1e-6)
        masses = np.concatenate([steps, top**steps, 1 - bottom ** steps[::4]])
        by_mass = len(survival) - np.searchsorted(survival[::-1], masses)
        by_value = np.searchsorted(losses, losses[0] + steps * (losses[-1] - losses[0]))
        by_rank = (steps[::2] * (len(self) - 1)).astype(int)
        return np.unique(np.concatenate([[0, len(self) - 1], by_mass, by_value, by_rank]).clip(0, len(self) - 1))

    def coarsened(self, count: int, keep: np.ndarray | None = None) -> "SortedLaw":
        """At most `count` strata, each replaced by its mean. No stratum reaches across a loss in `keep`."""
        if len(self) <= count:
            return self
        losses, weights = self.losses.numpy(), self.weights.numpy()
        starts = self.landmarks(count)
        if keep is not None:
            starts = np.union1d(starts, np.searchsorted(losses, keep).clip(max=len(self) - 1))
        mass = np.add.reduceat(weights, starts)
        means = np.add.reduceat(weights * losses, starts) / mass
        return SortedLaw(Sample(means.clip(losses[starts], np.maximum.reduceat(losses, starts)), mass))


def quadrature_sample(marginal: Marginal, cells: int) -> Sample:
    """The quantiles at the middle of `cells` equal cells, which shrink geometrically towards both ends."""
    if marginal.known_from > 0:
        raise InputError("This marginal is known only in its tail, and the whole law is needed. Give a full sample.")
    if isinstance(marginal, Empirical):
        return Sample(marginal.values, marginal.weights, ["loss"], marginal.notes, warnings=marginal.warnings)
    if not math.isfinite(marginal.mean):
        raise InputError("The loss has no finite mean, so its risk is infinite. Cap it, or use a lighter tail.")
    steps = 200  # Cells for each factor e in the tail probability.
    body = np.linspace(0, 0.5, cells // 2 + 1)
    body = body[min(steps, len(body) - 1) :]
    tail = np.geomspace(LAST_MASS, body[0], round(steps * math.log(body[0] / LAST_MASS)), endpoint=False)
    edges = np.concatenate([[0], tail, body])
    middles, masses = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    values = np.concatenate([marginal.quantile(middles), marginal.top_quantile(middles[::-1])])
    weights = np.concatenate([masses, masses[::-1]])
    if not np.isfinite(values).all():
        raise InputError(f"The law's quantiles are not finite within {LAST_MASS:g} of its ends. Give a sample of it.")
    law = getattr(marginal, "law", None)
    if law is not None and isinstance(getattr(law, "dist", law), scipy.stats.rv_discrete):
        values = np.unique(values)  # A cell may straddle two atoms, so their masses come from the law itself.
        weights = -np.diff(np.concatenate([[1], law.sf(values[:-1]), [0]])).clip(max=0)
    note = f"The law is replaced by {len(values):,} weighted quantiles, out to a tail probability of {LAST_MASS:g}."
    return Sample(values, weights, ["loss"], [*marginal.notes, note], warnings=marginal.warnings)
