"""Aggregation's LightningModule. It trains a form of the dual (`duals`, `penalised`); `learned` certifies."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from torch import Tensor, nn

from rrisk.core.checks import sides
from rrisk.core.errors import InputError
from rrisk.functions.budgets import Ball
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.duals import AffineDual, AggregationDual, SearchedDual
from rrisk.problems.aggregation.integrand import affine_pieces
from rrisk.problems.aggregation.learned import FitResult, Pool, findings_of, learned_result, may_move
from rrisk.problems.aggregation.penalised import GammaSchedule, LambdaUpdate, PenalisedDual, TauUpdate
from rrisk.problems.aggregation.polish import SwapSearch
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.repair import Arrangement, measured, mixed_score
from rrisk.problems.aggregation.settings import PRESETS
from rrisk.training.module import RiskModule
from rrisk.training.sampler import Sampler


def scenarios_to_learn_on(problem: Aggregation, seed: int) -> DiscreteProblem:
    """The problem on its scenarios, if the memory suffices. Each budget keeps its own models."""
    remedy = "Use solver=exact, fewer scenarios or fewer radii."
    return DiscreteProblem.of(problem, seed, bytes_per_value=250 + 60 * len(problem.budgets), remedy=remedy)


class DualTransport(RiskModule):
    """Learns the dual of an `Aggregation` problem with one radius (or penalty) and one side.

    It minimises λ radius + Σ E h_i(X_i) + E sup_y [f(y) - Σ h_i(y_i) - λ c(X, y)] over λ >= 0 and the potentials h_i,
    where f is the loss, or τ + (loss - τ)⁺ / (1 - level) for ES. With `method="transform"`, the default, the supremum
    is taken, and the user's `network` gives the potentials' slopes from 3 features of a quantile's level. With
    `method="penalised"` it is relaxed as in Eckstein, Kupper and Pohl (2020), section 2.2: `network` then makes each
    h_i and g, and callbacks move γ, λ and τ.

    It logs `val_loss`, `dual`, `attained`, `gap`, `lambda`, `transport_cost` and `marginal_error`. The other arguments
    are those of `RiskModule`.

    Examples:
        >>> import rrisk
        >>> module = DualTransport(rrisk.Aggregation([[0, 1], [1, 0], [2, 2]], level=0.5, radius=0.1))
        >>> module(torch.tensor([[0.0, 2.0]])).shape
        torch.Size([1, 2])
    """

    problem_type = Aggregation
    presets = PRESETS

    def __init__(self, problem: Aggregation, *, _discrete: DiscreteProblem | None = None, **options: Any) -> None:
        super().__init__(problem, **options)
        if problem.measure == "var" or problem.target is not None:
            raise InputError(
                "VaR and a target take several fits. Call rrisk.solve(problem, 'neural'), or give DualTransport the "
                "problem at one radius, with measure='exceedance' in place of VaR."
            )
        if len(problem.budgets) > 1 or len(sides(problem.side)) > 1:
            raise InputError(
                "DualTransport takes a problem with one radius (or penalty) and one side. Make a module for each, or "
                "call rrisk.solve(problem, 'neural'), which does that."
            )
        self._discrete = scenarios_to_learn_on(problem, self.seed) if _discrete is None else _discrete
        discrete = self._discrete.learnable()
        asked = problem.budgets[0]
        self.stage = " ".join([problem.side, *(f"{key} {value:.10g}" for key, value in asked.at.items())])
        if problem.threshold is not None:
            self.stage += f" threshold {problem.threshold:.10g}"
        penalty = discrete.penalty(asked)
        if isinstance(penalty, Ball):
            penalty = Ball(1.0, min(penalty.radius, discrete.largest_cost))
        form: Any = SearchedDual if affine_pieces(discrete, problem.side) is None else AffineDual
        if self.is_penalised:
            form = PenalisedDual
        with self.seeded():
            self.dual: AggregationDual = form(discrete, problem.side, penalty, self.settings, self.network_factory)

    def forward(self, risks: Tensor) -> Tensor:
        """The potentials h, of shape (scenarios, blocks), at risks of shape (scenarios, risks), in the user's units."""
        return self.dual.potentials(risks)

    @property
    def is_penalised(self) -> bool:
        return self.settings.method == "penalised"

    @property
    def checks(self) -> int:
        return min(max(self.planned_steps // 250, 6), 40)  # Each costs as much as some twenty steps.

    def datamodule(self) -> Sampler:
        size = max(self.settings.batch_size // self.dual.batch_share, 2)
        return Sampler(self.draw, size, seed=(self.seed, self.fit_index))

    def draw(self, rng: np.random.Generator, size: int) -> Any:
        return self.dual.draw(rng, size)

    def objective(self, batch: Any) -> Tensor:
        return self.dual.objective(batch, self)

    def monitor(self) -> dict[str, float]:
        few, side = self._watched.discrete, self.dual.side
        sign = self.dual.integrand.sign
        multiplier = self.dual.transport_multiplier()
        law = self.dual.law(few)
        dual = law.line.bound(self.dual.penalty)
        repaired = self._watched.repaired(law.targets)
        orders = [repaired.queues]
        for factor in () if self.dual.is_flat else (0.9, 1.1):  # On a flat loss, swaps would find next to nothing.
            swaps = SwapSearch(
                repaired.with_queues(repaired.queues), side, multiplier * factor, np.random.default_rng(0)
            )
            orders.append(swaps.run(epochs=1, rounds=8))
        attained = mixed_score(few, side, [measured(few, side, repaired.plan(x)) for x in orders], self.dual.penalty)
        shift = self.dual.discrete.reference - few.reference  # Takes out most of the error of so few scenarios.
        figures = {"dual": sign * dual + shift, "attained": sign * attained + shift, "lambda": multiplier}
        gap = (dual - attained) / (max(abs(figures["dual"]), abs(figures["attained"])) or 1.0)
        return figures | {"gap": gap} | law.diagnostics(few)

    def bracket(self) -> FitResult:
        discrete = self._discrete
        pool = Pool(discrete, self.dual.side)
        (budget,) = self.problem.budgets
        if may_move(discrete, budget):
            pool.fits[budget] = findings_of(self.dual, self.stage, self.seed)
        result = learned_result(self.problem, discrete, pool.brackets([budget]), [pool], self.settings)
        return FitResult(**vars(result), findings=pool.fits.get(budget))

    def own_callbacks(self) -> list[Callback]:
        return [GammaSchedule(), LambdaUpdate(), TauUpdate()] if self.is_penalised else []

    def multipliers(self) -> list[nn.Parameter]:
        return list(self.dual.parameters(recurse=False))

    def default_optimizer(self) -> torch.optim.Optimizer:
        betas = self.dual.adam_betas(self.planned_steps)
        return torch.optim.Adam(self.parameters(), lr=self.settings.learning_rate, betas=betas, fused=True)

    def rate_factor(self, step: int) -> float:
        """For the penalised dual, the paper's: constant, then 2% less every 50 steps; faster if that phase is short."""
        if not self.is_penalised:
            return super().rate_factor(step)
        start = self.planned_steps * 3 // 4 if self.settings.decay_from is None else self.settings.decay_from
        every = max(1, min(50, (self.planned_steps - start) // 100))
        return 0.98 ** (max(step - start, 0) // every)

    def in_steps(self, setting: str) -> int:
        """A setting that counts steps. Left at its preset, it shrinks with a Trainer that stops short of `steps`."""
        steps = getattr(self.settings, setting)
        if self.planned_steps >= self.settings.steps or steps != getattr(PRESETS[self.solver], setting):
            return steps
        return max(steps * self.planned_steps // self.settings.steps, 1)

    @cached_property
    def _watched(self) -> Arrangement:
        """The few scenarios on which `monitor` works."""
        return Arrangement(self.dual.discrete.thinned(2048))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        # Checkpoints of release 0.1.0 hold the dual's state at the top, and call λ a price.
        if f"{prefix}potentials.unit" in state_dict:
            for key in [key for key in state_dict if key.startswith(prefix)]:
                name = key.removeprefix(prefix).replace("log_price", "log_multiplier")
                state_dict[f"{prefix}dual.{name}"] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *arguments)
