"""How far to go along one field of moves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from rrisk.functions.transport_penalties import Ball, Penalty


def best_distance(gain: Callable[[float], float], penalty: Penalty, typical: float) -> float:
    """The distance W that maximises gain(W) - penalty(W), from a scan around `typical` and Brent's method."""

    def loss(distance: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            found = penalty.charge(np.float64(distance) ** penalty.order) - gain(distance)
        return float(np.nan_to_num(found, nan=1e300, posinf=1e300))

    if isinstance(penalty, Ball) and penalty.radius == 0:
        return 0.0
    farthest = penalty.radius * (1 - 1e-15) if isinstance(penalty, Ball) else 300 * typical
    scan = np.r_[0.0, np.geomspace(1e-4 * min(typical, farthest), farthest, 24)]
    losses = [loss(distance) for distance in scan]
    best = int(np.argmin(losses))
    around = scan[max(best - 1, 0)], scan[min(best + 1, len(scan) - 1)]
    refined = minimize_scalar(loss, bounds=around, method="bounded", options={"xatol": 1e-6 * around[1]})
    return float(refined.x if refined.fun < losses[best] else scan[best])
