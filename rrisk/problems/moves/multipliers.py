"""From the best moves at given multipliers to the best model under the penalty.

With the one multiplier of the transport cost, `rrisk.optimise.multiplier` finds two models on either side of the
budget, and scenarios switch from one to the other. Keeping the mean adds a multiplier for each coordinate. The dual is
convex in them all, and every model is a cutting plane of it: the planes suggest the next multipliers, and the same
linear programme gives the mixture of the models that keeps the mean and pays best.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult, linprog, minimize

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time, progress
from rrisk.functions.budgets import Ball
from rrisk.optimise.multiplier import Frontier, MultiplierSearch, Vertex
from rrisk.problems.moves.scenarios import SAMPLING
from rrisk.problems.moves.task import Model, Moves, Multipliers, Responder, Solution, Task


def needs_search(task: Task) -> bool:
    """A cost inside the integral is its own multiplier, and without the mean constraint there is no other."""
    return task.keep_mean or not task.penalty.is_cost


def optimise(task: Task, respond: Responder, tolerance: float, near: Multipliers | None = None) -> Solution:
    """The best admissible model that `respond` leads to, within `tolerance` of its margin.

    Many scenarios start from the multipliers of a few, unless those are known to be `near`. The search counts as
    closed within a hundred times the tolerance.
    """
    start = near or task.first_multipliers
    if not needs_search(task):
        return Solution(respond(task.scenarios.x, start), start, respond)
    is_large = len(task.scenarios.x) > SAMPLING.pilot_rows
    if is_large and near is None:
        start = optimise(replace(task, scenarios=task.scenarios.pilot()), respond, max(tolerance, 1e-3)).multipliers
    reach, most_trials = (0.03, 60) if is_large else (1.0, 180)
    if task.keep_mean:
        return _MeanKeeping(task, respond, tolerance).run(start, reach, most_trials)
    weights = task.scenarios.weights

    def trial(cost: float) -> Vertex:
        progress(f"{task.name}: trying the multiplier {cost:.6g}")
        model = respond(task.scenarios.x, start._replace(cost=cost))
        return Vertex(float(weights @ model.moment), float(weights @ model.change), model)

    unmoved = Frontier(Vertex(0.0, 0.0, task.stay(task.scenarios.x)))
    search = MultiplierSearch(trial, unmoved, task.penalty, tolerance, 1e-9 * task.size, most_trials)
    search.run(float(start.cost), step=1 + reach)
    model = _switched(task, search.mix.left.model, search.mix.right.model)
    return Solution(model, start._replace(cost=search.multiplier), respond, search.is_closed(slack=100))


def _switched(task: Task, near: Model, far: Model) -> Model:
    """Scenarios switch from the nearer model to the further, best return first, while that pays. At most one splits."""
    weights = task.scenarios.weights
    more_change = far.change - near.change
    more_moment = far.moment - near.moment
    # Where the further model is the cheaper one for a scenario, the switch runs the other way.
    swapped = (more_moment < 0) | ((more_moment == 0) & (more_change > 0))
    rate = np.divide(more_change, more_moment, out=np.zeros(len(weights)), where=more_moment != 0)
    order = np.argsort(-rate, kind="stable")[: np.count_nonzero(rate > 0)]
    steps = np.abs(weights * more_moment)[order]
    before = weights @ np.minimum(near.moment, far.moment) + np.r_[0.0, np.cumsum(steps)]

    def room(rank: int) -> float:
        return task.penalty.budget(float(rate[order[rank]])) - before[rank]

    # The rates fall and the penalty's slope rises, so bisection finds the first scenario not to switch in full.
    last = bisect_left(range(len(order)), True, key=lambda rank: steps[rank] > room(rank))
    shares = np.zeros(len(weights))
    shares[order[:last]] = 1.0
    if last < len(order) and task.is_divisible and room(last) > 1e-10 * before[last]:  # Less is only rounding.
        shares[order[last]] = room(last) / steps[last]
    shares = np.where(swapped, 1 - shares, shares)
    moves = Moves.join([far.moves.times(shares), near.moves.times(1 - shares)])
    return Model(moves, near.change + shares * more_change, near.moment + shares * more_moment)


class _MeanKeeping:
    """Kelley's cutting planes in a trust region, over the cost's multiplier and the tilt."""

    def __init__(self, task: Task, respond: Responder, tolerance: float) -> None:
        self.task = task
        self.respond = respond
        self.tolerance = tolerance
        self.x = task.scenarios.x
        self.trials: list[Multipliers] = []
        self.models: dict[int, Model] = {}
        self.planes = np.zeros((0, 2 + task.dimension))  # Each model's gain, moment and mean move.
        self.shares = np.ones(1)  # The best mixture of the models so far, which earns `margin`.
        self.margin = 0.0
        self._add(task.stay(self.x))

    def run(self, start: Multipliers, reach: float, most_trials: int) -> Solution:
        """`reach` is the first trust region, as a share of the multipliers' units."""
        self._try(start)
        if self.task.dimension > 1 and not out_of_time():
            self._descend(reach)
        narrowest = reach / 10
        while not (self._closed() or len(self.trials) >= most_trials or out_of_time()):
            best = self._best()[0]
            suggested = self._programme(reach)
            if suggested.status:
                break
            trial = suggested.x[2:] * self._units()[1]
            if len(self.trials) % 2:  # Half-way points cut deeper than the planes' own corners.
                trial = (trial + np.r_[best.cost, best.tilt]) / 2
            self._try(Multipliers(float(trial[0]), trial[1:]))
            reach = min(2 * reach, 100.0) if self._best()[0] is not best else max(0.6 * reach, narrowest)
        return Solution(self._merged(), self._best()[0], self.respond, self._closed(slack=100.0))

    def _try(self, multipliers: Multipliers) -> Array:
        progress(f"{self.task.name}: trial {len(self.trials) + 1} of the multipliers")
        model = self.respond(self.x, multipliers)
        self.trials.append(multipliers)
        plane = self._add(model)
        if self.task.has_single_moves:
            self._add(self.task.model(self.x, model.moves._replace(move=model.moves.move - plane[2:])))
        self._mix()
        return plane

    def _add(self, model: Model) -> Array:
        plane = self.task.scenarios.weights @ np.column_stack([model.change, model.moment, model.mean_moves()])
        if np.isfinite(plane).all():
            self.models[len(self.planes)] = model
            self.planes = np.r_[self.planes, plane[None]]
        return plane

    def _best(self) -> tuple[Multipliers, float]:
        """The multipliers with the lowest dual so far, and that dual."""
        costs, tilts = map(np.array, zip(*self.trials, strict=True))
        heights = self.planes[:, :1] - self.planes[:, 1:2] * costs - self.planes[:, 2:] @ tilts.T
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
        return size, np.r_[best.cost, np.full(task.dimension, size / distance)]

    def _programme(self, reach: float | None) -> OptimizeResult:
        """Minimise the planes plus the penalty's conjugate, within `reach` of the best multipliers or anywhere."""
        penalty = self.task.penalty
        dimension = self.task.dimension
        size, units = self._units()
        best = self._best()[0]
        planes = self.planes if reach is not None else self.planes[list(self.models)]
        moments = np.array([penalty.budget(0.0)])
        if not (isinstance(penalty, Ball) or penalty.is_cost):  # The conjugate is curved, and gets planes of its own.
            steps = np.geomspace(1e-5, 8, 40)
            nearby = np.exp(np.r_[-steps, 0, steps])
            moments = np.r_[0.0, np.outer([penalty.budget(float(best.cost)), self.planes[-1, 1]], nearby).ravel()]
        with np.errstate(over="ignore"):
            moments = moments[penalty(moments) < 1e9 * size]
        # The variables are the height of the planes, that of the conjugate, and the multipliers.
        rows = np.zeros((len(planes) + len(moments), 3 + dimension))
        rows[: len(planes), 0] = rows[len(planes) :, 1] = -1
        rows[: len(planes), 2:] = -planes[:, 1:] * units / size
        rows[len(planes) :, 2] = moments * units[0] / size
        limits = [(-math.inf, math.inf)] * 2 + [(0, math.inf)] + [(-math.inf, math.inf)] * dimension
        if reach is not None:
            limits[2] = (1 / (1 + reach), 1 + reach)
            limits[3:] = [(tilt - reach, tilt + reach) for tilt in best.tilt / units[1:]]
        if penalty.is_cost:
            limits[2] = (1, 1)
        ends = np.r_[-planes[:, 0], penalty(moments)] / size
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        return linprog(np.r_[1, 1, np.zeros(1 + dimension)], rows, ends, bounds=limits, options=tight)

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
        recent = len(self.planes) - 6 - 8 * self.task.dimension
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

        def stop_when_over(_: Array) -> None:
            if self._closed() or out_of_time():
                raise StopIteration

        options = {"maxfun": 25, "maxls": 5, "ftol": 0.0, "gtol": 0.0}
        limits = [(-10 / reach, 10 / reach)] + [(-math.inf, math.inf)] * self.task.dimension
        minimize(dual, 0 * steps, jac=True, method="L-BFGS-B", bounds=limits, callback=stop_when_over, options=options)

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
