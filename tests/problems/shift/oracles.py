"""Checks that use none of the solvers: a linear programme over a grid of moves, and a recount of the exported model."""

import numpy as np
import pytest
from scipy.optimize import linprog

LINE = np.array([[0.7], [0.95], [1.05], [1.3]])
PLANE = np.array([[1.0, 1.0], [0.8, 1.1], [1.2, 1.25], [0.6, 0.7]])


def grid(reach, steps, dimension=1):
    axis = np.arange(-steps, steps + 1) * reach / steps
    return np.stack(np.meshgrid(*[axis] * dimension), -1).reshape(-1, dimension)


def brute_force(payoff, x, moves, side="worst", order=2, weight=1.0, radius=None, keep_mean=False, limits=()):
    """The best margin over all couplings with these moves. Each of `limits` is a use by move, and its most by row."""
    sign, rows = 1 if side == "worst" else -1, np.eye(len(x))
    costs = np.tile(np.linalg.norm(moves, axis=1) ** order, len(x)) / len(x)
    gains = sign * (payoff.values(x[:, None] + moves) - payoff.values(x)[:, None]).ravel() / len(x)
    means = np.tile(moves.T, len(x))[: x.shape[1] * keep_mean]
    uses = [np.kron(rows, use) for use, _ in limits] + [costs[None]] * (radius is not None)
    most = [np.full(len(x), most) for _, most in limits] + ([] if radius is None else [[radius**order]])
    found = linprog(
        (weight * costs if radius is None else 0) - gains,
        A_eq=np.r_[np.kron(rows, np.ones(len(moves))), means],
        b_eq=np.r_[np.ones(len(x)), np.zeros(len(means))],
        A_ub=np.concatenate(uses) if uses else None,
        b_ub=np.concatenate(most) if uses else None,
        options={"presolve": False},
    )
    return -sign * found.fun


def exported(result, point=0):
    """The starts, ends and weights of a point's model."""
    starts, moved = result.tables["reference"].set_index("source_row"), result.tables["scenarios"]
    moved, names = moved[moved["point"] == point], list(starts.columns[1:])
    kept = moved.groupby("source_row")["weight"].sum()
    assert kept.to_numpy() == pytest.approx(starts["weight"].to_numpy(), rel=1e-9) and moved["weight"].min() > 0
    return starts.loc[moved["source_row"], names].to_numpy(), moved[names].to_numpy(), moved["weight"].to_numpy()


def recount(problem, result):
    """Assert that each exported model is admissible and earns its margin, in the Euclidean norm."""
    for index, point in enumerate(result.points):
        starts, ends, weights = exported(result, index)
        h, sign = point.at["h"], 1 if point.side == "worst" else -1
        distance = (weights @ np.linalg.norm(ends - starts, axis=1) ** problem.order) ** (1 / problem.order)
        penalty = 0.0
        if problem.radius is not None or h == 0:
            assert distance <= h * point.at.get("radius", 0) * (1 + 1e-9)
        else:
            penalty = h * problem.weight * (distance / h) ** (problem.power or problem.order)
        if problem.keep_mean:
            assert np.abs(weights @ (ends - starts)).max() <= 1e-8 * distance
        gain = weights @ (problem.payoff.values(ends) - problem.payoff.values(starts))
        assert point.value - point.reference == pytest.approx(gain - sign * penalty, rel=1e-7, abs=1e-12)
        assert point.value == (point.lower if sign > 0 else point.upper)
