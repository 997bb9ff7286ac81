"""Find the field for one task, by training, from a saved run or from the gradient, and make a model of it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rrisk.core.checks import Array
from rrisk.core.result import SavedModel
from rrisk.functions.transport_penalties import Ball
from rrisk.problems.shift.direct import published_moves
from rrisk.problems.shift.first_order import best_scale, steepest_ascent
from rrisk.problems.shift.module import PlainShiftModule, PublishedShiftModule, ShiftModule, shrinkage
from rrisk.problems.shift.moments import bounded_model
from rrisk.problems.shift.multipliers import settle
from rrisk.problems.shift.networks import Field, NetworkField
from rrisk.problems.shift.portfolios import first_portfolio, holdings_table
from rrisk.problems.shift.preparation import padded
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.refine import polish
from rrisk.problems.shift.result import Case, Solution
from rrisk.problems.shift.settings import ShiftSettings
from rrisk.problems.shift.task import Model, Prices, Responder, Task
from rrisk.training.networks import rebuild
from rrisk.training.sampler import Sampler
from rrisk.training.session import Session
from rrisk.wasserstein.scenarios import chunks

TOLERANCE = 1e-4  # of the margin, in the search for the multipliers


class Solver:
    def __init__(self, problem: Shift, settings: ShiftSettings, session: Session) -> None:
        self.problem, self.settings, self.session = problem, settings, session
        self.models: dict[str, SavedModel] = {}

    def __call__(self, case: Case) -> Solution:
        kind, task, scenarios = self.problem.field, case.task, case.scenarios
        if kind == "gradient":
            moves = steepest_ascent(task, scenarios)[1]
            return _as_it_is(case, moves * best_scale(task, scenarios.x, scenarios.weights, moves))
        if kind in ("calls", "digitals"):
            return self._portfolio(case)
        few = not scenarios.batches and len(scenarios.x) <= self.settings.direct_atoms
        if kind == "free" and (few or task.bounds):  # No single move can keep to moments, so no field is trained.
            if self.settings.polish:
                return _polished(case, None)
            moves = published_moves(task, scenarios.x, scenarios.weights)
            return _as_it_is(case, moves * shrinkage(task, float(scenarios.weights @ task.moments(moves))))
        field = self._network(case) if kind == "free" else self._saved(case)
        factor = _make_admissible(case, field, rescale=kind == "rescaled")
        self.models[case.name] = field.saved()
        moves = _moves(task, field, scenarios.x)
        alone = task.margin(task.model(scenarios.x, moves), scenarios.weights)
        extra = {"network_margin": task.sign * alone}
        if kind == "rescaled" or not self.settings.polish:
            return replace(_as_it_is(case, moves, field), extra=extra | ({"scale": factor} if kind != "free" else {}))
        return replace(_polished(case, field), extra=extra)

    def _network(self, case: Case) -> Field:
        task, settings = case.task, self.settings
        field = NetworkField(task.dimension, case.side, case.at, settings.width, settings.depth, settings.published)
        if not settings.published:
            field.calibrate(case.scenarios.pilot()[0], task.length)
        self._train(case, field, PublishedShiftModule if settings.published else ShiftModule)
        return field

    def _portfolio(self, case: Case) -> Solution:
        task, scenarios = case.task, case.scenarios
        x, weights = scenarios.pilot()
        pilot = replace(scenarios, x=x, weights=weights)
        prices = settle(task, _polisher(case, None), pilot, 1e-2).prices
        start = first_portfolio(self.problem, case.side, case.at, task, x, prices)
        trained = copy.deepcopy(start)
        self._train(case, trained, PlainShiftModule)
        start.frame.copy_(trained.frame)
        for portfolio in (start, trained):
            _make_admissible(case, portfolio, rescale=True)
        # Training spoils the start where the payoff jumps, as the gradient then sees only the penalty.
        best = max((trained, start), key=lambda field: task.margin(task.model(x, _moves(task, field, x)), weights))
        solution = _as_it_is(case, _moves(task, best, scenarios.x), best)
        self.models[case.name] = best.saved()
        return replace(solution, tables={"portfolio": holdings_table(best, scenarios)})

    def _saved(self, case: Case) -> Field:
        """The saved field of this side whose setting is nearest."""

        def distance(saved: SavedModel) -> float:
            return sum(abs(saved.spec["at"].get(key, math.inf) - value) for key, value in case.at.items())

        field: Any = rebuild(min((m for m in self.problem.saved.values() if m.spec["side"] == case.side), key=distance))
        field.spec = {**field.spec, "at": case.at}
        return field

    def _train(self, case: Case, field: Field, module: Callable[..., ShiftModule]) -> None:
        def draw(rng: np.random.Generator, size: int) -> tuple[Array, Array]:
            x = padded(self.problem, self.problem.reference.draw(size, rng))
            return x, np.zeros_like(x) if self.settings.published else rng.standard_normal(x.shape)

        field.frame.copy_(torch.tensor(case.task.frame))
        trained = module(self.settings, field, case.task, case.scenarios)
        self.session.fit(trained, Sampler(draw, self.settings.batch_size), case.name, checks=25)
        field.cpu()


def _polisher(case: Case, field: Field | None) -> Responder:
    task = case.task

    def free(x: Array, prices: Prices) -> Array:
        return polish(task, x, prices, None if field is None else _moves(task, field, x))

    def respond(x: Array, prices: Prices) -> Model:
        return bounded_model(task, x, prices, free)[0] if task.bounds else task.model(x, free(x, prices))

    return respond


def _polished(case: Case, field: Field | None) -> Solution:
    respond = _polisher(case, field)
    return Solution(*settle(case.task, respond, case.scenarios, TOLERANCE), respond=respond)


def _as_it_is(case: Case, moves: Array, field: Field | None = None) -> Solution:
    """The moves with no polishing, unless the reference does better."""
    task, scenarios = case.task, case.scenarios
    model = task.model(scenarios.x, moves)
    if not task.margin(model, scenarios.weights) >= 0:
        model, field = task.model(scenarios.x, np.zeros_like(moves)), None
    respond = None if field is None else lambda x, _: task.model(x, _moves(task, field, x))
    gain, moment = scenarios.weights @ model.change, float(scenarios.weights @ model.moment)
    prices = task.first_prices
    if moment > 0 and gain > 0 and not task.penalty.is_cost:
        # The multiplier at which a small change of scale gains nothing.
        cost = gain / (task.order * moment) if isinstance(task.penalty, Ball) else task.penalty.slope(moment)
        prices = prices._replace(cost=cost)
    return Solution(model, prices, respond=respond)


def _make_admissible(case: Case, field: Field, rescale: bool) -> float:
    """Centre the field if the mean is kept, then scale it to its best or into the ball. Returns the factor."""
    task, x, weights = case.task, case.scenarios.x, case.scenarios.weights
    moves = _moves(task, field, x)
    mean = weights @ moves * task.keep_mean
    moves = moves - mean
    factor = best_scale(task, x, weights, moves) if rescale else shrinkage(task, float(weights @ task.moments(moves)))
    field.adjust(mean @ task.frame.T, factor)
    return factor


@torch.no_grad()
def _moves(task: Task, field: Field, x: Array) -> Array:
    parts = [field(torch.tensor(x[rows])).numpy() for rows in chunks(len(x), 64 + task.dimension)]
    return task.whitened(np.concatenate(parts))
