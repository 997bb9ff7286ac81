import numpy as np
import pytest

import rrisk
from rrisk.cli.beside_exact import beside_exact
from rrisk.solving import chosen_solver


def bracket(lower, upper):
    bases = {"lower_basis": "proven", "upper_basis": "proven"}
    point = rrisk.Point(at={"radius": 0.1}, side="worst", reference=10, value=lower, lower=lower, upper=upper, **bases)
    return rrisk.Result(problem="aggregation", title="", status="converged", points=[point])


@pytest.mark.parametrize(("upper", "called_exact", "noted"), [(20, True, False), (20.1, True, True), (25, False, True)])
def test_a_wide_bracket_is_not_called_exact(monkeypatch, upper, called_exact, noted):
    monkeypatch.setattr("rrisk.cli.beside_exact.run_solver", lambda *arguments: bracket(20, upper))
    result = beside_exact(bracket(19, 26), rrisk.Aggregation([[0, 1], [1, 0]], level=0.5), seed=0)
    assert ("exact" in result.points[0].extra) == called_exact
    assert any(f"between 20 and {upper}" in note for note in result.notes) == noted


@pytest.mark.parametrize(
    ("rows", "side", "solver"), [(2000, "best", "exact"), (60_000, "both", "neural"), (60_000, "worst", "exact")]
)
def test_auto_learns_the_best_es_of_a_large_sample(rows, side, solver):
    problem = rrisk.Aggregation(np.random.default_rng(0).lognormal(size=(rows, 2)), side=side)
    assert chosen_solver(problem, "auto") == solver
    assert chosen_solver(problem, "exact") == "exact"
