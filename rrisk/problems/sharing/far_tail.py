"""A law's quantiles stop somewhere. These checks find the figures that the cut, and not the law, keeps finite."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from rrisk.distributions.marginals import Empirical, Marginal
from rrisk.distributions.quadrature import LAST_MASS
from rrisk.functions.measures import Entropic, RiskMeasure
from rrisk.problems.sharing.certificate import marginal_prices
from rrisk.problems.sharing.law import SortedLaw

RARE = 10 * LAST_MASS
MATERIAL = 1e-4


def is_cut_off(losses: object) -> bool:
    return isinstance(losses, Marginal) and not isinstance(losses, Empirical)


class FarTail:
    def __init__(self, marginal: Marginal, law: SortedLaw) -> None:
        self.law, self.deviation = law, law.deviation()
        self.top, self.bottom = law.gaps * (law.survival < RARE), law.gaps * (law.survival > 1 - RARE)
        masses = np.geomspace(LAST_MASS / 10, 1e-300, 40)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                beyond = np.asarray(marginal.top_quantile(masses), dtype=float)
            except (ArithmeticError, RuntimeError, ValueError):  # Some laws cannot be inverted so far out.
                beyond = np.full(len(masses), np.nan)
        self.beyond, self.log_masses = beyond[np.isfinite(beyond)], np.log(masses[np.isfinite(beyond)])

    def drives(self, capital: float, measures: Sequence[RiskMeasure], tails: Tensor) -> bool:
        """Whether the `capital` of these agents, whose pricing measure has the `tails`, rests on the rarest losses."""
        slack = MATERIAL * max(abs(capital), self.deviation)
        if self.top @ tails.abs() + self.bottom @ (1 - tails).abs() > slack:
            return True
        tolerances = [measure.tolerance for measure in measures if isinstance(measure, Entropic)]
        if len(tolerances) < len(measures):
            return False
        # An exponential can look tame out to the last quantile and still diverge. Each quantile bounds it from below.
        return bool((self.beyond + math.fsum(tolerances) * self.log_masses > capital + slack).any())

    def drives_alone(self, capital: float, measure: RiskMeasure) -> bool:
        return self.drives(capital, [measure], marginal_prices(self.law, measure, self.law.losses))
