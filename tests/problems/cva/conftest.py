import numpy as np
import pytest

import rrisk


@pytest.fixture
def paths():
    """Sixty random walks over four dates."""
    return 100 * np.random.default_rng(0).standard_normal((60, 4)).cumsum(1)


@pytest.fixture
def solved():
    """Solve for paths at yearly dates, by default with a hazard of 10%, no recovery and no stress curve."""

    def solve(values, solver="exact", settings=None, **arguments):
        defaults = {"dates": np.arange(1, np.shape(values)[1] + 1), "recovery": 0, "stress_curve": False}
        if "default" not in arguments:
            defaults["hazard"] = 0.1
        return rrisk.solve(rrisk.CVA(values, **defaults | arguments), solver, progress=False, **settings or {})

    return solve
