"""For each public module, a small problem that the exact solver can check."""

from functools import cache

import numpy as np
from torch import nn

import rrisk
from rrisk import modules
from rrisk.functions.measures import Entropic, ExpectedShortfall, Wang
from rrisk.functions.payoffs import MaxCall


def make_network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 32), nn.GELU(), nn.Linear(32, 32), nn.GELU(), nn.Linear(32, outputs))


def _losses(rows, columns):
    return np.random.default_rng(0).lognormal(sigma=0.5, size=(rows, columns))


PROBLEMS = {
    "DualTransport": lambda: rrisk.Aggregation(_losses(300, 3) * [1, 2, 6], level=0.9, radius=0.1),
    "MongeShift": lambda: rrisk.Shift(MaxCall(1.5), _losses(300, 3), radius=0.1),
    "MartingaleKernel": lambda: rrisk.Martingale(MaxCall(1.5), _losses(300, 3), radius=0.5),
    "RiskAllocator": lambda: rrisk.Sharing(_losses(300, 3), [ExpectedShortfall(0.9), Entropic(1), Wang(0.5)]),
    "StreamedDual": lambda: rrisk.CVA(_losses(1000, 4).cumsum(1) - 2, dates=[1, 2, 3, 4], hazard=0.05, stress=0.9),
}


def small_module(name, **options):
    return getattr(modules, name)(PROBLEMS[name](), **{"batch_size": 256, **options})


@cache
def exact_point(name):
    return rrisk.solve(PROBLEMS[name](), "exact").points[0]


def assert_near_exact(name, result):
    """Both sides hold the exact value, and are within 5% of its margin."""
    (point,), exact = result.points, exact_point(name)
    margin = abs(exact.value - exact.reference)
    assert point.lower - 1e-6 * margin <= exact.value <= point.upper + 1e-6 * margin
    assert point.upper - point.lower <= 0.05 * margin
    assert point.certified and not result.warnings
