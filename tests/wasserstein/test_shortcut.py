"""On very many scenarios a good network is not polished, and a poor one is. Here a few count as very many."""

from dataclasses import replace

import pytest

from rrisk import Shift
from rrisk.distributions.markets import Normal
from rrisk.functions.payoffs import Custom
from rrisk.problems.shift.learned import field_solution
from rrisk.problems.shift.preparation import tasks_of
from rrisk.search.planning import Search
from tests.wasserstein.test_modules import MODULES, fit
from tests.wasserstein.test_network_alone import CASES


@pytest.fixture(autouse=True)
def few_count_as_many(monkeypatch):
    monkeypatch.setattr("rrisk.wasserstein.shortcut.LARGE", 256)


def is_unpolished(notes):
    return any("the network's own" in note for note in notes)


@pytest.mark.parametrize("name", ["3 of 6", "martingale, orthant"])
def test_only_a_good_network_is_left_unpolished(name):
    problem = replace(CASES[name].problem(), samples=1024)
    module = MODULES[problem.family](problem)
    untrained = module.certify()
    fit(module, 120)
    trained = module.certify()
    assert is_unpolished(trained.notes) and not is_unpolished(untrained.notes)
    assert trained.points[0].extra["margin"] == trained.points[0].extra["network_margin"]
    for result in (untrained, trained):
        assert 0.98 < result.points[0].extra["margin"] / CASES[name].exact(problem, 0) < 1.001


def test_a_network_that_is_a_tenth_short_is_polished():
    """A linear payoff gains the radius times the length of its slope."""
    module = MODULES["shift"](Shift(lambda x: x.sum(1), Normal(dimension=3), radius=0.3, samples=256))
    fit(module, 60)
    module.field.chooser.hinges.data[:, 0] += 0.4
    result = module.certify()
    assert 0.8 < result.points[0].extra["network_margin"] / (0.3 * 3**0.5) < 0.97
    assert result.points[0].extra["margin"] == pytest.approx(0.3 * 3**0.5, rel=1e-3)


def test_a_dual_side_or_a_moment_bound_keeps_the_polishing():
    problem = Shift(lambda x: x.sum(1), Normal(dimension=3), radius=0.3, samples=256)
    module = MODULES["shift"](problem)
    fit(module, 60)
    assert is_unpolished(module.certify().notes)
    for change in (
        {"payoff": Custom(lambda x: x.sum(1), curvature=0.0)},
        {"moments": [{"function": "move", "at_most": 0.01}]},
    ):
        (task,) = tasks_of(replace(problem, **change), 0)
        assert not is_unpolished(field_solution(task, module.field, Search())[0].notes)
