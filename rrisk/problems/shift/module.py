"""The LightningModule of shifts."""

from __future__ import annotations

import copy
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from rrisk.core.checks import Array, count
from rrisk.core.errors import InputError
from rrisk.problems.moves.ascent import on_device
from rrisk.problems.moves.imitation import imitation_loss
from rrisk.problems.moves.module import PAPER, WassersteinModule, WassersteinSettings
from rrisk.problems.moves.repair import Polishing
from rrisk.problems.moves.search import Search
from rrisk.problems.moves.task import Multipliers, Solution
from rrisk.problems.shift.certificate import ShiftTransform
from rrisk.problems.shift.networks import ChoosingField, Field, NetworkField, Portfolio
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.repair import field_solution, first_portfolio, polisher
from rrisk.problems.shift.task import ShiftTask


@dataclass(frozen=True, kw_only=True)
class ShiftSettings(WassersteinSettings):
    """In `solve`, a reference of at most `direct_atoms` atoms gets no network: its moves are optimised directly."""

    width: int = 48
    direct_atoms: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "direct_atoms", count("solver.direct_atoms", self.direct_atoms, at_least=0))


PRESETS = {"neural": ShiftSettings(), "paper": ShiftSettings(**asdict(PAPER))}


class MongeShift(WassersteinModule):
    """Learns the field θ of a `Shift` problem with one h, one radius (or penalty) and one side.

    It maximises `E f(X + θ(X)) - h Φ(‖θ‖ / h)`, with the norm of L_p under the reference, as in Nendel and Sgarabottolo
    (2024), section 4. The user's `network` maps the decorrelated coordinates to four moves and the odds of each, and of
    staying. It imitates the search first, and then learns from the payoff.
    With `field="calls"` or `"digitals"` the module trains that portfolio.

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
    transform_of = staticmethod(ShiftTransform)
    polisher = staticmethod(polisher)
    fills_ball = False

    def __init__(self, problem: Shift, **options: Any) -> None:
        super().__init__(problem, **options)
        if problem.moments or problem.field in ("gradient", "saved", "rescaled"):
            cause = "No single move can keep to moments" if problem.moments else f"field={problem.field} is given"
            raise InputError(f"{cause}, so there is no field to learn. Call rrisk.solve(problem).")
        (task,) = self.tasks
        self.stage = task.name
        with self.seeded():
            self.field = self._new_field(task)
        self.field.frame.copy_(torch.tensor(task.frame))
        # Training spoils a portfolio where the payoff jumps, as the gradient then sees only the penalty.
        self._untrained = [copy.deepcopy(self.field)] if isinstance(self.field, Portfolio) else []

    def forward(self, x: Tensor) -> Tensor:
        """The moves (n, d) of scenarios (n, d) in the user's units, before `certify` makes them admissible."""
        return self.field(x)

    @property
    def move_network(self) -> Field:
        return self.field

    def demonstrate(self, search: Search, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
        best = on_device(search.best(x, multipliers))
        origins = search.origins(x, multipliers)
        moves = torch.where(best.any(1, keepdim=True), best, search.incumbents(origins).boldest)
        return moves.cpu().numpy(), origins.net(moves).cpu().numpy()

    def objective(self, batch: Any) -> Tensor:
        if isinstance(self.field, ChoosingField):
            return imitation_loss(self.demonstrations[0], batch[0], self.field.choices, _single_moves, self.progress)
        return self.margin_loss(self.tasks[0], batch, self.field.moves(batch)[:, None], batch.new_ones(len(batch), 1))

    def attained(self, task: ShiftTask, polishing: Polishing | None) -> Solution:
        solutions = [field_solution(task, field, polishing) for field in (self.field, *self._untrained)]
        return max(solutions, key=lambda solution: task.margin(solution.model))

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
