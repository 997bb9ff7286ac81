"""Aggregation's cases. The truth is the knapsack's proven upper side for the same loss, declared, or else an LP."""

from functools import cache

import numpy as np
from scipy import optimize, sparse, special

import rrisk
from experiments.black_box import shapes
from experiments.black_box.cases import Case
from rrisk.functions.losses import Layer
from rrisk.functions.sums import FunctionOfSum, Trigger


def normals(rows, dimension, correlation, seed):
    rng = np.random.default_rng(seed)
    common = rng.standard_normal((rows, 1))
    return correlation**0.5 * common + (1 - correlation) ** 0.5 * rng.standard_normal((rows, dimension))


def lognormals(rows, dimension, correlation, seed, widths=(0.4, 0.9)):
    return np.exp(normals(rows, dimension, correlation, seed) * np.linspace(*widths, dimension))


def case(name, held_out, build, **question):
    """`build()` gives the scenarios, the torch function, and the same loss declared, or None."""

    @cache
    def truth():
        x, function, declared = build()
        if declared is None:
            return lattice_margin(rrisk.Aggregation(x, loss=function, **question))
        point = rrisk.solve(rrisk.Aggregation(x, loss=declared, **question), "exact").points[0]
        return point.upper - point.reference

    def problem():
        x, function, _ = build()
        return rrisk.Aggregation(x, loss=function, **question)

    return Case(f"aggregation, {name}", held_out, problem, lambda problem, seed: truth())


def trigger(x, levels, needed=None):
    thresholds = [np.quantile(column, level) for column, level in zip(x.T, np.resize(levels, x.shape[1]), strict=True)]
    inside = shapes.k_of_d(needed or x.shape[1], thresholds).inside
    return x, lambda y: inside(y).double(), Trigger(thresholds, needed)


def half_space(x, normal, level):
    terms = [lambda y, slope=slope: slope * y for slope in normal]
    declared = FunctionOfSum(lambda total: 1.0 * (total > level), terms)
    return x, lambda y: (y @ y.new_tensor(normal) > level).double(), declared


def ball(x, centre, radius):
    terms = [lambda y, middle=middle: (y - middle) ** 2 for middle in centre]
    inside = shapes.ball(centre, radius).inside
    return x, lambda y: inside(y).double(), FunctionOfSum(lambda total: 1.0 * (total < radius**2), terms)


def layer(x, retention, limit):
    return x, lambda y: (y.sum(1) - retention).clamp(0, limit), Layer(retention, limit)


def union(x, step, *parts):
    """Of sets with their payments, on scenarios rounded to a lattice."""

    def payment(y):
        return sum(amount * shape.inside(y).double() for amount, shape in parts).clamp(max=max(dict(parts)))

    return (x / step).round() * step, payment, None


def lattice_margin(problem):
    """The worst mean's margin as a flow of least cost on the lattice of all combinations of values."""
    x = problem.reference.values
    axes, cells = zip(*(np.unique(column, return_inverse=True) for column in x.T), strict=True)
    shape = tuple(map(len, axes))
    nodes = np.arange(np.prod(shape)).reshape(shape)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(nodes.size, -1)
    masses = np.bincount(nodes[cells], minlength=nodes.size) / len(x)
    losses = problem.loss.values(points)
    lows = np.concatenate([np.delete(nodes, -1, axis).ravel() for axis in range(len(shape))])
    highs = np.concatenate([np.delete(nodes, 0, axis).ravel() for axis in range(len(shape))])
    lengths = np.tile((points[highs] - points[lows]) @ (1 / x.std(0)), 2)
    identity = sparse.eye_array(nodes.size, format="csc")
    change = sparse.hstack([identity[:, highs] - identity[:, lows], identity[:, lows] - identity[:, highs]])
    marginals = sparse.csr_array(np.vstack([points[:, risk] == axis[:, None] for risk, axis in enumerate(axes)]) * 1.0)
    solution = optimize.linprog(
        -(losses @ change),
        A_ub=sparse.vstack([-change, lengths[None]]),
        b_ub=np.append(masses, problem.radius[0]),
        A_eq=marginals @ change,
        b_eq=np.zeros(marginals.shape[0]),
        method="highs-ipm",
    )
    return -solution.fun


def mean(radius):
    return {"measure": "mean", "radius": radius}


CASES = [
    case("orthant of 5", False, lambda: trigger(lognormals(4000, 5, 0.2, 1), 0.95), **mean(0.1)),
    case(
        "half-space in 8",
        False,
        lambda: half_space(normals(3000, 8, 0.1, 2), np.linspace(0.5, 1.5, 8), 11),
        **mean(0.2),
    ),
    case("ball in 4", False, lambda: ball(normals(2000, 4, 0.2, 3), np.array([1.5, 1, -1, 0.5]), 0.8), **mean(0.1)),
    case("8 of 50", False, lambda: trigger(lognormals(2000, 50, 0.05, 4), 0.98, 8), **mean(0.05)),
    case("far layer of 6", False, lambda: layer(lognormals(8000, 6, 0.0, 5, (0.5, 0.5)), 20, 2), **mean(0.1)),
    case("ES of a layer of 3", False, lambda: layer(lognormals(4000, 3, 0.2, 6), 12, 10), level=0.98, radius=0.03),
    case(
        "union in 2",
        False,
        lambda: union(
            normals(3000, 2, 0.3, 7),
            0.125,
            (1, shapes.orthant([1.9, 1.7])),
            (2, shapes.ball(np.array([-1.5, 2.0]), 0.45)),
        ),
        **mean(0.06),
    ),
    case("orthant of 6, rare", True, lambda: trigger(lognormals(10000, 6, 0.1, 11), [0.99, 0.995, 0.98]), **mean(0.05)),
    case(
        "ES of an orthant of 5", True, lambda: trigger(normals(4000, 5, 0.3, 12), [0.9, 0.95]), level=0.95, radius=0.05
    ),
    case(
        "half-space in 30",
        True,
        lambda: half_space(lognormals(2000, 30, 0.1, 13), np.cos(np.arange(30)) + 0.5, 48),
        **mean(0.1),
    ),
    case(
        "ball in 10",
        True,
        lambda: ball((2 * normals(1000, 10, 0.2, 14)).round() / 2, np.full(10, 1.0), 1.6),
        **mean(0.15),
    ),
    case("3 of 12", True, lambda: trigger(special.expit(normals(5000, 12, 0.1, 15)), [0.99, 0.97], 3), **mean(0.02)),
    case("far layer of 4", True, lambda: layer(lognormals(6000, 4, 0.1, 16), 24, 3), **mean(0.05)),
    case("ES of a far layer of 10", True, lambda: layer(lognormals(4000, 10, 0.1, 17), 38, 8), level=0.99, radius=0.05),
    case(
        "union in 3",
        True,
        lambda: union(
            normals(4000, 3, 0.2, 18),
            0.5,
            (1, shapes.orthant([1.2, 1.2, 1.2], [1, -1, 1])),
            (1, shapes.half_space(np.array([-1.0, -1, -2]), 3.3)),
        ),
        **mean(0.08),
    ),
]
