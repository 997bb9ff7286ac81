"""The same problems, stated from scratch for general solvers."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def losses_of(values):
    return np.column_stack([np.maximum(values, 0), np.zeros(len(values))])


def flat_curve(hazard, dates):
    return -np.diff(np.exp(-hazard * np.arange(dates + 1.0)), append=0)


def linear_bound(losses, probabilities, sign, weights=None, limits=()):
    """`limits` holds (variable by path and outcome, low, high)."""
    paths, outcomes = losses.shape
    weights = np.full(paths, 1 / paths) if weights is None else weights / weights.sum()
    sums = sparse.vstack(
        [sparse.kron(sparse.eye(paths), np.ones((1, outcomes))), sparse.kron(np.ones((1, paths)), sparse.eye(outcomes))]
    )
    rows = [row for variable, _, _ in limits for row in (variable.ravel(), -variable.ravel())]
    ends = [end for _, low, high in limits for end in (high, -low)]
    found = linprog(-sign * losses.ravel(), rows or None, ends or None, sums, np.append(weights, probabilities))
    assert found.status == 0
    return -sign * found.fun


def dense_law(result, point, shape):
    rows = result.tables["joint_law"].query("point == @point")
    law = np.zeros(shape)
    law[rows["path"], rows["outcome"]] = rows["weight"]
    return law
