"""What the dual LightningModules share: the problem, the running figures, and reading off a coupling."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.budgets import Budget
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.integrand import Integrand
from rrisk.problems.aggregation.networks import Potentials
from rrisk.problems.aggregation.refine.search import Search
from rrisk.problems.aggregation.settings import DualSettings
from rrisk.training.module import RiskModule
from rrisk.training.sampler import Sampler
from rrisk.training.session import Session

_WATCHED_SCENARIOS = 2048


@dataclass(frozen=True)
class Coupling:
    """Where the learned law sends each scenario, and the dual line as the module itself sees it."""

    targets: Array
    line: Line
    figures: dict[str, float] = field(default_factory=dict)

    def diagnostics(self, case: DiscreteProblem) -> dict[str, float]:
        """The cost used, and the largest distance between a marginal and its target, in standard deviations."""
        levels = (np.arange(512) + 0.5) / 512
        wanted = np.take_along_axis(case.values, case.quantile_rows(levels).T, 0)
        found = np.quantile(self.targets, levels, axis=0, weights=case.weights, method="inverted_cdf")
        errors = np.abs(found - wanted).mean(0) / np.where(case.deviations > 0, case.deviations, np.inf)
        cost = case.weights @ case.cost.of(case.place(self.targets) - case.places)
        return {"transport_cost": float(cost), "marginal_error": float(errors.max()), **self.figures}


class DualModule(RiskModule):
    """Minimises φ*(λ) + Σ E h_i + E sup_y [integrand(y) - Σ h_i(y_i) - λ c(x, y)], or a relaxation of it."""

    potentials: Potentials
    batch_share = 1  # The batch is `batch_size` over this.

    def __init__(self, case: DiscreteProblem, side: str, budget: Budget, settings: DualSettings) -> None:
        super().__init__(settings)
        self.case, self.side, self.budget = case, side, budget
        self.integrand = Integrand(case, side)
        self.centre = float(case.weights @ case.losses)  # Taken off the loss, to keep float32 for its changes.
        self._watched = Search(case.thinned(_WATCHED_SCENARIOS), side, seed=0)

    def draw(self, rng: np.random.Generator, size: int) -> Any:
        raise NotImplementedError

    def price(self) -> float:
        """λ in the problem's own units."""
        raise NotImplementedError

    def coupling(self, case: DiscreteProblem) -> Coupling:
        """For the module's own case, or a part of it."""
        raise NotImplementedError

    def callbacks(self) -> list[Any]:
        return []

    def fit_in(self, session: Session, stage: str) -> None:
        batches = Sampler(self.draw, max(self.settings.batch_size // self.batch_share, 2))
        checks = min(max(self.settings.steps // 250, 6), 40)  # Each costs as much as some twenty steps.
        session.fit(self, batches, stage, callbacks=self.callbacks(), checks=checks)

    def monitor(self) -> dict[str, float]:
        few, sign = self._watched.case, self.integrand.sign
        coupling = self.coupling(few)
        dual = coupling.line.bound(self.budget)
        attained = self._watched.quick_score(coupling.targets, self.price(), self.budget)
        shift = self.case.reference - few.reference  # Takes out most of the error of so few scenarios.
        figures = {"dual": sign * dual + shift, "attained": sign * attained + shift, "lambda": self.price()}
        gap = (dual - attained) / (max(abs(figures["dual"]), abs(figures["attained"])) or 1.0)
        return figures | {"gap": gap} | coupling.diagnostics(few)
