"""The loss as sorted, distinct atoms: the form in which comonotone shares need no further sort."""

import copy

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import require_memory
from rrisk.core.errors import InputError
from rrisk.distributions.sample import Sample
from rrisk.functions.measures import RiskMeasure
from rrisk.functions.measures.built_in import DistortionMeasure

MAX_LOSSES = 100_000_000
BYTES_PER_LOSS = 160
CACHED_NUMBERS = 10_000_000


class SortedLaw:
    """m increasing `losses` with positive `weights`; the m - 1 `gaps` between them, and the `survival` above each."""

    def __init__(self, sample: Sample) -> None:
        remedy = "Merge nearby losses into weighted rows, keeping the largest ones as they are."
        if len(sample) > MAX_LOSSES:
            raise InputError(f"{len(sample):,} losses are more than the limit of {MAX_LOSSES:,}. {remedy}")
        require_memory(BYTES_PER_LOSS * len(sample), f"Sharing {len(sample):,} losses", remedy)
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

    def risk(self, measure: RiskMeasure, share: Tensor) -> float:
        """The risk of a share that increases with the loss, given by its value at each atom."""
        if isinstance(measure, DistortionMeasure):
            return float(share[0] + self.distorted(measure) @ (self.gaps if share is self.losses else share.diff()))
        with torch.no_grad():
            return float(measure._of_sorted(share, self.weights, self.survival))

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
