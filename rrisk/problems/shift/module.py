"""The LightningModule of shifts."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.result import Result, SavedModel
from rrisk.problems.shift.certificate import Route
from rrisk.problems.shift.learned import field_solution, first_portfolio, portfolio_solution
from rrisk.problems.shift.networks import Field, NetworkField, Portfolio
from rrisk.problems.shift.preparation import tasks_of
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.refine import polisher
from rrisk.problems.shift.result import answer
from rrisk.problems.shift.settings import PRESETS
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.module import WassersteinModule
from rrisk.wasserstein.multipliers import optimise
from rrisk.wasserstein.task import Solution

JITTER = 0.5  # times the typical move
JITTERED_SHARE = 0.6  # of the steps


class MongeShift(WassersteinModule):
    """Learns the field θ of a `Shift` problem with one h, one radius (or penalty) and one side.

    It maximises `E f(X + θ(X)) - h Φ(‖θ‖ / h)`, with the norm of L_p under the reference, as in Nendel and Sgarabottolo
    (2024), section 4. The user's `network` maps the d standardised coordinates to the d of the move, in units of a
    typical move. With `field="calls"` or `"digitals"` the module trains that portfolio instead.

    It logs `val_loss`, `attained` (by the network alone), `gap`, `transport_cost`, and `dual` where there is a dual
    side. `certify` polishes each scenario's move, unless `polish=False`. The other arguments are those of `RiskModule`.

    Examples:
        >>> from rrisk.functions.payoffs import MaxCall
        >>> module = MongeShift(Shift(MaxCall(), [[0.9, 1.1], [1.2, 1.0]], radius=0.1))
        >>> module(torch.ones(5, 2)).shape
        torch.Size([5, 2])
    """

    problem_type = Shift
    presets = PRESETS
    fills_ball = False

    def __init__(self, problem: Shift, *, _task: ShiftTask | None = None, **options: Any) -> None:
        super().__init__(problem, **options)
        if problem.moments or problem.field in ("gradient", "saved", "rescaled"):
            cause = "No single move can keep to moments" if problem.moments else f"field={problem.field} is given"
            raise InputError(f"{cause}, so there is no field to learn. Call rrisk.solve(problem).")
        if _task is None:
            self.require_one_point(len(problem.penalties()))
        self.tasks = tasks_of(problem, self.seed) if _task is None else [_task]
        self.require_something_to_learn()
        task = self.tasks[0]
        self.stage = task.name
        self.route = Route(task)
        with self.seeded():
            self.field = self._new_field(task)
        self.field.frame.copy_(torch.tensor(task.frame))
        # Training spoils a portfolio where the payoff jumps, as the gradient then sees only the penalty.
        self._untrained = [copy.deepcopy(self.field)] if isinstance(self.field, Portfolio) else []

    def forward(self, x: Tensor) -> Tensor:
        """The moves (n, d) of scenarios (n, d) in the user's units, before `certify` makes them admissible."""
        return self.field(x)

    def kernel(self, x: Tensor, task: ShiftTask) -> tuple[Tensor, Tensor]:
        return self.field.moves(x)[:, None], x.new_ones(len(x), 1)

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Scenarios, and normal draws of their shape."""
        x = self.problem.reference.draw(size, rng)
        if self.problem.noise is not None:
            x = np.c_[x, np.zeros(size)]
        return x, rng.standard_normal(x.shape)

    def objective(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """Early on, the payoff is read at a jittered point, so that a scenario feels a slope beyond a flat part."""
        task = self.tasks[0]
        x, normals = batch
        left = 1 - self.global_step / (JITTERED_SHARE * self.planned_steps) if self.training and self._jitters else 0.0
        jitter = JITTER * task.length * max(left, 0.0) ** 2 / task.dimension**0.5
        return self.margin_loss(task, x, *self.kernel(x, task), jitter * normals[:, None] if jitter else None)

    def benchmark(self, task: ShiftTask) -> Solution:
        solution = optimise(task, self.route.respond if self.route.exists else polisher(task), 1e-3)
        return replace(solution, dual=self.route.dual(task, solution.multipliers))

    def solution(self, models: dict[str, SavedModel]) -> Solution:
        """The model and the dual side from the present weights. The admissible field is added to `models`."""
        task = self.tasks[0]
        if isinstance(self.field, Portfolio):
            solution, field = portfolio_solution(task, self.field, *self._untrained)
        else:
            solution, field = field_solution(task, self.field, polished=self.settings.polish)
            del solution.extra["scale"]
        models[self.stage] = field.saved()
        return self.route.with_dual(solution)

    def bracket(self) -> Result:
        models: dict[str, SavedModel] = {}
        return replace(answer(self.problem, self.tasks, lambda _: self.solution(models)), models=models)

    @property
    def _jitters(self) -> bool:
        return not self.settings.published and self.problem.field == "free"

    def _new_field(self, task: ShiftTask) -> Field:
        settings = self.settings
        if self.problem.field != "free":
            if self.network_factory is not None:
                raise InputError(f"field={self.problem.field} is a portfolio, and takes no network. Use field=free.")
            return first_portfolio(task, self.problem.field.removesuffix("s"), self.problem.strikes)
        shape = (settings.width, settings.depth, settings.published)
        field = NetworkField(task.dimension, task.side, task.at, *shape, network=self.network_factory)
        if not settings.published:
            field.calibrate(task.scenarios.typical, task.length)
        return field
