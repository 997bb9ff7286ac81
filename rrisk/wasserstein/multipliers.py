"""From the best moves at given multipliers to the best model under the penalty and the mean constraint.

The dual is convex in the multipliers, and every model is a cutting plane of it. The planes suggest the next ones, and
the same linear programme gives the mixture of the models that keeps the mean and pays best.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult, linprog, minimize

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, PowerPenalty
from rrisk.wasserstein.scenarios import PILOT_ROWS
from rrisk.wasserstein.task import Model, Moves, Multipliers, Responder, Solution, Task

MOST_TRIALS = 60  # and three times as many on a few scenarios
_NEARBY = np.exp(np.r_[-np.geomspace(1e-5, 8, 40), 0, np.geomspace(1e-5, 8, 40)])
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def needs_search(task: Task) -> bool:
    """A cost inside the integral is its own multiplier, and without the mean constraint there is no other."""
    return task.keep_mean or not task.penalty.is_cost


def optimise(task: Task, respond: Responder, tolerance: float, near: Multipliers | None = None) -> Solution:
    """The best admissible model that `respond` leads to, within `tolerance` of its margin.

    The multipliers may be known to be `near` those of a pilot.
    """
    start = near or task.first_multipliers
    if not needs_search(task):
        return Solution(respond(task.scenarios.x, start), start, respond)
    if len(task.scenarios.x) <= PILOT_ROWS:
        return _Search(task, respond, tolerance).run(start, reach=1.0)
    if near is not None:
        return _Search(task, respond, tolerance).run(near, reach=0.03)
    pilot = replace(task, scenarios=task.scenarios.pilot())
    rough = _Search(pilot, respond, max(tolerance, 1e-3)).run(start, reach=1.0)
    return _Search(task, respond, tolerance).run(rough.multipliers, reach=0.03)


def unpolished(task: Task, model: Model, respond: Responder | None = None) -> Solution:
    """An admissible model as it is, unless the reference does better. Any positive multiplier gives a dual side."""
    if not task.margin(model) >= 0:
        return Solution(task.stay(task.scenarios.x), task.first_multipliers)
    gain = float(task.scenarios.weights @ model.change)
    moment = float(task.scenarios.weights @ model.moment)
    cost = task.multiplier
    if moment > 0 and isinstance(task.penalty, PowerPenalty):
        cost = task.penalty.slope(moment)
    elif moment > 0 and gain > 0:  # At this multiplier, a small change of scale gains nothing.
        cost = task.degree * gain / (task.order * moment)
    return Solution(model, task.first_multipliers._replace(cost=cost), respond)


def no_worse_than(task: Task, solution: Solution, admissible: Model) -> Solution:
    """The search for the multipliers starts from the reference, so if it stops early it can end below this model."""
    if task.margin(admissible) > task.margin(solution.model):
        return replace(solution, model=admissible._replace(ceiling=solution.model.ceiling))
    return solution


class _Search:
    def __init__(self, task: Task, respond: Responder, tolerance: float) -> None:
        self.task = task
        self.respond = respond
        self.tolerance = tolerance
        self.x = task.scenarios.x
        self.tilted = task.dimension if task.keep_mean else 0
        self.trials: list[Multipliers] = []
        self.models: dict[int, Model] = {}
        self.planes = np.zeros((0, 2 + self.tilted))  # Each model's gain, moment and mean move.
        self.shares = np.ones(1)  # The best mixture of the models so far, which earns `margin`.
        self.margin = 0.0
        self.tightest: tuple[float, Multipliers, Array] | None = None  # The lowest dual that a ceiling gave.
        self._add(task.stay(self.x))

    def run(self, start: Multipliers, reach: float) -> Solution:
        """`reach` is the first trust region, as a share of the multipliers' units."""
        self._try(start)
        if self.tilted > 1:
            self._descend(reach)
        narrowest = reach / 10
        most_trials = MOST_TRIALS if len(self.x) > PILOT_ROWS else 3 * MOST_TRIALS
        last_gap = math.inf
        while not self._closed() and len(self.trials) < most_trials:
            before, dual = self._best()
            trial = self._secant() if dual - self.margin < last_gap / 2 else None
            last_gap = dual - self.margin
            if (trial := trial or self._cut(reach)) is None:
                break
            self._try(trial)
            reach = min(2 * reach, 100.0) if self._best()[0] is not before else max(0.6 * reach, narrowest)
        _, multipliers, ceiling = self.tightest or (None, self._best()[0], None)
        model = self._merged() if self.tilted else self._switched()
        return Solution(model._replace(ceiling=ceiling), multipliers, self.respond, self._closed(slack=100.0))

    def _try(self, multipliers: Multipliers) -> Array:
        model = self.respond(self.x, multipliers)
        self.trials.append(multipliers)
        if model.ceiling is not None:
            dual = self.task.dual(model.ceiling, multipliers).margin
            if self.tightest is None or dual < self.tightest[0]:
                self.tightest = dual, multipliers, model.ceiling
        plane = self._add(model)
        if self.tilted and self.task.has_single_moves:
            self._add(self.task.model(self.x, model.moves._replace(move=model.moves.move - plane[2:])))
        self._mix()
        return plane

    def _add(self, model: Model) -> Array:
        figures = [model.change, model.moment, model.mean_moves()] if self.tilted else [model.change, model.moment]
        plane = self.task.scenarios.weights @ np.column_stack(figures)
        if np.isfinite(plane).all():
            self.models[len(self.planes)] = model
            self.planes = np.r_[self.planes, plane[None]]
        return plane

    def _best(self) -> tuple[Multipliers, float]:
        """The multipliers with the lowest dual so far, and that dual."""
        costs, tilts = map(np.array, zip(*self.trials, strict=True))
        heights = self.planes[:, :1] - self.planes[:, 1:2] * costs - self.planes[:, 2:] @ tilts[:, : self.tilted].T
        duals = heights.max(0) + [self.task.penalty.conjugate(cost) for cost in costs.tolist()]
        return self.trials[int(duals.argmin())], float(duals.min())

    def _closed(self, slack: float = 1.0) -> bool:
        return self._best()[1] - self.margin <= slack * (self.tolerance * self.margin + 1e-9 * self.task.size)

    def _units(self) -> tuple[float, Array]:
        """A unit of gain, and units of the multipliers, that make the programme's numbers of order one."""
        task = self.task
        best, dual = self._best()
        size = min(max(dual, 1e-3 * task.size), 1e3 * max(task.size, self.margin))
        distance = min((size / best.cost) ** (1 / task.order), max(task.length, task.spread) * 10)
        return size, np.r_[best.cost, np.full(self.tilted, size / distance)]

    def _secant(self) -> Multipliers | None:
        """With one multiplier: where the last two trials say that the moment used meets the moment granted."""
        if self.tilted or len(self.trials) < 2:
            return None
        costs = np.array([trial.cost for trial in self.trials[-2:]])
        with np.errstate(all="ignore"):
            excess = np.log(self.planes[-2:, 1] / [self.task.penalty.budget(cost) for cost in costs.tolist()])
            step = -excess[1] * np.log(costs[1] / costs[0]) / (excess[1] - excess[0])
        if not (step * excess[1] > 0 and abs(step) < 3):
            return None
        return self.trials[-1]._replace(cost=float(costs[1]) * math.exp(step))

    def _cut(self, reach: float) -> Multipliers | None:
        """The multipliers that the planes suggest."""
        suggested = self._programme(reach)
        if suggested.status:
            return None
        best = self._best()[0]
        cost, *tilt = suggested.x[2:] * self._units()[1]
        if self.tilted and len(self.trials) % 2:  # Half-way points cut deeper than the planes' own corners.
            return Multipliers((cost + best.cost) / 2, (best.tilt + tilt) / 2)
        return Multipliers(float(cost), np.array(tilt) if self.tilted else best.tilt)

    def _programme(self, reach: float | None) -> OptimizeResult:
        """Minimise the planes plus the penalty's conjugate, within `reach` of the best multipliers or anywhere."""
        penalty = self.task.penalty
        size, units = self._units()
        best = self._best()[0]
        planes = self.planes if reach is not None else self.planes[list(self.models)]
        if isinstance(penalty, Ball) or penalty.is_cost:
            moments = np.array([penalty.budget(0.0)])
        else:
            moments = np.r_[0.0, np.outer([penalty.budget(float(best.cost)), self.planes[-1, 1]], _NEARBY).ravel()]
        with np.errstate(over="ignore"):
            moments = moments[penalty(moments) < 1e9 * size]
        # The variables are the height of the planes, that of the conjugate, and the multipliers.
        rows = np.zeros((len(planes) + len(moments), 3 + self.tilted))
        rows[: len(planes), 0] = rows[len(planes) :, 1] = -1
        rows[: len(planes), 2:] = -planes[:, 1:] * units / size
        rows[len(planes) :, 2] = moments * units[0] / size
        limits = [(-math.inf, math.inf)] * 2 + [(0, math.inf)] + [(-math.inf, math.inf)] * self.tilted
        if reach is not None:
            limits[2] = (1 / (1 + reach), 1 + reach)
            limits[3:] = [(tilt - reach, tilt + reach) for tilt in best.tilt[: self.tilted] / units[1:]]
        if penalty.is_cost:
            limits[2] = (1, 1)
        ends = np.r_[-planes[:, 0], penalty(moments)] / size
        return linprog(np.r_[1, 1, np.zeros(1 + self.tilted)], rows, ends, bounds=limits, options=_TIGHT)

    def _mix(self) -> None:
        """Keep the best admissible mixture, and forget old models that it does not use."""
        penalty = self.task.penalty
        solved = self._programme(None)
        if not solved.status:
            shares = np.zeros(len(self.planes))
            shares[list(self.models)] = (-solved.ineqlin.marginals[: len(self.models)]).clip(0)
            shares /= shares.sum()
            if isinstance(penalty, Ball) and (used := shares @ self.planes[:, 1]) > penalty.budget():
                shares *= penalty.budget() / used
                shares[0] += 1 - shares.sum()
            gain, moment, *mean = shares @ self.planes
            margin = gain - penalty(moment)
            if margin > self.margin and np.linalg.norm(mean) <= 1e-9 * moment ** (1 / self.task.order):
                self.shares = shares
                self.margin = float(margin)
        recent = len(self.planes) - 6 - 8 * self.tilted
        used_models = {0, *np.flatnonzero(self.shares)}
        self.models = {key: model for key, model in self.models.items() if key >= recent or key in used_models}

    def _descend(self, reach: float) -> None:
        """Quasi-Newton steps: with many multipliers, cutting planes alone close in too slowly."""
        penalty = self.task.penalty
        start = self.trials[0]
        size, units = self._units()
        steps = reach * np.r_[float(not penalty.is_cost), units[1:]]

        def dual(offset: Array) -> tuple[float, Array]:
            cost = float(start.cost) * math.exp(offset[0] * steps[0])
            tilt = start.tilt + offset[1:] * steps[1:]
            plane = self._try(Multipliers(cost, tilt)) if offset.any() else self.planes[min(1, len(self.planes) - 1)]
            slope = np.r_[cost * (penalty.budget(cost) - plane[1]), -plane[2:]] * steps
            return (plane @ np.r_[1.0, -cost, -tilt] + penalty.conjugate(cost)) / size, slope / size

        def stop_when_closed(_: Array) -> None:
            if self._closed():
                raise StopIteration

        options = {"maxfun": 25, "maxls": 5, "ftol": 0.0, "gtol": 0.0}
        limits = [(-10 / reach, 10 / reach)] + [(-math.inf, math.inf)] * self.tilted
        minimize(
            dual, 0 * steps, jac=True, method="L-BFGS-B", bounds=limits, callback=stop_when_closed, options=options
        )

    def _switched(self) -> Model:
        """With one multiplier, the mixture lies between two models, and at most one scenario needs to follow both.

        Scenarios switch from the nearer model to the further, best return first, while that pays.
        """
        penalty = self.task.penalty
        weights = self.task.scenarios.weights
        moments = self.planes[: len(self.shares), 1]
        keys = sorted({0, *np.flatnonzero(self.shares).tolist()}, key=lambda key: moments[key])
        mixed = min(self.shares @ moments, penalty.budget() if isinstance(penalty, Ball) else math.inf)
        within = sum(moments[key] <= mixed for key in keys)
        near = self.models[keys[within - 1]]
        far = self.models[keys[min(within, len(keys) - 1)]]
        more_change = far.change - near.change
        more_moment = far.moment - near.moment
        # Where the further model is the cheaper one for a scenario, the switch runs the other way.
        swapped = (more_moment < 0) | ((more_moment == 0) & (more_change > 0))
        rate = np.divide(more_change, more_moment, out=np.zeros(len(weights)), where=more_moment != 0)
        order = np.argsort(-rate, kind="stable")[: np.count_nonzero(rate > 0)]
        steps = np.abs(weights * more_moment)[order]
        before = weights @ np.minimum(near.moment, far.moment) + np.cumsum(steps) - steps

        def room(rank: int) -> float:
            return penalty.budget(float(rate[order[rank]])) - before[rank]

        # The rates fall and the penalty's slope rises, so bisection finds the first scenario not to switch in full.
        last = bisect_left(range(len(order)), True, key=lambda rank: steps[rank] > room(rank))
        shares = np.zeros(len(weights))
        shares[order[:last]] = 1.0
        if last < len(order) and self.task.is_divisible and room(last) > 0:
            shares[order[last]] = room(last) / steps[last]
        shares = np.where(swapped, 1 - shares, shares)
        moves = Moves.join([far.moves.times(shares), near.moves.times(1 - shares)])
        return Model(moves, near.change + shares * more_change, near.moment + shares * more_moment)

    def _merged(self) -> Model:
        """The mixture as one model. A scenario's moves merge into their mean where that loses nothing."""
        task = self.task
        everyone = np.ones(len(self.x))
        parts = [self.models[key].moves.times(share * everyone) for key, share in enumerate(self.shares) if share]
        mixed = task.model(self.x, Moves.join(parts))
        if not task.has_single_moves:
            return mixed
        first = parts[0].move
        alike = np.all([part.move == first for part in parts], axis=(0, 2))
        merged = task.model(self.x, Moves.of(np.where(alike[:, None], first, mixed.mean_moves())))
        best = self._best()[0]
        lossless = merged.net_gains(best) >= mixed.net_gains(best) - 1e-12 * task.size
        for rows in (alike | lossless, alike):
            model = task.model(self.x, Moves.join([merged.moves.times(1.0 * rows), mixed.moves.times(1.0 - rows)]))
            if task.margin(model) >= self.margin * (1 - self.tolerance):
                break
        return model
