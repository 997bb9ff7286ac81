"""Payoffs that are flat nearly everywhere, against their exact margins."""

import numpy as np
import pytest
from scipy.stats import ortho_group

from experiments.black_box import shapes
from experiments.black_box.transport import convex_trigger, in_ball, towards, trigger
from rrisk import Martingale, Shift
from rrisk.problems.martingale.repair import KernelPolisher
from rrisk.problems.moves.multipliers import optimise
from rrisk.problems.moves.search import Search
from rrisk.problems.shift.repair import polisher

X = np.random.default_rng(0).normal(size=(600, 6))
SHAPES = {
    "turned orthant": shapes.orthant(np.full(6, 0.3), rotation=ortho_group.rvs(6, random_state=1)),
    "3 of 6": shapes.k_of_d(3, np.linspace(1.2, 2, 6)),
    "ellipsoid": shapes.ellipsoid(towards(6, 0, 3.0), np.linspace(1, 3, 6)),
    "two balls": shapes.union(shapes.ball(towards(6, 1, 3.0), 1.5), shapes.ball(towards(6, 1, -3.0), 1.5)),
}


@pytest.mark.parametrize(("name", "unit"), list(zip(SHAPES, [1, 1e6, 1, 1e-4], strict=True)))
def test_the_search_moves_each_scenario_to_the_nearest_point(name, unit):
    function, gains = trigger(SHAPES[name])
    (task,) = Shift(lambda x: unit * function(x / unit), unit * X, radius=0.3 * unit).tasks(0)
    gain = gains(X)
    share = task.margin(optimise(task, polisher(Search(task)), 1e-4).model) / in_ball(
        lambda cost: gain(cost).mean(), 0.3
    )
    assert 0.98 < share / unit < 1 + 1e-6


def test_a_martingale_jumps_to_the_nearest_point():
    function, gains = convex_trigger(SHAPES["turned orthant"])
    (task,) = Martingale(function, X, order=2, h=1, weight=0.3).tasks(0)
    share = task.margin(optimise(task, KernelPolisher(Search(task)), 1e-4).model) / gains(X)(0.3).mean()
    assert 0.98 < share < 1 + 1e-6


@pytest.mark.parametrize("rows", [5, 500])
def test_a_quadratic_payoff_gains_its_largest_eigenvalue_times_the_variance(rows):
    """At the order 2 no multiplier gives the right radius: a higher one moves nothing, and a lower one runs away."""
    matrix = X[:6] @ X[:6].T
    problem = Martingale(lambda x: (x @ x.new_tensor(matrix) * x).sum(1), X[:rows], order=2, h=1, radius=0.5)
    (task,) = problem.tasks(0)
    margin = task.margin(optimise(task, KernelPolisher(Search(task)), 1e-4).model)
    assert margin == pytest.approx(np.linalg.eigvalsh(matrix)[-1] * 0.5**2, rel=1e-3)
