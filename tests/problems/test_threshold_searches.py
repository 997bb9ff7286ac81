"""VaR and ES for a toy doubt: each scenario's probability may move by a factor. The truths are by enumeration."""

import math

import numpy as np
import pytest
from scipy import optimize

from rrisk.core.deadline import limited
from rrisk.problems.measures import BestShortfallSearch, QuantileSearch, Trial, WorstShortfallSearch

MASS = 0.1
RATIO = 2.0


def scenarios(seed, size=200):
    rng = np.random.default_rng(seed)
    losses = 4 * rng.lognormal(size=size)
    return losses.round() if seed % 2 else losses, rng.dirichlet(np.full(size, 5.0))


def reweighted(gains, weights):
    """The weights that maximise the mean gain."""
    limits = np.column_stack([weights / RATIO, weights * RATIO])
    return optimize.linprog(-gains, A_eq=np.ones((1, len(gains))), b_eq=[1], bounds=limits).x


def shortfall(losses, weights):
    return min(low + weights @ (losses - low).clip(0) / MASS for low in losses)


def probability_trials(losses, weights, proves=True):
    def trial(threshold, precision):
        model = reweighted(1.0 * (losses >= threshold), weights)
        chance = model @ (losses >= threshold)
        return Trial(chance, chance if proves else None, (losses, model))

    return trial


def mean_trials(losses, weights, sign):
    def trial(threshold):
        paid = threshold + (losses - threshold).clip(0) / MASS
        model = reweighted(sign * paid, weights)
        return Trial(model @ paid, model @ paid, (losses, model))

    return trial


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("sign", "needed"), [(1, MASS), (-1, 1 - MASS)])
def test_var_follows_from_probabilities(seed, sign, needed):
    losses, weights = scenarios(seed)
    losses = sign * losses
    extreme = reweighted(losses, weights)  # Under this doubt one model is extreme at every threshold.
    truth = max(low for low in losses if extreme @ (losses >= low) > needed)
    search = QuantileSearch(probability_trials(losses, weights), needed, losses.min(), losses.max(), 1.0, seed % 2)
    search.run(lambda low, high: 0.0)
    assert search.low == search.high == truth
    assert search.excluding.bound < needed
    unproven = QuantileSearch(probability_trials(losses, weights, proves=False), needed, losses.min(), math.inf, 10.0)
    unproven.run(lambda low, high: 0.05, most_trials=12)
    assert truth - 0.1 <= unproven.low <= truth and unproven.high == math.inf


@pytest.mark.parametrize("seed", range(4))
def test_es_follows_from_means(seed):
    losses, weights = scenarios(seed)
    worst = WorstShortfallSearch(mean_trials(losses, weights, 1), MASS, losses.min(), losses.max())
    worst.run(lambda _: 1e-9, start=np.median(losses))
    mixed = sum(share * trial.law[1] for share, trial in worst.mixture)
    truth = shortfall(losses, reweighted(losses, weights))
    assert [worst.attained, worst.bound, shortfall(losses, mixed)] == pytest.approx([truth] * 3, abs=1e-8)
    best = BestShortfallSearch(mean_trials(losses, weights, -1), MASS, 0.0, shortfall(losses, weights), 10.0)
    best.run(lambda figure: 0.01 * figure)
    truth = shortfall(losses, reweighted(-losses, weights))
    assert 0.99 * best.attained <= best.bound <= truth <= best.attained + 1e-9
    assert shortfall(*best.attaining.law) == pytest.approx(best.attained)


def test_the_worst_es_may_need_a_mixture():
    """A sure loss of 3 has the ES 3, and a 5% chance of 8 has the ES 4. Nearly all of the second, with a little of the
    first to fill its tail, has more."""
    losses = np.array([0.0, 3.0, 8.0])
    models = np.array([[0.0, 1.0, 0.0], [0.95, 0.0, 0.05]])

    def trial(threshold):
        means = models @ (threshold + (losses - threshold).clip(0) / MASS)
        return Trial(means.max(), means.max(), (losses, models[means.argmax()]))

    search = WorstShortfallSearch(trial, MASS, 0.0, 8.0).run(lambda _: 1e-9, start=1.0)
    assert [search.attained, search.bound] == pytest.approx([3 + 2.5 * 18 / 19] * 2)
    assert [share for share, _ in search.mixture] == pytest.approx([1 / 19, 18 / 19])


def test_the_first_ends_stand_when_time_is_up():
    losses, weights = scenarios(0)
    with limited(0.0):
        quantile = QuantileSearch(probability_trials(losses, weights), MASS, 1.0, 99.0, 1.0).run(lambda *_: 0.0)
        best = BestShortfallSearch(mean_trials(losses, weights, -1), MASS, 0.0, 30.0, 10.0).run(lambda _: 0.0)
    assert (quantile.low, quantile.high, best.bound, best.attained) == (1, 99, 0, 30)
