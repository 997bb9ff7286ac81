"""The shift and martingale cases. Their exact margins are worked out on the scenarios that the solver draws."""

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.stats import ortho_group

from experiments.black_box.cases import Case
from experiments.black_box.shapes import (
    ball,
    ellipsoid,
    half_space,
    k_of_d,
    on,
    option_losses,
    orthant,
    outside_ball,
    union,
)
from rrisk import Martingale, Shift
from rrisk.distributions.markets import Normal

LINE = np.linspace(-12, 12, 2401)


def scenarios_of(problem, seed):
    scenarios = problem.tasks(seed)[0].scenarios
    return scenarios.x, scenarios.weights


def in_ball(mean_gain, radius):
    """The margin within a radius, by duality, from the mean net gain at each multiplier."""
    return minimize_scalar(
        lambda log: np.exp(log) * radius**2 + mean_gain(np.exp(log)), bounds=(-8, 8), options={"xatol": 1e-7}
    ).fun


def shift(name, held_out, dimension, function, gains, radius):
    """`gains(x)` gives the function from a multiplier to each scenario's best net gain."""

    def exact(problem, seed):
        x, weights = scenarios_of(problem, seed)
        gain = gains(x)
        return in_ball(lambda multiplier: weights @ gain(multiplier), radius)

    def problem():
        return Shift(function, Normal(dimension=dimension), radius=radius)

    return Case(f"shift, {name}, d={dimension}", held_out, problem, exact)


def martingale(name, held_out, dimension, function, gains, weight):
    def exact(problem, seed):
        x, weights = scenarios_of(problem, seed)
        return weights @ gains(x)(weight)

    def problem():
        return Martingale(function, Normal(dimension=dimension), order=2, h=1, weight=weight)

    return Case(f"martingale, {name}, d={dimension}", held_out, problem, exact)


def trigger(shape):
    """The indicator of a set. A shift goes to its nearest point."""

    def gains(x):
        distance = shape.distance(x)
        return lambda multiplier: (1 - multiplier * distance**2).clip(0) * (distance > 0)

    return lambda x: shape.inside(x).to(x.dtype), gains


def convex_trigger(shape):
    """A martingale jumps to the nearest point of a convex set, or straight away from it."""

    def gains(x):
        distance = shape.distance(x)
        return lambda weight: (1 - weight**0.5 * distance).clip(0) ** 2 * (distance > 0)

    return trigger(shape)[0], gains


def corners(heights):
    """The nodes of the line at which these heights meet their concave envelope."""
    heights = heights.tolist()
    hull = []
    for node, height in enumerate(heights):
        while len(hull) > 1:
            before, last = hull[-2:]
            if (height - heights[last]) * (last - before) < (heights[last] - heights[before]) * (node - last):
                break
            hull.pop()
        hull.append(node)
    return np.array(hull)


def shifted_on_line(values, multiplier):
    """The best net gain of a shift from each node of the line. It ends on a corner of values - multiplier y²."""
    net = values - multiplier * LINE**2
    hull = corners(net)
    ends = hull[np.searchsorted(-np.diff(net[hull]) / np.diff(LINE[hull]), 2 * multiplier * LINE)]
    return values[ends] - multiplier * (LINE[ends] - LINE) ** 2 - values


def spread_on_line(values, weight):
    """That of a martingale: the concave envelope of values - weight y², less the function itself."""
    net = values - weight * LINE**2
    hull = corners(net)
    return np.interp(LINE, LINE[hull], net[hull]) - net


def layer(normal, attachment, limit, on_line):
    normal = normal / np.linalg.norm(normal)
    values = (LINE - attachment).clip(0, limit)
    return (
        lambda x: (x @ x.new_tensor(normal) - attachment).clamp(0, limit),
        lambda x: lambda multiplier: np.interp(x @ normal, LINE, on_line(values, multiplier)),
    )


def book(dimension, seed, on_line):
    losses = option_losses(dimension, seed)
    values = losses(torch.tensor(LINE)[:, None].expand(-1, dimension)).numpy().T

    def gains(x):
        return lambda multiplier: sum(
            np.interp(column, LINE, on_line(each, multiplier)) for column, each in zip(x.T, values, strict=True)
        )

    return lambda x: losses(x).sum(1), gains


