"""Sets with a known distance, and a book of options with a known transform."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch


class Shape(NamedTuple):
    """`inside` is a torch test of each row, and `distance` the Euclidean distance of each row of an array."""

    inside: Callable
    distance: Callable


def k_of_d(k, thresholds, signs=1.0, rotation=None):
    """At least k of the signed coordinates pass their thresholds. With k = d it is an orthant."""
    thresholds = np.asarray(thresholds, dtype=float)
    signs = np.broadcast_to(signs, thresholds.shape).copy()

    def inside(x):
        turned = x if rotation is None else x @ x.new_tensor(rotation)
        return (turned * x.new_tensor(signs) > x.new_tensor(thresholds)).sum(1) >= k

    def distance(x):
        turned = x if rotation is None else x @ rotation
        return np.linalg.norm(np.sort((thresholds - turned * signs).clip(0), axis=1)[:, :k], axis=1)

    return Shape(inside, distance)


def orthant(thresholds, signs=1.0, rotation=None):
    return k_of_d(len(thresholds), thresholds, signs, rotation)


def half_space(normal, level):
    normal = normal / np.linalg.norm(normal)
    return Shape(lambda x: x @ x.new_tensor(normal) > level, lambda x: (level - x @ normal).clip(0))


def ball(centre, radius):
    return Shape(
        lambda x: (x - x.new_tensor(centre)).norm(dim=1) < radius,
        lambda x: (np.linalg.norm(x - centre, axis=1) - radius).clip(0),
    )


def outside_ball(radius):
    return Shape(lambda x: x.norm(dim=1) > radius, lambda x: (radius - np.linalg.norm(x, axis=1)).clip(0))


def ellipsoid(centre, axes):
    def distance(x):
        """The nearest point is axes² x / (axes² + t), at the t that puts it on the surface."""
        x = x - centre
        low = np.zeros((len(x), 1))
        high = low + axes.max() * np.linalg.norm(x, axis=1, keepdims=True)
        for _ in range(50):
            t = (low + high) / 2
            outside = np.square(axes * x / (axes**2 + t)).sum(1, keepdims=True) > 1
            low = np.where(outside, t, low)
            high = np.where(outside, high, t)
        return np.linalg.norm(x * low / (axes**2 + low), axis=1)

    return Shape(lambda x: ((x - x.new_tensor(centre)) / x.new_tensor(axes)).norm(dim=1) < 1, distance)


def on(columns, shape):
    """The shape in some of the coordinates, whatever the others are."""
    return Shape(lambda x: shape.inside(x[:, columns]), lambda x: shape.distance(x[:, columns]))


def union(*shapes):
    return Shape(
        lambda x: torch.stack([shape.inside(x) for shape in shapes]).any(0),
        lambda x: np.min([shape.distance(x) for shape in shapes], axis=0),
    )


def option_losses(dimension, seed):
    """Each factor's loss (n, d) on a short straddle, a long call further out and some stock, by Black and Scholes.

    A factor is a standardised log return.
    """
    rng = np.random.default_rng(seed)
    limits = [(0.95, 1.05), (1.15, 1.3), (0.5, 1.5), (-0.2, 0.2), (0.03, 0.08)]
    terms = np.array([rng.uniform(low, high, dimension) for low, high in limits])

    def losses(x):
        near, far, size, stock, deviation = x.new_tensor(terms)
        log_price = 0.1 * x.clamp(-8, 8)
        price = log_price.exp()

        def call(strike):
            upper = (log_price - strike.log()) / deviation + deviation / 2
            return price * torch.special.ndtr(upper) - strike * torch.special.ndtr(upper - deviation)

        return 10 * size * (2 * call(near) - price + near - call(far) + stock * price)

    return losses
