"""A dual line from suprema that a search found. It is an estimate, since the search may have missed better moves."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.integrand import Integrand
from rrisk.problems.aggregation.plans import Plan


@dataclass(frozen=True, eq=False)
class Estimate:
    """`suprema` (pieces, scenarios) holds sup_y [piece(y) - Σ h(y) - λ c(x, y)] + Σ h(x), for a mean or the worst ES.

    The `potentials` h are given at the scenarios, as (scenarios, blocks).
    """

    discrete: DiscreteProblem
    side: str
    potentials: Array
    multiplier: float
    suprema: Array

    def line(self) -> Line:
        influence = Integrand(self.discrete, self.side).joined(self.suprema)[0]
        return Line(self.multiplier, float(self.discrete.weights @ influence), influence)

    def raised(self, plan: Plan) -> Self:
        """With the plan's moves tried too. By weak duality the line then passes above that plan."""
        discrete = self.discrete
        integrand = Integrand(discrete, self.side)
        arrivals = np.take_along_axis(discrete.places, plan.donors[:, discrete.block_of], 0)
        rises = (np.take_along_axis(self.potentials, plan.donors, 0) - self.potentials[plan.sources]).sum(1)
        charges = rises + self.multiplier * discrete.cost.of(arrivals - discrete.places[plan.sources])
        gains = integrand.sign * discrete.loss.values(plan.risks(discrete)) / (discrete.mass or 1.0)
        suprema = self.suprema.copy()
        np.maximum.at(suprema[-1], plan.sources, gains - charges)
        if integrand.two_pieces:
            np.maximum.at(suprema[0], plan.sources, -charges)
        return replace(self, suprema=suprema)
