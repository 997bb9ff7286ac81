"""Points to try far from the data, since a gradient never leaves flat ground."""

import numpy as np

from rrisk.core.checks import Array


def probes(points: Array, size: int, scale: float, rng: np.random.Generator) -> Array:
    """Copies of the data (n, d), shrunk or widened about their centre, and carried off by up to 30 times `scale`.

    In many dimensions a small set is met only by shrunk copies, and an orthant only towards a corner.
    """
    dimension = points.shape[1]
    centre = points.mean(0)
    deviations = points - centre
    spreads = np.where(deviations.any(0), deviations.std(0), scale)

    def rows() -> Array:
        return deviations[rng.integers(len(points), size=size)]

    normal = rng.standard_normal((size, dimension))
    signs = np.sign(normal)
    few = rng.random((size, dimension)) < dimension ** -rng.random((size, 1))
    others = rows()
    kinds = [normal, signs * spreads, signs[:, :1] * spreads, signs * few, signs[:, :1] * few * spreads, others]
    kinds.append(np.sign(others) * spreads)
    directions = np.choose(rng.integers(len(kinds), size=(size, 1)), kinds)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
    # Half of the lengths are those at which a set can matter to a good share of the data.
    near = np.linalg.norm(spreads) * rng.uniform(0, 2.5, (size, 1))
    lengths = np.where(rng.random((size, 1)) < 0.5, near, scale * 10 ** rng.uniform(-1, 1.5, (size, 1)))
    return centre + rng.choice([0, 0, 0.3, 0.6, 1, 1, 2, 4], (size, 1)) * rows() + lengths * directions
