"""The linear programme of the paper's Corollary 2.5: slow, and independent of the other solvers."""

import numpy as np
from scipy import optimize, sparse

from rrisk.core.errors import InputError
from rrisk.problems.aggregation.discrete import DiscreteProblem


def worst_by_lp(discrete: DiscreteProblem, radius: float) -> float:
    """The worst mean or ES of a max-affine loss under a separable cost.

    Minimise λ radius + E g + Σ E h_i, where g(x) >= b_k + Σ u_ki(x_i) for each piece k of the integrand, and
    u_ki(x) >= a_ki y - h_i(y) - λ c_i(x, y). ES adds the piece τ, and the variable τ.
    """
    if discrete.structure.pieces is None or not (discrete.cost.separable and discrete.univariate):
        raise InputError("This LP needs a loss with affine pieces, a cost that is a sum over the risks, and no blocks.")
    size, dimension = discrete.values.shape
    slopes, intercepts = discrete.structure.pieces
    taus = np.zeros(len(slopes))
    if discrete.mass is not None:
        slopes, intercepts = (
            np.vstack([slopes / discrete.mass, np.zeros(dimension)]),
            np.append(intercepts / discrete.mass, 0),
        )
        taus = np.append(taus + 1 - 1 / discrete.mass, 1)
    pieces, eye, ones = len(slopes), sparse.eye(size), np.ones((size, 1))
    costs = discrete.cost.of((discrete.places.T[:, :, None] - discrete.places.T[:, None, :])[..., None])
    # Columns: λ, τ, g, h, u.
    transforms = [
        -np.tile(costs.ravel(), pieces)[:, None],
        None,
        None,
        -sparse.kron(np.ones((pieces, 1)), sparse.kron(sparse.eye(dimension), sparse.kron(ones, eye))),
        -sparse.kron(sparse.eye(pieces * dimension), sparse.kron(eye, ones)),
    ]
    totals = [
        None,
        np.repeat(taus, size)[:, None],
        -sparse.kron(np.ones((pieces, 1)), eye),
        None,
        sparse.kron(sparse.eye(pieces), sparse.kron(np.ones((1, dimension)), eye)),
    ]
    gains = np.broadcast_to(slopes[:, :, None, None] * discrete.values.T[:, None, :], (pieces, dimension, size, size))
    objective = np.concatenate([[radius, 0], np.tile(discrete.weights, 1 + dimension), np.zeros(slopes.size * size)])
    bounds = np.tile([-np.inf, np.inf], (len(objective), 1))
    bounds[0, 0] = 0
    bounds[2 + size * np.arange(1, 1 + dimension)] = 0  # A constant in h_i changes nothing, and confuses the solver.
    solution = optimize.linprog(
        objective,
        A_ub=sparse.bmat([[x if x is None else sparse.coo_array(x) for x in row] for row in (transforms, totals)]),
        b_ub=-np.append(gains, np.repeat(intercepts, size)),
        bounds=bounds,
    )
    if not solution.success:
        raise FloatingPointError(f"The LP failed: {solution.message}")
    return float(solution.fun)
