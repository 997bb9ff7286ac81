"""From the best moves at given prices to the best model under the penalty and the mean constraint.

The dual is convex in the prices, and every model is a cutting plane of it. The planes suggest the next prices, and the
same linear programme gives the mixture of the models that keeps the mean and pays best.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, linprog, minimize

from rrisk.core.checks import Array
from rrisk.functions.transport_penalties import Ball
from rrisk.problems.shift.task import Model, Prices, Responder, Task
from rrisk.wasserstein.scenarios import PILOT_ROWS, Scenarios

MOST_TRIALS = 60  # and three times as many on a few scenarios
_NEARBY = np.exp(np.r_[-np.geomspace(1e-5, 8, 40), 0, np.geomspace(1e-5, 8, 40)])
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Settled(NamedTuple):
    """`closed` says that no prices, as far as the responder can tell, lead to a better model."""

    model: Model
    prices: Prices
    closed: bool = True


def needs_search(task: Task) -> bool:
    """A cost inside the integral is its own multiplier, and without the mean constraint there is no other."""
    return task.keep_mean or not task.penalty.is_cost


def settle(task: Task, respond: Responder, scenarios: Scenarios, tolerance: float) -> Settled:
    """The best admissible model that `respond` leads to, within `tolerance` of its margin."""
    if not needs_search(task):
        return Settled(respond(scenarios.x, task.first_prices), task.first_prices)
    x, weights = scenarios.pilot()
    if len(x) == len(scenarios.x):
        return _Search(task, respond, x, weights, tolerance).run(task.first_prices, 1.0)
    rough = _Search(task, respond, x, weights, max(tolerance, 1e-3)).run(task.first_prices, 1.0)
    return _Search(task, respond, scenarios.x, scenarios.weights, tolerance).run(rough.prices, 0.03)


class _Search:
    def __init__(self, task: Task, respond: Responder, x: Array, weights: Array, tolerance: float) -> None:
        self.task, self.respond, self.x, self.weights, self.tolerance = task, respond, x, weights, tolerance
        self.tilted = task.dimension if task.keep_mean else 0
        self.models: dict[int, Model] = {}
        self.planes = np.zeros((0, 2 + self.tilted))  # Each model's gain, moment and mean move.
        self.trials: list[Prices] = []
        self._add(task.model(x, np.zeros_like(x)))
        self.shares, self.margin = np.ones(1), 0.0

    def run(self, start: Prices, reach: float) -> Settled:
        self._try(start)
        if self.tilted > 1:
            self._descend(reach)
        narrowest = reach / 10
        while not self._closed() and len(self.trials) < (MOST_TRIALS if len(self.x) > PILOT_ROWS else 3 * MOST_TRIALS):
            before = self._best()[0]
            suggested = self._programme(reach)
            if suggested.status:
                break
            trial = self._prices(suggested.x[2:])
            if self.tilted and len(self.trials) % 2:  # Half-way points cut deeper than the planes' own corners.
                trial = Prices((trial.cost + before.cost) / 2, (trial.tilt + before.tilt) / 2)
            self._try(trial)
            reach = min(2 * reach, 100.0) if self._best()[0] is not before else max(0.6 * reach, narrowest)
        return Settled(self._mixture(), self._best()[0], self._closed(slack=100.0))

    def _try(self, prices: Prices) -> Array:
        model = self.respond(self.x, prices)
        self.trials.append(prices)
        plane = self._add(model)
        if self.tilted and not self.task.bounds:
            self._add(self.task.model(self.x, model.moves - plane[2:], model.chances))
        self._mix()
        return plane

    def _add(self, model: Model) -> Array:
        plane = self.weights @ np.c_[model.change, model.moment, model.mean_moves()[:, : self.tilted]]
        if np.isfinite(plane).all():
            self.models[len(self.planes)] = model
            self.planes = np.r_[self.planes, plane[None]]
        return plane

    def _best(self) -> tuple[Prices, float]:
        """The prices with the lowest dual so far, and that dual."""
        costs, tilts = map(np.array, zip(*self.trials, strict=True))
        heights = self.planes[:, :1] - self.planes[:, 1:2] * costs - self.planes[:, 2:] @ tilts[:, : self.tilted].T
        duals = heights.max(0) + [self.task.penalty.conjugate(cost) for cost in costs.tolist()]
        return self.trials[int(duals.argmin())], float(duals.min())

    def _closed(self, slack: float = 1.0) -> bool:
        return self._best()[1] - self.margin <= slack * (self.tolerance * self.margin + 1e-9 * self.task.size)

    def _units(self) -> tuple[float, Array]:
        """A unit of gain, and units of the prices, that make the programme's numbers of order one."""
        prices, dual = self._best()
        size = min(max(dual, 1e-3 * self.task.size), 1e3 * max(self.task.size, self.margin))
        distance = min((size / prices.cost) ** (1 / self.task.order), max(self.task.length, self.task.spread) * 10)
        return size, np.r_[prices.cost, np.full(self.tilted, size / distance)]

    def _prices(self, scaled: Array) -> Prices:
        prices = scaled * self._units()[1]
        return Prices(float(prices[0]), prices[1:] if self.tilted else np.zeros(self.task.dimension))

    def _programme(self, reach: float | None) -> OptimizeResult:
        """Minimise the planes plus the penalty's conjugate, within `reach` of the best prices or anywhere."""
        penalty, (size, units), best = self.task.penalty, self._units(), self._best()[0]
        planes = self.planes if reach is not None else self.planes[list(self.models)]
        if isinstance(penalty, Ball) or penalty.is_cost:
            moments = np.array([penalty.budget(0.0)])
        else:
            moments = np.r_[0.0, np.outer([penalty.budget(float(best.cost)), self.planes[-1, 1]], _NEARBY).ravel()]
        with np.errstate(over="ignore"):
            charges = penalty.charge(moments)
        moments, charges = moments[charges < 1e9 * size], charges[charges < 1e9 * size]
        rows = np.zeros((len(planes) + len(moments), 3 + self.tilted))
        rows[: len(planes), 0] = rows[len(planes) :, 1] = -1
        rows[: len(planes), 2:], rows[len(planes) :, 2] = -planes[:, 1:] * units / size, moments * units[0] / size
        limits: list[tuple[float, float]] = [(-math.inf, math.inf)] * (3 + self.tilted)
        if reach is not None:
            limits[3:] = [(tilt - reach, tilt + reach) for tilt in best.tilt[: self.tilted] / units[1:]]
        limits[2] = (1, 1) if penalty.is_cost else (0, math.inf) if reach is None else (1 / (1 + reach), 1 + reach)
        ends = np.r_[-planes[:, 0], charges] / size
        return linprog(np.r_[1, 1, np.zeros(1 + self.tilted)], rows, ends, bounds=limits, options=_TIGHT)

    def _mix(self) -> None:
        """Keep the best admissible mixture, and forget old models that it does not use."""
        penalty, solved = self.task.penalty, self._programme(None)
        if not solved.status:
            shares = np.zeros(len(self.planes))
            shares[list(self.models)] = (-solved.ineqlin.marginals[: len(self.models)]).clip(0)
            shares /= shares.sum()
            if isinstance(penalty, Ball) and (used := shares @ self.planes[:, 1]) > penalty.budget():
                shares *= penalty.budget() / used
                shares[0] += 1 - shares.sum()
            gain, moment, *mean = shares @ self.planes
            margin = gain - penalty.charge(moment)
            if margin > self.margin and np.linalg.norm(mean) <= 1e-9 * moment ** (1 / self.task.order):
                self.shares, self.margin = shares, float(margin)
        recent = len(self.planes) - 6 - 8 * self.tilted
        used_models = {0, *np.flatnonzero(self.shares)}
        self.models = {key: model for key, model in self.models.items() if key >= recent or key in used_models}

    def _descend(self, reach: float) -> None:
        """Quasi-Newton steps: with many prices, cutting planes alone close in too slowly."""
        penalty, start, (size, units) = self.task.penalty, self.trials[0], self._units()
        steps = reach * np.r_[float(not penalty.is_cost), units[1:]]

        def dual(offset: Array) -> tuple[float, Array]:
            cost, tilt = float(start.cost) * math.exp(offset[0] * steps[0]), start.tilt + offset[1:] * steps[1:]
            plane = self._try(Prices(cost, tilt)) if offset.any() else self.planes[min(1, len(self.planes) - 1)]
            slope = np.r_[cost * (penalty.budget(cost) - plane[1]), -plane[2:]] * steps
            return (plane @ np.r_[1.0, -cost, -tilt] + penalty.conjugate(cost)) / size, slope / size

        def stop_when_closed(_: Array) -> None:
            if self._closed():
                raise StopIteration

        options = {"maxfun": 25, "maxls": 5, "ftol": 0.0, "gtol": 0.0}
        limits = [(-10 / reach, 10 / reach)] + [(None, None)] * self.tilted  # type: ignore[list-item]
        minimize(
            dual, 0 * steps, jac=True, method="L-BFGS-B", bounds=limits, callback=stop_when_closed, options=options
        )

    def _mixture(self) -> Model:
        """The mixture as one model. A scenario's moves merge into their mean where that loses nothing."""
        task, parts = self.task, [(self.shares[key], self.models[key]) for key in np.flatnonzero(self.shares).tolist()]
        moves = np.concatenate([model.moves for _, model in parts], axis=1)
        mixed = task.model(self.x, moves, np.concatenate([share * model.chances for share, model in parts], axis=1))
        if task.bounds:
            return mixed
        merged, prices = task.model(self.x, mixed.mean_moves()), self._best()[0]
        alike = (moves == moves[:, :1]).all((1, 2))
        for rows in (alike | (merged.net_gains(prices) >= mixed.net_gains(prices) - 1e-12 * task.size), alike):
            single = np.where(alike[:, None], moves[:, 0], merged.moves[:, 0])
            chances = np.where(rows[:, None], np.eye(moves.shape[1])[0], mixed.chances)
            model = task.model(self.x, np.where(rows[:, None, None], single[:, None], moves), chances)
            if task.margin(model, self.weights) >= self.margin * (1 - self.tolerance):
                break
        return model
