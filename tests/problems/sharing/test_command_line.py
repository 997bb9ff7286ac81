import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rrisk
from experiments.measure import problem_of
from experiments.sharing.tables import LAWS, PAIRS, published

AGENTS = "problem.agents=[{kind: es, level: 0.9, name: re}, {kind: entropic, tolerance: 2, name: cedant}]"
FILE = ("problem=sharing", "data.file=losses.csv", "output=run")

# Uniform and truncated normal, computed independently of rrisk.
KNOWN = {
    "entropic": (0.033289, 0.097280),
    "es": (0.200000, 0.346198),
    "distortion": (0.209717, 0.355784),
    "es_entropic": (0.082826, 0.167386),
    "distortion_entropic": (0.177912, 0.330139),
}


@pytest.fixture
def claims(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(size=(200, 2)), columns=["Gross", "Net"])
    frame.to_csv(tmp_path / "losses.csv", index=False)
    return frame


@pytest.mark.parametrize("pair", PAIRS)
def test_the_papers_cases(pair):
    values = [rrisk.solve(problem_of(f"experiment=sharing/{pair}", f"marginal={law}")).points[0].value for law in LAWS]
    assert values[:2] == pytest.approx(KNOWN[pair], abs=1e-6)
    assert values == pytest.approx([published(pair, law)["relu"] for law in LAWS], abs=1.5e-3)  # Their sampling error.


@pytest.mark.parametrize("solver", [(), ("solver=neural", "solver.steps=50")])
def test_a_loaded_run_splits_new_losses(cli, claims, solver):
    printed = cli(*FILE, "data.columns=[Gross]", AGENTS, *solver).stdout
    assert "attachment" in printed
    assert json.loads(Path("run/result.json").read_text())["points"][0]["saving"] > 0
    result = rrisk.load("run")
    attachment = result.tables["layers"].set_index("agent").loc["re", "attachment"]
    new = pd.Series([0, 1, 10 * claims["Gross"].max()], index=["none", "small", "record"])
    expected = pd.DataFrame({"re": (new - attachment).clip(lower=0), "cedant": new.clip(upper=attachment)})
    pd.testing.assert_frame_equal(result.model().table(new), expected)
    assert result.summary() in printed
    assert [line.get_label() for line in result.plot("shares").axes[0].lines] == ["re", "cedant"]


def test_columns_are_added_only_on_request(cli, claims):
    assert "data.columns" in cli(*FILE, AGENTS, ok=False).stderr
    cli(*FILE, AGENTS, "data.columns=[Gross,Net]")
    assert rrisk.load("run").tables["agents"]["expected_loss"].sum() == pytest.approx(claims.sum(axis=1).mean())


def test_a_function_by_its_import_path():
    agents = "problem.agents=[{kind: distortion, function: torch.sqrt}, {kind: es, level: 0.9999}]"
    problem = problem_of("problem=sharing", "marginal=uniform", agents)
    assert rrisk.solve(problem).points[0].value == pytest.approx(-1 + 2 * 2 / 3, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((AGENTS,), "needs a loss"),
        (("marginal=beta",), "two or more agents"),
        (("marginal=beta", "problem.agents=[{kind: var, level: 0.99}, {kind: mean}]"), "not convex"),
        (("marginal=beta", "problem.agents=[{kind: custom, function: no.such}, {kind: mean}]"), "Cannot import"),
    ],
)
def test_mistakes_are_explained(cli, arguments, message):
    assert message in cli("problem=sharing", *arguments, ok=False).stderr


def test_plots_of_many_agents_keep_names_as_text():
    agents = {f"_${index}^$": {"kind": "entropic", "tolerance": index} for index in range(1, 15)}
    figure = rrisk.solve(rrisk.Sharing([0, 1, 5], agents)).plot()
    figure.draw_without_rendering()
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert (labels[0], labels[-1], len(labels)) == (r" _\$14^\$", "5 others", 10)
