"""A law's quantiles stop somewhere. These checks find the figures that the cut, and not the law, keeps finite."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rrisk.distributions.marginals import Marginal
from rrisk.distributions.quadrature import LAST_MASS
from rrisk.functions.measures import Entropic, RiskMeasure
from rrisk.functions.measures.built_in import DistortionMeasure
from rrisk.problems.sharing.certificate import marginal_prices
from rrisk.problems.sharing.law import SortedLaw

RARE = 10 * LAST_MASS
MATERIAL = 1e-4
FEW_DRAWS = 10


def share_of_few_draws(law: SortedLaw, draws: int, capital: float, tails: Tensor) -> float:
    """The share of the capital that the largest few of so many draws carry. Unseen losses may matter as much."""
    rare = law.survival < FEW_DRAWS / draws
    return float(law.gaps[rare] @ tails[rare].abs()) / (max(abs(capital), law.deviation()) or 1.0)


class FarTail:
    """The ends of the `law` that stands for a `marginal`, and the marginal's quantiles beyond them."""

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
        return abs(self.missed_mean) > MATERIAL * max(abs(capital), self.deviation)

    def drives(self, capital: float, measures: Sequence[RiskMeasure], tails: Tensor) -> bool:
        """Whether the `capital` of these agents, whose pricing measure has the `tails`, rests on the rarest losses."""
        slack = MATERIAL * max(abs(capital), self.deviation)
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
        return self.drives(capital, [measure], marginal_prices(self.law, measure, self.law.losses))
