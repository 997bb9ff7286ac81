"""What the forms of the dual share: the problem, and reading off a coupling."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.functions.penalties import TransportPenalty
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.estimate import Estimate
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.integrand import Integrand
from rrisk.problems.aggregation.networks import Potentials
from rrisk.problems.aggregation.settings import DualSettings
from rrisk.training.module import RiskModule


@dataclass(frozen=True)
class Coupling:
    """Where the learned law sends each scenario, and the dual line as the module itself sees it."""

    targets: Array
    line: Line
    figures: dict[str, float] = field(default_factory=dict)
    estimate: Estimate | None = None  # What `line` came from, if further moves can be tried on it.

    def diagnostics(self, discrete: DiscreteProblem) -> dict[str, float]:
        """The cost used, and the largest distance between a marginal and its target, in standard deviations."""
        levels = (np.arange(512) + 0.5) / 512
        wanted = np.take_along_axis(discrete.values, discrete.quantile_rows(levels).T, 0)
        found = np.quantile(self.targets, levels, axis=0, weights=discrete.weights, method="inverted_cdf")
        errors = np.abs(found - wanted).mean(0) / np.where(discrete.deviations > 0, discrete.deviations, np.inf)
        cost = discrete.weights @ discrete.cost.of(discrete.place(self.targets) - discrete.places)
        return {"transport_cost": float(cost), "marginal_error": float(errors.max()), **self.figures}


class Dual(nn.Module):
    """φ*(λ) + Σ E h_i + E sup_y [integrand(y) - Σ h_i(y_i) - λ c(x, y)], or a relaxation of it."""

    potentials: Potentials
    is_flat = False  # Whether the loss was seen to have next to no gradient.
    batch_share = 1  # The batch is `batch_size` over this.

    def __init__(self, discrete: DiscreteProblem, side: str, penalty: TransportPenalty, settings: DualSettings) -> None:
        super().__init__()
        self.discrete = discrete
        self.side = side
        self.penalty = penalty
        self.settings = settings
        self.integrand = Integrand(discrete, side)
        self.centre = float(discrete.weights @ discrete.losses)  # Taken off the loss, to keep float32 for its changes.

    @property
    def device(self) -> torch.device:
        return self.potentials.unit.device

    def draw(self, rng: np.random.Generator, size: int) -> Any:
        raise NotImplementedError

    def objective(self, batch: Any, module: RiskModule) -> Tensor:
        raise NotImplementedError

    def transport_multiplier(self) -> float:
        """λ in the problem's own units."""
        raise NotImplementedError

    def coupling(self, discrete: DiscreteProblem) -> Coupling:
        """For the dual's own scenarios, or some of them."""
        raise NotImplementedError

    def adam_betas(self, steps: int) -> tuple[float, float]:
        raise NotImplementedError
