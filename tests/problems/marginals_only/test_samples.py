"""Marginals that come from tables and other references, and those with few atoms."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rrisk
from experiments.measure import problem_of
from rrisk.distributions.marginals import Empirical, Lognormal
from rrisk.distributions.markets import Normal
from tests.problems.aggregation.checks import shortfall
from tests.small_samples import other_warnings

CASES = Path(__file__).parents[2] / "tables" / "cases"


def solved(marginals, **options):
    return rrisk.solve(rrisk.MarginalsOnly(marginals, **options))


def test_columns_of_different_lengths(cli, no_report):
    frame = pd.read_csv(CASES / "unequal_columns.csv")
    frame.melt(var_name="line").dropna().to_csv("long.csv", index=False)
    question = ["problem=marginals_only", "problem.measure=es", "problem.level=0.9"]
    cli(*question, f"data.file={CASES / 'unequal_columns.csv'}", "output=wide")
    cli(*question, "data.file=long.csv", "data.risk=line", "output=long")
    for result in (rrisk.load("wide"), rrisk.load("long"), solved(frame, measure="es", level=0.9)):
        assert result.points[0].value == pytest.approx(834.475) and not other_warnings(result)
        assert result.details["data"]["risks"] == ["Fire", "Motor", "Cyber"]
    frame.loc[3, "Motor"] = np.nan
    assert "among the values of Motor" in solved(frame, measure="es").warnings[0]


def test_latin_square():
    result = solved(pd.read_csv(CASES / "latin_square.csv"), level=1e-6)
    assert result.points[0].bounds == (6, 6) and result.converged and not other_warnings(result)
    table = result.tables["scenarios"]
    assert table[list("ABC")].sum(axis=1).min() == 6
    assert table.groupby("B")["weight"].sum().tolist() == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize("seed", range(8))
def test_few_atoms_match_a_search_over_all_couplings(seed):
    rng = np.random.default_rng(seed)
    unit = [1, 1e-6, 1e12, 1][seed % 4]
    values = [rng.choice(30, size, replace=False) - 5.0 for size in (2, 4, 3)]
    masses = [rng.dirichlet([2] * len(own)) if seed % 2 else np.full(len(own), 1 / len(own)) for own in values]
    level = [0.5, 0.3, 0.75][seed % 3]
    cells = np.array(list(product(*map(range, map(len, values)))))
    sums = sum(own[column] for own, column in zip(values, cells.T, strict=True))
    margins = np.concatenate([np.eye(len(own))[column].T for own, column in zip(values, cells.T, strict=True)])

    def least(cost):
        return optimize.linprog(cost, A_eq=margins, b_eq=np.concatenate(masses)).fun

    steps = np.unique(sums)
    worst_var = max(step for step in steps if least(1.0 * (sums < step)) < level - 1e-9)
    best_var = min(step for step in steps if -least(-1.0 * (sums <= step)) > level - 1e-9)
    best_es = min(step + least(np.maximum(sums - step, 0)) / (1 - level) for step in steps)
    laws = [Empirical(unit * own, weights) for own, weights in zip(values, masses, strict=True)]
    result = solved(laws, level=level, measure=["var", "es"], side="both")
    for index, truth in ((0, worst_var), (1, best_var), (3, best_es)):
        assert np.array(result.points[index].bounds) / unit == pytest.approx([truth, truth], abs=1e-7)
    model = result.tables["scenarios"].query("point == 3")
    assert shortfall(model.iloc[:, 2:].sum(axis=1).to_numpy(), model["weight"].to_numpy(), level) == pytest.approx(
        best_es * unit
    )


@pytest.mark.parametrize("level", [1e-6, 0.999999])
def test_rounding_in_a_narrow_window_does_not_spoil_the_bound(level):
    for seed in range(4):
        losses = np.random.default_rng(seed).normal(3e8, 2e8, (5, 3))
        rearranged, exact = (solved(losses, level=level, side="both", points=size).points for size in (60, None))
        for outer, inner in zip(rearranged, exact, strict=True):
            assert outer.lower - 1 <= inner.value <= outer.upper + 1


def test_programmes_narrow_what_rearranging_leaves_open():
    losses = np.random.default_rng(0).pareto(1.5, (800, 3))
    rearranged = solved(losses, points=4096).points[0]
    result = solved(losses)
    point = result.points[0]
    assert not rearranged.certified and point.certified and not other_warnings(result)
    assert rearranged.lower <= point.lower <= point.upper <= rearranged.upper
    model = result.tables["scenarios"]
    assert model["weight"].sum() > 0.05 and model.iloc[:, 2:].sum(axis=1).min() == pytest.approx(point.lower)
    for name, column in zip(model.columns[2:], losses.T, strict=True):
        at_least = model[name].to_numpy() >= model[name].to_numpy()[:, None]
        assert (at_least @ model["weight"] <= (column >= model[[name]].to_numpy()).mean(axis=1) + 1e-9).all()


def test_any_reference_gives_its_marginals(cli, no_report):
    unit = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    joint = rrisk.Joint({"a": stats.norm(1, 2), "b": stats.norm(0, 3)})
    for reference in (joint, Normal([1, 0], [2, 3]), stats.multivariate_normal([1, 0], [[4, 1], [1, 9]])):
        assert solved(reference, measure="es", level=0.9).points[0].bounds == pytest.approx([1 + 5 * unit] * 2)
    model = ["reference=normal", "reference.mean=[1,0]", "reference.std=[2,3]"]
    cli("problem=marginals_only", *model, "problem.measure=es", "problem.level=0.9", "output=run")
    assert rrisk.load("run").points[0].value == pytest.approx(1 + 5 * unit)


def test_a_marginal_from_a_short_column_prints_nothing_while_it_is_built(capsys):
    law = f"{{kind: empirical, file: '{CASES / 'unequal_columns.csv'}', column: Cyber}}"
    problem = problem_of("problem=marginals_only", f"+marginals.cyber={law}")
    assert problem.laws["cyber"].mean == pytest.approx(pd.read_csv(CASES / "unequal_columns.csv")["Cyber"].mean())
    assert not capsys.readouterr().out and "Cyber" in rrisk.solve(problem).notes[1]


def test_a_subclass_is_judged_by_its_own_quantiles():
    class Capped(Lognormal):
        def quantile(self, level):
            return np.minimum(super().quantile(level), 1.0)

    class Doubled(Empirical):
        def quantile(self, level):
            return 2 * super().quantile(level)

    for point in solved([Capped(5, 3), Doubled([1, 2, 3, 4])], measure=["var", "es"], level=0.8).points:
        assert point.bounds == pytest.approx((9, 9))


def test_drawn_years_have_a_monte_carlo_error():
    def point(seed):
        years = rrisk.read_sample(CASES / "elt_rates.csv", rates="Rate", scenarios=8000, seed=seed)
        return solved(years, measure="es", level=0.9).points[0]

    misses = np.array([(found.value - 1688.39) / found.stderr for found in map(point, range(12))])
    assert 0.5 < np.sqrt(np.mean(misses**2)) < 1.8
