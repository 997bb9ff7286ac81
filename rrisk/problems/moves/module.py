"""The learned solver of both families: the LightningModule that they extend, and the fits of a whole problem.

A network with several heads learns by imitation and from its net gain (see `imitation`). Any other maximises the
margin on each batch, with its moves centred and shrunk into the ball as the repair will do.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array, count, switch
from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.functions.budgets import Ball
from rrisk.problems.moves.imitation import IMITATION, Demonstrations, GatedHeads, ImitationBatch
from rrisk.problems.moves.multipliers import optimise
from rrisk.problems.moves.problem import WassersteinProblem
from rrisk.problems.moves.repair import MoveNetwork, Polishing, repaired
from rrisk.problems.moves.result import joined, result_of, staying
from rrisk.problems.moves.search import SEARCH, Search
from rrisk.problems.moves.task import Multipliers, Responder, Solution, Task, Transform
from rrisk.training.module import RiskModule
from rrisk.training.ranks import work_device, working_on
from rrisk.training.session import Session
from rrisk.training.settings import Settings


@dataclass(frozen=True, kw_only=True)
class WassersteinSettings(Settings):
    """The defaults are those of `solver=neural`.

    `published` picks the papers' network and constant learning rate. `polish` improves each scenario's moves.
    """

    steps: int = 600
    batch_size: int = 256
    learning_rate: float = 0.02
    width: int = 64
    depth: int = 2
    published: bool = False
    polish: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, check in (("width", count), ("depth", count), ("published", switch), ("polish", switch)):
            object.__setattr__(self, name, check(f"solver.{name}", getattr(self, name)))


PAPER = WassersteinSettings(
    steps=10_000, batch_size=100, learning_rate=0.001, width=20, depth=4, published=True, polish=False
)


def solve_by_fits(
    problem: WassersteinProblem,
    tasks: Sequence[Task],
    module_type: type[WassersteinModule],
    session: Session,
    fit_of: Callable[[Task], Hashable],
) -> Result:
    """Build, fit and certify a module for each run of tasks with the same `fit_of`, if it has anything to learn."""
    groups = [list(group) for _, group in groupby(tasks, fit_of)]
    session.plan(sum(any(task.is_open for task in group) for group in groups))
    results = []
    for group in groups:
        if any(task.is_open for task in group):
            module = session.module(module_type, problem, _tasks=group)
            session.fit(module)
            results.append(module.bracket())
        else:
            results.append(result_of(problem, group, staying))
    return joined(problem, results)


class WassersteinModule(RiskModule):
    """One network answers its `tasks`. It is `trained` on up to three of them, and serves those in between as well."""

    # Whether training also pushes moves out to a hard radius, and does not only pull them back to it.
    fills_ball: ClassVar[bool]

    def __init__(self, problem: WassersteinProblem, *, _tasks: Sequence[Task] = (), **options: Any) -> None:
        super().__init__(problem, **options)
        if not _tasks:
            self.require_one_point(problem.point_count)
        self.tasks: Sequence[Any] = _tasks or problem.tasks(self.seed)
        self.require_something_to_learn()
        learned = sorted((task for task in self.tasks if task.is_open), key=lambda task: task.at["h"]) or self.tasks
        self.trained: list[Any] = [
            learned[pick] for pick in np.unique(np.linspace(0, len(learned) - 1, 3).round().astype(int))
        ]
        self._pilots: dict[tuple[Task, str], Polishing] = {}

    def require_one_point(self, settings: int) -> None:
        if settings > 1:
            raise InputError(
                f"{type(self).__name__} takes a problem with one radius (or penalty), one h and one side. Make a "
                "module for each, or call rrisk.solve(problem, 'neural'), which does that."
            )

    def require_something_to_learn(self) -> None:
        if all(task.unbounded or task.penalty == Ball(task.order, 0.0) for task in self.tasks):
            is_unbounded = self.tasks[0].unbounded
            cause = "the payoff outgrows the penalty" if is_unbounded else "nothing may move at an h or a radius of 0"
            raise InputError(f"There is nothing to learn, as {cause}. rrisk.solve(problem) gives the result.")

    # What a family defines, besides `objective`.

    @property
    def move_network(self) -> MoveNetwork:
        raise NotImplementedError

    @staticmethod
    def transform_of(task: Any) -> Transform:
        raise NotImplementedError

    @staticmethod
    def polisher(search: Search) -> Responder:
        """The best admissible moves that the search leads to."""
        raise NotImplementedError

    def demonstrate(self, search: Search, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
        """The `outputs` and the `net` of `Demonstrations`."""
        raise NotImplementedError

    def attained(self, task: Any, polishing: Polishing | None) -> Solution:
        """The admissible model from the present weights, with the network as it is to be stored."""
        raise NotImplementedError

    # Certifying.

    def bracket(self) -> Result:
        def solver(task: Task) -> Solution:
            solution = self.attained(task, self._polishing(task) if self.settings.polish else None)
            return self.transform_of(task).with_dual(solution)

        return result_of(self.problem, self.tasks, solver)

    def _polishing(self, task: Task) -> Polishing:
        """For a task that was imitated, it starts from the search of a few scenarios that the demonstrations needed."""
        if not self.imitates or task not in self.trained:
            return Polishing(self.polisher)
        key = (task, work_device())
        if key not in self._pilots:
            search = Search(replace(task, scenarios=task.scenarios.pilot()))
            multipliers = optimise(search.task, self.polisher(search), 1e-3).multipliers
            self._pilots[key] = Polishing(self.polisher, search.exploration, multipliers)
        return self._pilots[key]

    # Training.

    @property
    def imitates(self) -> bool:
        return any(isinstance(part, GatedHeads) for part in self.modules())

    takes_lessons = imitates  # Its name in release 0.1.0.

    @cached_property
    def demonstrations(self) -> list[Demonstrations]:
        """For each trained task. Their scenarios are drawn apart from those on which the network is judged."""
        found = []
        for index, task in enumerate(self.trained):
            most = min(IMITATION.rows, IMITATION.numbers // task.dimension)
            most *= 4 if len(task.scenarios.x) >= SEARCH.large else 1
            rows = min(self.planned_steps * self.settings.batch_size // 10, most)
            rng = np.random.default_rng([self.seed, self.fit_index, IMITATION.stream, index])
            x = self.scenarios(rng, max(rows // len(self.trained), 256))
            x = x if task.scenarios.drawn else np.unique(x, axis=0)
            x = x[np.isfinite(task.values(x)) & ((x >= 0).all(1) | (not task.nonnegative))]
            pilot: Any = self._polishing(task)
            shown = self.demonstrate(Search(task, None, pilot.exploration), x, pilot.multipliers)
            found.append(Demonstrations.of(task, pilot.multipliers, x, *shown))
        return found

    def on_fit_start(self) -> None:
        if self.imitates:
            with working_on(str(self.device), self.trainer.world_size):
                self.demonstrations  # noqa: B018  # Made here, where the ranks share the search.

    def draw(self, rng: np.random.Generator, size: int) -> Array | list[ImitationBatch]:
        x = self.scenarios(rng, size)
        return [shown.batch(x, rng) for shown in self.demonstrations] if self.imitates else x

    def scenarios(self, rng: np.random.Generator, size: int) -> Array:
        """Draws from the reference, with the task's coordinates."""
        x = self.problem.reference.draw(size, rng)[:, : self.tasks[0].dimension]
        return np.pad(x, ((0, 0), (0, self.tasks[0].dimension - x.shape[1])))

    @property
    def progress(self) -> float | None:
        """The share of the training that is done, or None in validation."""
        return min(self.global_step / self.planned_steps, 1.0) if self.training else None

    @property
    def checks(self) -> int:
        return 25

    def rate_factor(self, step: int) -> float:
        return 1.0 if self.settings.published else super().rate_factor(step)

    def margin_loss(self, task: Task, x: Tensor, moves: Tensor, chances: Tensor) -> Tensor:
        """Minus the margin of moves (n, k, d) with chances (n, k) on a batch, as a share of its rough size."""
        if moves.requires_grad:
            moves.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))  # from beyond the payoff's domain
        if task.keep_mean:
            moves = moves - self.global_mean(moves)
        moment = self.global_mean((chances * torch.linalg.vector_norm(moves, dim=-1) ** task.order).sum(1))
        penalty = task.penalty(moment)
        if isinstance(task.penalty, Ball):
            # Shrinking makes the moves' own length irrelevant beyond the radius, so a weak spring holds it there.
            excess = (moment / task.penalty.budget()).clamp_min(1e-30 if self.fills_ball else 1.0).log()
            moves = moves * (-excess.relu() / task.order).exp()
            penalty = 0.01 * task.size * excess.square()
        gains = task.signed(x[:, None], moves) - task.sign * task.payoff(x)[:, None]
        return (penalty - (chances * gains.nan_to_num(*[-task.size] * 3)).sum() / len(x)) / task.size

    def monitor(self) -> dict[str, float]:
        """The network's own value on a few fixed scenarios, and how far it is from the dual side on the same ones.

        Where there is no dual side, the gap is that to the value which polishing reaches alone.
        """
        task, benchmark = self._watched
        model = repaired(task, self.move_network.proposal(task, task.scenarios.x))[1]
        margin = task.margin(model._replace(change=np.nan_to_num(model.change, posinf=0.0, neginf=0.0)))
        best = max(task.margin(benchmark.model) if benchmark.dual is None else benchmark.dual.margin, margin)
        attained, dual = (task.scenarios.mean + task.sign * each for each in (margin, best))
        gap = (best - margin) / (max(abs(attained), abs(dual)) or 1.0)
        figures = {"attained": attained, "gap": gap, "transport_cost": float(task.scenarios.weights @ model.moment)}
        return figures if benchmark.dual is None else figures | {"dual": dual}

    @cached_property
    def _watched(self) -> tuple[Task, Solution]:
        """About 4,096 numbers of the scenarios, and the best that is found for them without the network."""
        task = self.trained[-1]
        rows = int(np.clip(4096 // task.dimension, 128, 1024))
        few = replace(task, scenarios=task.scenarios.pilot(2 ** int(np.log2(rows))))
        transform = self.transform_of(few)
        with working_on(str(self.device), 1 if self._trainer is None else self._trainer.world_size):
            best = optimise(few, transform.respond, 1e-3) if transform.exists else self._polishing(task).solution(few)
            return few, transform.with_dual(best)
