"""The data error of an extreme VaR, against its spread over fresh samples."""

import math

import numpy as np

import rrisk


def test_the_error_of_var_does_not_vanish_on_rounded_losses_with_empty_years():
    rng = np.random.default_rng(0)
    values = []
    errors = []
    for _ in range(6):
        years = (rng.lognormal(3, 1, (200, 2)) * (rng.random((200, 2)) < 0.3)).round()
        problem = rrisk.Aggregation(years, measure="var", level=0.9, radius=math.inf, side="both", rivals=[])
        points = rrisk.solve(problem).points
        values.append([point.value for point in points])
        errors.append([point.data_stderr for point in points])
    ratios = np.array(errors) / np.std(values, axis=0, ddof=1)
    assert ratios.min() > 1 / 4
    assert ratios.max() < 4
