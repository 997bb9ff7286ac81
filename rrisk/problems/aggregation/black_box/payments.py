"""What a combination of the risks' atoms pays above the level at which most scenarios lie."""

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.evaluation import shared_losses, tried_losses
from rrisk.problems.aggregation.knapsack.atoms import Atoms
from rrisk.training.ranks import work_device

_LEAST_FLAT_SHARE = 0.3
_MOSTLY_FLAT_SHARE = 0.6
_ROUNDING = 1e-7  # Of the loss's scale, wide enough for a loss that works in single precision.
_CHUNK_VALUES = 2**19


class Payments:
    """The score of a model is `floor` plus the mean payment of its members, the scenarios that are chosen to pay.

    For ES the members are the tail. For a mean they are those above the floor, which needs a loss that is flat on
    many scenarios, at least once a sum over the risks is taken off: fixed marginals fix the mean of such `terms`.
    """

    def __init__(self, discrete: DiscreteProblem, side: str) -> None:
        self.discrete = discrete
        self.device = work_device()
        self.atoms = Atoms.of(discrete, np.zeros(discrete.values.shape))
        self.risks = np.repeat(np.arange(discrete.dimension), np.diff(self.atoms.starts))
        self.values = discrete.values[self.atoms.donors, self.risks]
        self.factor = SIGNS[side] / (discrete.mass or 1.0)
        self.rounding = _ROUNDING * discrete.scale * abs(self.factor)
        self.terms: Array | None = None
        self.base = 0.0
        own = self.factor * discrete.losses
        if discrete.mass is None and self._flat_share(own) < _LEAST_FLAT_SHARE:
            self.terms = self._terms()
            own = own - self.terms[self.atoms.own].sum(1)
        self.flat_share = self._flat_share(own)
        self.base = float(own.min())
        self.own = own - self.base
        self.floor = self.base * (discrete.mass or 1.0)
        if self.terms is not None:
            self.floor += float(self.atoms.masses @ self.terms)

    @property
    def have_members(self) -> bool:
        return self.discrete.mass is not None or self.flat_share >= _LEAST_FLAT_SHARE

    @property
    def is_rare(self) -> bool:
        """Whether swaps add nothing: most scenarios pay nothing, and the LP has the true cost of making room."""
        cost = self.discrete.cost
        return self.flat_share >= _MOSTLY_FLAT_SHARE and cost.separable and cost.exponent == 1

    def at(self, targets: np.ndarray) -> Array:
        """The payments at these atoms (rows, risks)."""
        chunks = np.array_split(targets, targets.size // _CHUNK_VALUES + 1)
        paid = np.concatenate([self.of_points(self.values[chunk]) for chunk in chunks])
        return paid if self.terms is None else paid - self.terms[targets].sum(1)

    def of_points(self, points: Array) -> Array:
        """The payments before `terms` are taken off."""
        if not len(points):
            return np.empty(0)
        return self.factor * shared_losses(self.discrete.loss, points) - self.base

    def of_tensor(self, points: Tensor) -> Tensor:
        return self.factor * tried_losses(self.discrete.loss, points) - self.base

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.device)

    def costs(self, sources: np.ndarray, targets: np.ndarray) -> Array:
        return self.discrete.cost.of(self.atoms.places[targets] - self.discrete.places[sources])

    def paying_points(self, rng: np.random.Generator, draws: int, most: int) -> np.ndarray:
        """Atoms (at most `most`, risks) that pay, from wide draws: some or all risks go far, in step or not."""
        atoms = self.atoms
        size = (draws, atoms.dimension)
        shares = np.minimum((2.0 * atoms.dimension) ** rng.random((draws, 1)) / atoms.dimension, 1)
        rising = rng.choice([0.0, 0.5, 1.0], (draws, 1), p=[0.25, 0.3, 0.45])
        counts = np.diff(atoms.starts)
        reach = np.log(2 * counts)
        scatter = rng.choice([0.02, 0.1, 0.4], (draws, 1)) * rng.standard_normal(size)
        odds = reach * (1.2 * rng.random((draws, 1)) + scatter) * np.where(rng.random(size) < rising, 1, -1)
        far = atoms.starts[:-1] + np.minimum(counts / (1 + np.exp(-odds)), counts - 1).astype(np.int32)
        targets = np.where(rng.random(size) < shares, far, atoms.own[rng.integers(len(atoms.own), size=draws)])
        targets = np.vstack([targets, atoms.own[np.argsort(-self.own)[: most // 8]]])
        paid = self.at(targets)
        paying = np.flatnonzero(paid > self.rounding)
        # Half at random, so that every part of a union is there, and half with a preference for large payments.
        race = paid[paying] ** 2 / rng.exponential(size=len(paying))
        return targets[np.union1d(rng.permutation(paying)[: most // 2], paying[np.argsort(-race)[: most // 2]])]

    def _flat_share(self, payments: Array) -> float:
        return float(self.discrete.weights @ (payments <= payments.min() + self.rounding))

    def _terms(self) -> Array:
        """What each atom adds to the payment when the other risks are at their medians."""
        medians = self.atoms.own[self.discrete.quantile_rows(np.array([0.5]))[:, 0], np.arange(self.atoms.dimension)]
        terms = []
        for risk, span in enumerate(self.atoms.spans):
            targets = np.tile(medians, (span.stop - span.start, 1))
            targets[:, risk] = np.arange(span.start, span.stop)
            terms.append(self.at(targets))
        return np.concatenate(terms) - self.at(medians[None])
