"""What the LightningModules of shifts and martingales share: the objective, and the figures that they log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array, sides
from rrisk.core.errors import InputError
from rrisk.functions.penalties import Ball
from rrisk.search.charting import charted
from rrisk.search.cliffs import Cliffs
from rrisk.search.planning import Search
from rrisk.training.module import RiskModule
from rrisk.training.ranks import work_device, working_on
from rrisk.wasserstein.choices import Chooser
from rrisk.wasserstein.lessons import Batch, Lesson
from rrisk.wasserstein.multipliers import optimise
from rrisk.wasserstein.problem import WassersteinProblem
from rrisk.wasserstein.proposals import Proposal, fitted
from rrisk.wasserstein.searching import LARGE, SitesOf, negligible_share, on_device
from rrisk.wasserstein.task import Multipliers, Responder, Solution, Task

WATCHED_NUMBERS = 4096
SPRING = 0.01
LESSON_ROWS = 4096
LESSON_NUMBERS = 2**16
LESSON_STREAM = 2**31 - 2  # apart from the streams of the training batches


class WassersteinModule(RiskModule):
    """Maximises the margin of a network's moves, averaged over its `tasks`, each as a share of its rough size."""

    # Whether the spring also pushes moves out to a hard radius, and does not only pull them back to it.
    fills_ball: ClassVar[bool]
    tasks: Sequence[Any]

    def __init__(self, problem: WassersteinProblem, **options: Any) -> None:
        super().__init__(problem, **options)
        self._pilots: dict[tuple[Task, str], tuple[Search, Multipliers]] = {}

    @property
    def takes_lessons(self) -> bool:
        """Whether the network is a `Chooser`, which learns from polished solutions as well as from the margin."""
        return any(isinstance(part, Chooser) for part in self.modules())

    def proposal(self, x: Array, task: Any) -> Proposal:
        """What the network proposes, in the units of the task's norm."""
        raise NotImplementedError

    def polisher(self, task: Any, search: Search) -> Responder:
        """The best that the search finds without the network."""
        raise NotImplementedError

    def answers(self, task: Any, search: Search, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
        """The `outputs` and the `net` of a `Lesson`."""
        raise NotImplementedError

    def benchmark(self, task: Any) -> Solution:
        """The best that is found for a few scenarios without the network, with a dual side if there is one."""
        raise NotImplementedError

    def pilot(self, task: Task) -> tuple[Search, Multipliers]:
        """A search that has surveyed the task, and the multipliers that it finds on a few scenarios."""
        key = (task, work_device())
        if key not in self._pilots:
            search = Search()
            few = replace(task, scenarios=task.scenarios.pilot())
            self._pilots[key] = search, optimise(few, self.polisher(few, search), 1e-3).multipliers
        return self._pilots[key]

    def search_for(self, task: Task) -> tuple[Search, Multipliers | None]:
        """A search with which to polish the task, and the multipliers to start from, if the lessons have found some."""
        if not self.takes_lessons or task not in self.tasks:
            return Search(negligible_share(task)), None
        search, multipliers = self.pilot(task)
        return search.branch(negligible_share(task)), multipliers

    @cached_property
    def lessons(self) -> list[Lesson]:
        """One for each task."""
        lessons = []
        for task in self.tasks:
            most = min(LESSON_ROWS, LESSON_NUMBERS // task.dimension) * (4 if len(task.scenarios.x) >= LARGE else 1)
            rows = min(self.planned_steps * self.settings.batch_size // 10, most)
            x = self.lesson_scenarios(task, max(rows // len(self.tasks), 256))
            search, multipliers = self.pilot(task)
            lessons.append(
                Lesson.of(task, multipliers, x, *self.answers(task, search.branch(search.negligible), x, multipliers))
            )
        return lessons

    def lesson_scenarios(self, task: Task, size: int) -> Array:
        """They are drawn apart from those on which the network is judged."""
        rng = np.random.default_rng([self.seed, self.fit_index, LESSON_STREAM, self.tasks.index(task)])
        x = self.scenarios(rng, size)
        x = x if task.scenarios.drawn else np.unique(x, axis=0)
        return x[np.isfinite(task.values(x)) & ((x >= 0).all(1) | (not task.nonnegative))]

    def scenarios(self, rng: np.random.Generator, size: int) -> Array:
        """Draws from the reference, with the task's coordinates."""
        x = self.problem.reference.draw(size, rng)[:, : self.tasks[0].dimension]
        return np.pad(x, ((0, 0), (0, self.tasks[0].dimension - x.shape[1])))

    def draw(self, rng: np.random.Generator, size: int) -> Array | list[Batch]:
        x = self.scenarios(rng, size)
        return [lesson.batch(x, rng) for lesson in self.lessons] if self.takes_lessons else x

    @property
    def progress(self) -> float | None:
        """The share of the training that is done, or None in validation."""
        return min(self.global_step / self.planned_steps, 1.0) if self.training else None

    def on_fit_start(self) -> None:
        if self.takes_lessons:
            with working_on(str(self.device), self.trainer.world_size):
                self.chart_cliffs(self.lessons[-1])

    def chart_cliffs(self, lesson: Lesson) -> None:
        """Give the network the edges at which the lesson's moves end."""
        task = lesson.task
        if task.keep_mean:  # Centring the moves would pull them off the cliffs.
            return
        sites = SitesOf(task)(lesson.x, lesson.multipliers)
        facets = self.pilot(task)[0].surveyed(sites).facets
        rng = np.random.default_rng([self.seed, self.fit_index, LESSON_STREAM])
        pieces, reaches = charted(sites, on_device(lesson.outputs[:, : task.dimension]), facets, rng)
        (cliffs,) = (part for part in self.modules() if isinstance(part, Cliffs))
        cliffs.keep(pieces, reaches / self.unit_of_reach(task), task.order)

    def unit_of_reach(self, task: Task) -> float:
        """The length in which the network measures how far a move to a cliff pays."""
        return 1.0

    @property
    def checks(self) -> int:
        return 25

    def rate_factor(self, step: int) -> float:
        return 1.0 if self.settings.published else super().rate_factor(step)

    def margin_loss(self, task: Task, x: Tensor, moves: Tensor, chances: Tensor) -> Tensor:
        """Minus the margin of a kernel on a batch."""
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
            penalty = SPRING * task.size * excess.square()
        gains = task.signed(x[:, None], moves) - task.sign * task.payoff(x)[:, None]
        return (penalty - (chances * gains.nan_to_num(*[-task.size] * 3)).sum() / len(x)) / task.size

    def monitor(self) -> dict[str, float]:
        """The network's own value on a few fixed scenarios, and how far it is from the dual side on the same ones.

        Where there is no dual side, the gap is that to the value which polishing reaches alone.
        """
        task, benchmark = self._watched
        model = fitted(task, self.proposal(task.scenarios.x, task))[1]
        margin = task.margin(model._replace(change=np.nan_to_num(model.change, posinf=0.0, neginf=0.0)))
        best = max(task.margin(benchmark.model) if benchmark.dual is None else benchmark.dual.margin, margin)
        attained, dual = (task.scenarios.mean + task.sign * each for each in (margin, best))
        gap = (best - margin) / (max(abs(attained), abs(dual)) or 1.0)
        figures = {"attained": attained, "gap": gap, "transport_cost": float(task.scenarios.weights @ model.moment)}
        return figures if benchmark.dual is None else figures | {"dual": dual}

    def require_one_point(self, settings: int) -> None:
        """Refuse a problem with several `settings` or sides."""
        if settings * len(sides(self.problem.side)) > 1:
            raise InputError(
                f"{type(self).__name__} takes a problem with one radius (or penalty), one h and one side. Make a "
                "module for each, or call rrisk.solve(problem, 'neural'), which does that."
            )

    def require_something_to_learn(self) -> None:
        task = self.tasks[0]
        if task.unbounded or task.penalty == Ball(task.order, 0.0):
            cause = "the payoff outgrows the penalty" if task.unbounded else "nothing may move at an h or a radius of 0"
            raise InputError(f"There is nothing to learn, as {cause}. rrisk.solve(problem) gives the result.")

    @cached_property
    def _watched(self) -> tuple[Task, Solution]:
        task = self.tasks[-1]
        rows = int(np.clip(WATCHED_NUMBERS // task.dimension, 128, 1024))
        few = replace(task, scenarios=task.scenarios.pilot(2 ** int(np.log2(rows))))
        with working_on(str(self.device), 1 if self._trainer is None else self._trainer.world_size):
            return few, self.benchmark(few)
