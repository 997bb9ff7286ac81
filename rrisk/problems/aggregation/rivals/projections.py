"""A lower bound on a transport distance, which shows that a radius does not cover a rival."""

import numpy as np

from rrisk.core.checks import Array
from rrisk.distributions.couplings import Cloud, in_step
from rrisk.functions.costs import Cost


def least_distance(first: Cloud, second: Cloud, cost: Cost) -> float:
    """The best bound from signed sums of the risks, whose laws on the line are compared exactly.

    For signs s and a move δ of d risks, Hölder's inequality gives Σ |δ_i| ** p >= |s · δ| ** p / d ** (p - 1), and the
    Euclidean length is at least |s · δ| / √d. The signs are those in which the covariances differ most.
    """
    if not (cost.separable or cost.euclidean):
        return 0.0
    dimension = first.points.shape[1]
    changes, axes = np.linalg.eigh(_covariance(second) - _covariance(first))
    leading = np.where(axes[:, np.abs(changes).argmax()] < 0, -1.0, 1.0)
    directions = np.unique([np.ones(dimension), leading * leading[0]], axis=0)
    gap = max(_on_the_line(first, second, signs, cost.exponent) for signs in directions)
    return gap / (dimension**0.5 if cost.euclidean else dimension ** (cost.exponent - 1))


def _covariance(cloud: Cloud) -> Array:
    centred = cloud.points - cloud.weights @ cloud.points
    return (centred.T * cloud.weights) @ centred


def _on_the_line(first: Cloud, second: Cloud, signs: Array, power: float) -> float:
    sums = [cloud.points @ signs for cloud in (first, second)]
    masses, rows = in_step([first.weights, second.weights], [np.argsort(each) for each in sums])
    return float(masses @ np.abs(sums[0][rows[:, 0]] - sums[1][rows[:, 1]]) ** power)
