"""The paper's iterative proportional fitting: rescale the rows and the columns in turn."""

import math

import numpy as np
import scipy

from rrisk.problems.cva.exact.annealing import entropy, largest_theta
from rrisk.problems.cva.newton import PRECISION, Dual, Moments, Newton

MOST_SWEEPS = 20_000


def fit(newton: Newton, sign: int, theta: float) -> Moments:
    """The last iterate that stayed within floating point, as a dual."""
    wanted = newton.wanted
    weights = newton.table.weights()
    theta = min(theta, largest_theta(newton.table))
    kernel = np.hstack([sign * theta * block.losses + block.log_reference for block in newton.table.live_blocks()])
    kernel = np.exp(kernel - kernel.max(0))  # The first row step would cancel this factor.
    scaling = np.ones(len(wanted))
    with np.errstate(all="ignore"):
        for _ in range(MOST_SWEEPS):
            masses = scaling * (kernel @ (weights / (scaling @ kernel)))
            rescaled = scaling * wanted / masses
            broken = not rescaled.min() > 1e-250 * rescaled.max()
            if broken or (np.abs(masses - wanted) <= PRECISION * newton.error_units).all():
                break
            scaling = rescaled / rescaled.max()
    return newton.measure(Dual(sign, theta, np.zeros(len(wanted)), np.log(scaling[np.argmax(wanted)] / scaling)))


def spend(newton: Newton, sign: int, eta: float) -> Moments:
    """Search theta for an entropy of `eta`, fitting afresh each time."""
    high = 1 / newton.table.scale if eta else 0.0
    while entropy(newton, at := fit(newton, sign, high)) < eta:
        if newton.error(at) > 10 * PRECISION or high >= largest_theta(newton.table):
            return at
        high *= 2
    if not eta:
        return at
    root = scipy.optimize.brentq(
        lambda theta: math.sqrt(entropy(newton, fit(newton, sign, theta))) - math.sqrt(eta), 0, high, xtol=1e-11 * high
    )
    return fit(newton, sign, root)
