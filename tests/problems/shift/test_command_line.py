import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rrisk
from experiments.measure import problem_of
from rrisk import InputError, Shift, solve
from rrisk.functions.payoffs import BasketCall, Call, MaxCall
from rrisk.report.families.shift import plots
from tests.problems.shift.oracles import LINE, PLANE, recount

SPREAD = ("problem=shift", "payoff=bull_spread", "problem.samples=256")


def test_a_file_gives_a_model_that_can_be_recounted(cli, tmp_path):
    pd.DataFrame(PLANE, columns=["oil", "gas"]).to_csv("prices.csv", index=False)
    done = cli("problem=shift", "data.file=prices.csv", "payoff=basket_call", "problem.radius=[0,0.1]", "output=run")
    problem, result = Shift(BasketCall(), PLANE, radius=[0, 0.1]), rrisk.load("run")
    recount(problem, result)
    assert result.points[1].value == pytest.approx(solve(problem).points[1].value) and "proven" in done.stdout
    assert list(pd.read_csv("run/scenarios.csv")) == ["point", "source_row", "weight", "oil", "gas"]
    assert [plot.name for plot in plots(result)] == ["bands", "field", "transform"]


def test_a_saved_run_serves_a_new_reference_with_no_training(cli):
    cli(*SPREAD, "solver=neural", "solver.steps=100", "problem.h=0.1", "output=run")
    moved = problem_of(*SPREAD, "reference.spot=1.1", "problem.h=0.05")
    exact, margins = solve(moved, "exact").points[0].extra["margin"], {}
    for field in ("saved", "rescaled"):
        problem = replace(moved, field=field, saved=rrisk.load("run"))
        result = solve(problem)
        recount(problem, result)
        assert result.history.empty
        margins[field] = result.points[0].extra
    assert margins["saved"]["margin"] == pytest.approx(exact, rel=0.01)
    assert margins["saved"]["network_margin"] < 0.8 * exact < margins["rescaled"]["margin"] < exact
    assert margins["rescaled"]["scale"] == pytest.approx(0.5, rel=0.15)  # Small moves are in proportion to h.
    cli(*SPREAD, "reference.spot=1.1", "problem.h=0.05", "problem.saved=run", "problem.field=rescaled", "output=again")
    assert rrisk.load("again").points[0].extra["scale"] == pytest.approx(margins["rescaled"]["scale"])
    for changes, message in [({"side": "best"}, "no network for the best"), ({"reference": np.eye(3)}, "moves 1")]:
        with pytest.raises(InputError, match=message):
            replace(problem, payoff=MaxCall(), **changes)


def test_an_unbounded_loss_of_the_users_own_is_saved_as_such(cli, tmp_path):
    (tmp_path / "steep_desk.py").write_text("def loss(x):\n    return x[:, 0].exp()\n")
    done = cli(
        "problem=shift", "payoff=custom", "payoff.function=steep_desk.loss", "output=run", "--config-dir", tmp_path
    )
    saved = json.loads((tmp_path / "run/result.json").read_text())
    assert "UNBOUNDED" in done.stdout and (saved["status"], saved["points"][0]["value"]) == ("unbounded", "inf")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["problem.h=-1"], "h is -1"),
        (["payoff=one_city"], "takes 2 coordinate"),
        (["problem.field=saved", "problem.saved=nowhere"], "nowhere"),
        (["problem.field=calls", "solver=exact"], "Use solver=neural"),
        (["problem.moments=[{function: cube, at_most: 1}]"], "square"),
    ],
)
def test_a_bad_command_names_its_cause(cli, arguments, message):
    done = cli("problem=shift", *arguments, ok=False)
    assert message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"h": float("nan")}, "h must be"),
        ({"h": 1e-200, "power": 9}, "overflows"),
        ({"h": 1e200, "power": 9}, "overflows"),
        ({"order": 0.5}, "order is 0.5"),
        ({"power": 1.5}, "Raise power"),
        ({"power": 3, "radius": 1}, "exclude each other"),
        ({"radius": -1}, "radius is -1"),
        ({"side": "upper"}, "worst"),
        ({"keep_mean": "yes"}, "true or false"),
        ({"samples": 10}, "256 or more"),
        ({"norm": "cameron_martin"}, "reference=brownian"),
        ({"norm": "standardised", "reference": [1.0, 1.0]}, "is constant"),
        ({"reference": [1.0, float("nan")]}, "missing or infinite"),
        ({"reference": pd.DataFrame({"payoff": [1.0, 2.0]})}, "Rename"),
        ({"noise": [1, 2]}, "mean zero"),
        ({"noise": [-1, 1], "keep_mean": True}, "noise needs"),
        ({"moments": [{"function": "square", "at_least": 0.1}]}, "reference itself breaks"),
        ({"moments": {"function": "square", "at_most": 1}}, "must be a list"),
        ({"field": "gradient", "order": 1}, "order above 1"),
        ({"field": "calls", "payoff": MaxCall(), "reference": PLANE}, "one coordinate"),
        ({"strikes": [1]}, "belong to a portfolio"),
        ({"field": "saved"}, "go together"),
        ({"field": "saved", "saved": "run"}, "rrisk.load"),
        ({"field": "saved", "saved": {}}, "no shift network"),
        ({"payoff": lambda x: (x[:, 0] - 1).log()}, "not finite at the scenario"),
        ({"payoff": lambda x: x.sum()}, "reduce over the last axis"),
        ({"payoff": lambda x: np.sin(x[:, 0].numpy())}, "torch operations"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        solve(Shift(**{"payoff": Call(), "reference": LINE, **changes}))
