"""Results come back from worker processes, although parts of them are made on first use."""

import pickle

import numpy as np
import pytest

import rrisk
from rrisk.functions.payoffs import Call

VALUES = np.random.default_rng(0).gamma(2, size=(40, 3))
PROBLEMS = {
    "aggregation": lambda: rrisk.Aggregation(VALUES, level=0.7),
    "cva": lambda: rrisk.CVA(VALUES, dates=[1, 2, 3], hazard=0.1, stress_curve=False),
    "martingale": lambda: rrisk.Martingale(Call(2), VALUES[:, :1]),
}


@pytest.mark.parametrize("family", PROBLEMS)
def test_a_result_can_be_pickled(family):
    result = rrisk.solve(PROBLEMS[family](), "exact")
    copy = pickle.loads(pickle.dumps(result))
    assert copy.points == result.points and list(copy.tables) == list(result.tables)
    assert all(copy.tables[name].equals(table) for name, table in result.tables.items())
    assert copy.points[0].evidence.keys() == result.points[0].evidence.keys()
