"""The LightningModule of shifts."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.result import Result, SavedModel
from rrisk.problems.shift.certificate import Route
from rrisk.problems.shift.learned import field_solution, first_portfolio, portfolio_solution, proposal_of
from rrisk.problems.shift.networks import ChoosingField, Field, NetworkField, Portfolio
from rrisk.problems.shift.preparation import tasks_of
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.refine import polisher
from rrisk.problems.shift.result import answer
from rrisk.problems.shift.settings import PRESETS
from rrisk.problems.shift.task import ShiftTask
from rrisk.search.planning import Search
from rrisk.wasserstein.lessons import lesson_loss
from rrisk.wasserstein.module import WassersteinModule
from rrisk.wasserstein.multipliers import optimise
from rrisk.wasserstein.proposals import Proposal
from rrisk.wasserstein.searching import SitesOf
from rrisk.wasserstein.task import Multipliers, Responder, Solution


class MongeShift(WassersteinModule):
    """Learns the field θ of a `Shift` problem with one h, one radius (or penalty) and one side.

    It maximises `E f(X + θ(X)) - h Φ(‖θ‖ / h)`, with the norm of L_p under the reference, as in Nendel and Sgarabottolo
    (2024), section 4. The user's `network` maps the decorrelated coordinates to four moves and the odds of each, and of
    staying. It learns from polished solutions first, and then from the payoff. If those solutions end at cliffs, the
    first move goes to a fitted model of them. With `field="calls"` or `"digitals"` the module trains that portfolio.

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

    def proposal(self, x: Array, task: ShiftTask) -> Proposal:
        return proposal_of(task, self.field, x)

    def polisher(self, task: ShiftTask, search: Search) -> Responder:
        return polisher(task, search)

    def answers(self, task: ShiftTask, search: Search, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
        sites = SitesOf(task)(x, multipliers)
        best = search.best(sites)
        moves = torch.where(best.any(1, keepdim=True), best, search.held(sites).boldest)
        return moves.cpu().numpy(), sites.net(moves).cpu().numpy()

    def objective(self, batch: Any) -> Tensor:
        if isinstance(self.field, ChoosingField):
            return lesson_loss(self.lessons[0], batch[0], self.field.choices, _single_moves, self.progress)
        return self.margin_loss(self.tasks[0], batch, self.field.moves(batch)[:, None], batch.new_ones(len(batch), 1))

    def benchmark(self, task: ShiftTask) -> Solution:
        search, near = (None, None) if self.route.exists else self.search_for(self.tasks[0])
        solution = optimise(task, self.route.respond if self.route.exists else polisher(task, search), 1e-3, near)
        return replace(solution, dual=self.route.dual(task, solution.multipliers))

    def solution(self, models: dict[str, SavedModel]) -> Solution:
        """The model and the dual side from the present weights. The admissible field is added to `models`."""
        task = self.tasks[0]
        if isinstance(self.field, Portfolio):
            solution, field = portfolio_solution(task, self.field, *self._untrained)
        else:
            search, near = self.search_for(task) if self.settings.polish else (None, None)
            solution, field = field_solution(task, self.field, search, near)
            del solution.extra["scale"]
        models[self.stage] = field.saved()
        return self.route.with_dual(solution)

    def bracket(self) -> Result:
        models: dict[str, SavedModel] = {}
        return replace(answer(self.problem, self.tasks, lambda _: self.solution(models)), models=models)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if isinstance(self.field, ChoosingField) and "field.threshold" not in checkpoint["state_dict"]:
            self.field = self._plain_field(self.tasks[0]).to(self.device)  # That of an earlier release.

    def _new_field(self, task: ShiftTask) -> Field:
        settings = self.settings
        if self.problem.field != "free":
            if self.network_factory is not None:
                raise InputError(f"field={self.problem.field} is a portfolio, and takes no network. Use field=free.")
            return first_portfolio(task, self.problem.field.removesuffix("s"), self.problem.strikes)
        if settings.published:
            return self._plain_field(task)
        field = ChoosingField(task.dimension, task.side, task.at, settings.width, settings.depth, self.network_factory)
        field.calibrate(task.scenarios.typical, task.length)
        return field

    def _plain_field(self, task: ShiftTask) -> Field:
        shape = (self.settings.width, self.settings.depth, self.settings.published)
        return NetworkField(task.dimension, task.side, task.at, *shape, network=self.network_factory)


def _single_moves(_: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
    return moves[:, :, None], torch.ones_like(moves[..., :1])
