"""Answers to the paper's three uniform examples that owe nothing to rrisk's solvers."""

from functools import cache

import numpy as np
from scipy import optimize, sparse

# From 0 to where the curve stops rising.
RADII = {
    "max_uniforms": [0, 0.05, 0.15, 0.25, 0.4, 0.5],
    "max_uniforms_euclidean": [0, 0.05, 0.1, 0.25, 0.33, 0.41],
    "es_uniforms": [0, 0.02, 0.05, 0.08, 0.11, 0.13],
}


def known(example, radius):
    if example == "max_uniforms":
        return (1 + min(radius, 0.5)) / 2
    if example == "es_uniforms":
        return min(1.7, 2 - 2 / 3 * 0.6**0.5 + radius / 0.6)
    return _euclidean(radius)


@cache
def _euclidean(radius, points=48):
    """The primal LP on a grid. Swapping the two risks changes nothing, so only y1 >= y2 is kept."""
    x, high, low = np.indices((points,) * 3).reshape(3, -1)
    x, high, low = (index[high >= low] for index in (x, high, low))
    eye = sparse.eye(points, format="csc")
    solution = optimize.linprog(
        -(high + 0.5) / points,
        A_ub=np.hypot(high - x, low - x)[None] / points,
        b_ub=[radius],
        A_eq=sparse.vstack([eye[:, x], (eye[:, high] + eye[:, low]) / 2]),
        b_eq=np.full(2 * points, 1 / points),
    )
    return -solution.fun
