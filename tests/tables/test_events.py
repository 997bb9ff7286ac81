"""Years drawn from event-loss tables, against the exact tail and the moments of a compound Poisson law."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rrisk import InputError, read_sample
from rrisk.functions.tails import tail_mean
from rrisk.tables.events import relative_error

YEARS = 100_000


def shortfall(sample, level):
    return tail_mean(sample.values.sum(axis=1), sample.weights, 1 - level)


def exact_shortfall(table, level, size=2**18):
    """By Fourier transform, as the losses are whole numbers."""
    intensity = np.bincount(table["Loss"], table["Rate"], size)
    masses = np.fft.irfft(np.exp(np.fft.rfft(intensity) - intensity.sum())).clip(0)
    return tail_mean(np.arange(size, dtype=float), masses, 1 - level)


def test_the_default_years_put_the_error_near_one_percent(cases):
    table = pd.read_csv(cases / "elt_rates.csv")
    assert exact_shortfall(table, 0.9) == pytest.approx(1688.39, abs=0.01)
    samples = [read_sample(table, rates="Rate", seed=seed) for seed in range(20)]
    misses = np.array([shortfall(sample, 0.99) for sample in samples]) / exact_shortfall(table, 0.99) - 1
    stated = np.mean([relative_error(sample.values[:, 0]) for sample in samples])
    assert 0.008 < stated < 0.012 and 0.6 < misses.std() / stated < 1.5 and abs(misses.mean()) < 3 * stated / 20**0.5
    assert np.mean([shortfall(sample, 0.9) for sample in samples]) == pytest.approx(1688.39, rel=0.01)
    assert samples[0].origin.drawn and not any(sample.warnings for sample in samples)
    np.testing.assert_array_equal(read_sample(cases / "elt_rates.csv", rates="rate", seed=1).values, samples[1].values)


@pytest.mark.parametrize(
    ("described", "law"),
    [
        ({"StdDev": 20}, stats.gamma(4, scale=10)),
        ({"sdevi": 12, "sdevc": 8, "exp": 100}, stats.beta(2, 3, scale=100)),
        ({"STDDEVC": 8, "STDDEVI": 12, "EXPVALUE": 100}, stats.beta(2, 3, scale=100)),
        ({"sloss": 20, "expo": 100}, stats.beta(2, 3, scale=100)),
        ({"SD Loss": 20, "Exposure": 900, "MaxLoss": 100}, stats.beta(2, 3, scale=100)),
    ],
)
def test_secondary_uncertainty(described, law):
    table = pd.DataFrame([{"id": 7, "rate": 0.5, "mean": 40, **described}])
    sample = read_sample(table, rates="rate", scenarios=YEARS)
    assert sample.names == ("mean",) and not sample.warnings
    cumulants = [stats.kstat(sample.values, order) for order in (1, 2, 3)]
    assert cumulants == pytest.approx([0.5 * law.moment(order) for order in (1, 2, 3)], rel=0.04)
    certain = read_sample(table, rates="rate", scenarios=1000, uncertainty=False)
    assert (certain.values % 40 == 0).all()


def test_named_and_unclear_uncertainty():
    table = pd.DataFrame({"rate": [0.5], "Wind": 40.0, "Wind SD": 20.0, "Flood": 7.0, "Flood SD": 7.0})
    sample = read_sample(table, rates="rate", scenarios=YEARS)
    assert sample.values.var(axis=0) == pytest.approx([0.5 * 2000, 0.5 * 98], rel=0.05)
    table.columns = ["rate", "Wind", "SD", "Flood", "spread"]
    assert "unclear" in read_sample(table, rates="rate", scenarios=1000).warnings[0]
    named = read_sample(table, "Flood", rates="rate", uncertainty="spread", scenarios=YEARS)
    assert named.values.var() == pytest.approx(49, rel=0.05)


def test_the_rows_of_an_event_occur_together():
    table = pd.DataFrame({"Event": [1, 1, 2], "Line": list("aba"), "Rate": [0.2, 0.2, 0.3], "Loss": [10, 20, 5]})
    values = read_sample(table, rates="Rate", risk="Line", scenarios=YEARS).values
    assert np.cov(values.T) == pytest.approx(np.array([[27.5, 40], [40, 80]]), rel=0.04)
    linked = table.assign(sdi=0.0, sdc=table["Loss"] / 2)
    values = read_sample(linked, rates="Rate", risk="Line", scenarios=YEARS).values
    assert np.cov(values.T)[0, 1] == pytest.approx(0.2 * (200 + 50), rel=0.05)
    with pytest.raises(InputError, match="same Event"):
        read_sample(table.assign(Rate=[0.2, 0.1, 0.3]), rates="Rate")


def test_an_event_too_rare_to_be_drawn_is_warned_of():
    table = pd.DataFrame({"Rate": [1, 1e-8], "Loss": [10, 1e9]})
    assert "too rare" in read_sample(table, rates="Rate", scenarios=20_000).warnings[0]
