"""The steps on one kernel give what Newton's method gives, to which other tests hold peers and closed forms."""

import numpy as np
import pytest

from rrisk.problems.cva import DefaultCurve
from rrisk.problems.cva.exact import scaling

PATHS = 6000
RNG = np.random.default_rng(0)
WALKS = RNG.standard_normal((PATHS, 12)).cumsum(1)
CASES = {
    "plain": (WALKS, {}),
    "rare default": (WALKS, {"hazard": 1e-4}),
    "sorted, heavy and huge": (1e9 * np.exp(0.3 * WALKS[np.argsort(WALKS[:, -1])]), {}),
    "weighted": (WALKS - 4, {"weights": RNG.integers(0, 4, PATHS)}),
    "bilateral": (WALKS, {"own_default": DefaultCurve(hazard=0.05)}),
    "an impossible date": (WALKS[:, :3], {"default": DefaultCurve(default_probabilities=[0.1, 0, 0.2])}),
}


@pytest.mark.parametrize("case", CASES)
def test_weak_dependence_agrees_with_annealing(solved, monkeypatch, case):
    values, arguments = CASES[case]
    thetas = np.array([-1e5, -70, -1e-3, 0, 1e-9, 3, 70]) / np.abs(values).max()
    solutions = []
    solve = scaling.Scaling.solve
    monkeypatch.setattr(scaling.Scaling, "solve", lambda self: solutions.append(solve(self)) or solutions[-1])
    found = solved(values, theta=thetas, **arguments)
    assert sum(solution is not None for solution in solutions) >= len(thetas) - 1  # The first may be too strong.
    monkeypatch.setattr(scaling, "FEWEST_PATHS", np.inf)
    expected = solved(values, theta=thetas, **arguments)
    assert found.converged and found.warnings == expected.warnings
    small = 1e-10 * expected.points[-1].value
    for ours, theirs in zip(found.points, expected.points, strict=True):
        for name in ("lower", "upper", "stderr", "data_stderr"):
            assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-7, abs=small)
        assert ours.extra["entropy"] == pytest.approx(theirs.extra["entropy"], rel=1e-6, abs=1e-14)
    for name in ("contribution", "sensitivity"):
        ours, theirs = (result.tables["by_date"][name].to_numpy() for result in (found, expected))
        assert ours == pytest.approx(theirs, rel=1e-6, abs=100 * small)
