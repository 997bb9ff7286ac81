"""Worst ES of a sum: ask the closed form for the best model at the multiplier that supports the present mix."""

import math
from functools import partial

from rrisk.functions.budgets import Budget
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.optimise.frontier import Frontier, Line, Mix, Vertex
from rrisk.problems.aggregation.data_error import Shortcut
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.exact.closed_form import ClosedForm
from rrisk.problems.aggregation.models import Attained, Found, Plan, mixture
from rrisk.problems.aggregation.result import Bracket

_MOST_CUTS = 200


class CuttingPlanes:
    """All radii share the models found so far."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self.discrete = discrete
        self._formula = ClosedForm(discrete)
        self._frontier = Frontier(self._formula.respond(math.inf))

    def __call__(self, penalty: TransportPenalty, widest: float = 0.0) -> Found:
        """With the model built. The gap is always closed."""
        mix, response, line = self._cut(penalty)
        model = Attained.of(self.discrete, "worst", penalty, _plan(self._formula, mix))
        line = Line(line.multiplier, line.intercept, self._formula.influence(response.model), line.evidence)
        return Found.below(line, penalty, model)

    def bracket(self, asked: Budget) -> Bracket:
        """With the model built only when it is exported."""
        discrete = self.discrete
        penalty = discrete.penalty(asked)
        mix, response, line = self._cut(penalty)
        influence = partial(self._formula.influence, response.model)
        return Bracket(
            at=asked.at,
            side="worst",
            attained=mix.score(penalty),
            dual=line.bound(penalty),
            dual_basis="proven",
            stderr=discrete.stderr(influence()) if discrete.drawn else None,
            plan=partial(_plan, self._formula, mix),
            tail_means=(1 - mix.share) * mix.left.model.means + mix.share * mix.right.model.means,
            extra={
                "transport_cost": mix.cost,
                "penalty": penalty(mix.cost),
                "lambda": response.model.kappa / (2 * self._formula.mass),
            },
            influence=influence,
            shortcut=Shortcut(influence, (1 - mix.share) * mix.left.model.costs + mix.share * mix.right.model.costs),
            evidence=line.evidence,
        )

    def _cut(self, penalty: TransportPenalty) -> tuple[Mix, Vertex, Line]:
        """The best mix, the last response, and the line through that."""
        for _ in range(_MOST_CUTS):
            mix = self._frontier.best(penalty)
            at_rest = isinstance(penalty, Ball) and penalty.radius == 0
            response = self._formula.respond(math.inf if at_rest else mix.multiplier)
            multiplier = response.model.kappa / (2 * self._formula.mass) if at_rest else mix.multiplier
            evidence = {"kind": "closed_form", "multiplier": float(multiplier)}
            line = Line(multiplier, response.score - multiplier * response.cost, None, evidence)
            dual = line.bound(penalty)
            if dual - mix.score(penalty) <= 1e-14 * abs(dual) or not self._frontier.add(response):
                break
        return mix, response, line


def _plan(formula: ClosedForm, mix: Mix) -> Plan:
    shares = ((1 - mix.share, mix.left), (mix.share, mix.right))
    return mixture(*((share, formula.plan(vertex.model)) for share, vertex in shares if share > 0))