def normal(dimension, seed):
    return np.random.default_rng(seed).normal(size=dimension)


def towards(dimension, seed, distance):
    return distance * normal(dimension, seed) / np.linalg.norm(normal(dimension, seed))


def between(low, high, dimension):
    return np.linspace(low, high, dimension)


MIXED = union(half_space(normal(8, 2), 3.0), ball(towards(8, 3, 3.5), 2.0), orthant(between(0, 0.6, 8), -1.0))
BALLS = union(*(ball(towards(6, seed, 3.5), 1.2 + seed / 5) for seed in range(4)))
CORNERS = union(
    on(slice(0, 5), orthant(between(0.6, 1.2, 5))),
    on(slice(3, 12), orthant(between(-0.3, 0.6, 9), -1.0)),
    half_space(normal(25, 4), 3.2),
)
TURNED = orthant(between(-0.6, 0.4, 15), rotation=ortho_group.rvs(15, random_state=0))
SIGNED = orthant(between(-2.0, -0.2, 50), np.sign(normal(50, 5)))

CASES = [
    shift("orthant", False, 12, *trigger(orthant(np.zeros(12))), 0.4),
    shift("half-space", False, 40, *trigger(half_space(normal(40, 0), 2.5)), 0.3),
    shift("ball", False, 12, *trigger(ball(np.ones(12), 2.5)), 0.4),
    shift("ellipsoid", False, 10, *trigger(ellipsoid(towards(10, 1, 2.5), between(1, 4, 10))), 0.3),
    shift("union of three kinds", False, 8, *trigger(MIXED), 0.3),
    shift("4 of 20", False, 20, *trigger(k_of_d(4, between(1.8, 2.6, 20))), 0.3),
    shift("far layer", False, 6, *layer(between(1, 2, 6), 4.0, 0.5, shifted_on_line), 0.3),
    shift("option book", False, 10, *book(10, 0, shifted_on_line), 1.5),
    martingale("orthant", False, 12, *convex_trigger(orthant(np.zeros(12))), 0.25),
    martingale("ball", False, 5, *convex_trigger(ball(np.ones(5), 1.0)), 0.3),
    martingale("far layer", False, 20, *layer(normal(20, 1), 3.0, 1.0, spread_on_line), 0.1),
    martingale("option book", False, 4, *book(4, 1, spread_on_line), 0.5),
    shift("orthant of mixed signs", True, 50, *trigger(SIGNED), 0.5),
    shift("turned orthant", True, 15, *trigger(TURNED), 0.4),
    shift("half-space", True, 2, *trigger(half_space(np.array([1.0, -2.0]), 3.0)), 0.2),
    shift("ball", True, 30, *trigger(ball(towards(30, 6, 4.0), 4.5)), 0.4),
    shift("outside a ball", True, 16, *trigger(outside_ball(6.5)), 0.3),
    shift("union of balls", True, 6, *trigger(BALLS), 0.3),
    shift("union of orthants and a half-space", True, 25, *trigger(CORNERS), 0.3),
    shift("7 of 10", True, 10, *trigger(k_of_d(7, between(0.8, 1.5, 10))), 0.4),
    shift("far layer", True, 50, *layer(normal(50, 7), 4.5, 1.0, shifted_on_line), 0.4),
    shift("option book", True, 30, *book(30, 2, shifted_on_line), 2.0),
    martingale("orthant", True, 7, *convex_trigger(orthant(between(0, 1, 7), [1, -1, 1, 1, -1, 1, -1])), 0.3),
    martingale("half-space", True, 50, *convex_trigger(half_space(normal(50, 8), 2.5)), 0.3),
    martingale("ball", True, 16, *convex_trigger(ball(towards(16, 9, 3.0), 3.0)), 0.3),
    martingale("far layer", True, 3, *layer(np.ones(3), 3.5, 0.5, spread_on_line), 0.05),
    martingale("option book", True, 8, *book(8, 3, spread_on_line), 0.6),
]
