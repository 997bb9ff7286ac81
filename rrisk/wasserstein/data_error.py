"""The error of a shift's or a martingale's figure that comes from having only this sample.

With the optimal multipliers in place of the penalty and the constraints, the figure is to first order the mean, over
the scenarios, of the payoff plus the net gain of the scenario's move.
"""

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.data_error import DataError
from rrisk.wasserstein.problem import WassersteinProblem
from rrisk.wasserstein.task import Solution, Task


def data_error(problem: WassersteinProblem, task: Task, solution: Solution) -> DataError | None:
    """None for drawn scenarios."""
    scenarios = task.scenarios
    if scenarios.drawn or scenarios.batch is not None:
        return None
    gains = solution.model.net_gains(solution.multipliers)
    if getattr(problem, "norm", None) == "standardised":
        gains = gains + _through_the_norm(task, solution)
    payoffs = task.sign * task.values(scenarios.x)
    return DataError.of_means(payoffs + task.sign * gains, payoffs, scenarios.weights)


def _through_the_norm(task: Task, solution: Solution) -> Array:
    """A row far from the mean raises a standard deviation, which makes every move along that axis cheaper."""
    weights = task.scenarios.weights
    rows, chances, moves = solution.model.moves
    squares = moves * moves
    lengths = squares.sum(1)
    masses = weights[rows] * chances * task.moments(moves) / np.where(lengths > 0, lengths, 1.0)
    savings = task.order * float(solution.multipliers.cost) * (masses @ squares)
    deviations = np.square(task.scenarios.x - weights @ task.scenarios.x)
    variances = weights @ deviations
    if not variances.all():  # The last axis is the scale of added noise, in the unit of the first.
        return savings.sum() * deviations[:, 0] / variances[0] / 2
    return deviations @ (savings / variances) / 2
