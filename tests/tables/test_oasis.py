"""Open Results Data tables, in the shapes that the specification gives them."""

import numpy as np
import pandas as pd
import pytest

from rrisk import InputError, Sample, read_sample

MOMENTS = "EventId,SummaryId,SampleType,EventRate,ChanceOfLoss,MeanLoss,SDLoss,MaxLoss,FootprintExposure"


@pytest.fixture
def periods(cases):
    return pd.read_csv(cases / "period_loss.csv")


def by_period(frame, samples, size=20):
    chosen = frame[frame["SampleId"].isin(samples)].pivot_table("Loss", ["Period", "SampleId"], "SummaryId", "sum")
    return chosen.reindex(pd.MultiIndex.from_product([range(1, size + 1), samples])).fillna(0)


def test_sample_period_table(periods):
    expected = by_period(periods, [1, 2])
    for sample in (Sample(periods), read_sample(periods, scenario="Period"), read_sample(periods, scenarios=40)):
        np.testing.assert_allclose(sample.values, expected)
        assert list(sample.origin.identifiers.itertuples(index=False)) == expected.index.tolist()
    for chosen in (2, -1):
        sample = read_sample(periods, where={"SampleId": chosen})
        np.testing.assert_allclose(sample.values, by_period(periods, [chosen]))
        assert not sample.warnings
    np.testing.assert_allclose(read_sample(periods, where={"SummaryId": 2}).values[:, 0], expected[2])
    assert "no samples" in Sample(periods[periods["SampleId"] < 0]).warnings[0]


def test_the_number_of_periods(periods):
    assert len(Sample(periods.assign(PeriodWeight=0.033333))) == 60
    assert len(Sample(periods.assign(PeriodWeight=np.float32(0.001)))) == 2000
    for unclear in (periods.assign(PeriodWeight=0.000033), periods.drop(columns="PeriodWeight")):
        with pytest.raises(InputError, match=r"how many periods .* data\.scenarios="):
            Sample(unclear)
        assert len(read_sample(unclear, scenarios=60_000)) == 60_000
    with pytest.raises(InputError, match="times the 2 samples"):
        read_sample(periods, scenarios=20)
    weighted = periods.assign(PeriodWeight=periods["Period"] / 400)
    sample, losses = Sample(weighted), weighted[weighted["SampleId"] > 0]
    assert sample.weights @ sample.values.sum(axis=1) == pytest.approx(losses["Loss"] @ losses["PeriodWeight"] / 2)


def test_moment_period_table_counts_each_loss_once(save):
    file = save(
        "Period,PeriodWeight,EventId,SummaryId,SampleType,MeanLoss,SDLoss,MaxLoss"
        "|1,0.25,7,1,1,10,0,99|1,0.25,7,1,2,12,3,99|1,0.25,8,1,1,5,0,99|1,0.25,8,1,2,4,1,99|3,0.25,7,1,2,12,3,99"
    )
    sample = read_sample(file)
    assert sample.values.ravel().tolist() == [16, 0, 12, 0] and "{SampleType: 2}" in sample.warnings[0]
    sample = read_sample(file, where={"SampleType": 1})
    assert sample.values.ravel().tolist() == [15, 0, 0, 0] and not sample.warnings
    older = save("type,summary_id,period_no,event_id,mean,standard_deviation,occ_year|1,1,2,7,10,0,2|1,1,2,8,5,0,2")
    assert read_sample(older, scenarios=3).values.ravel().tolist() == [0, 15, 0]


def test_a_grouped_table_is_added_up_by_its_own_periods(save):
    rows = "|1,5,1,7,2,10|1,5,1,7,1,99|1,9,1,8,2,4|3,5,1,7,2,10"
    file = save(f"GroupPeriod,Period,SummaryId,EventId,LossType,Loss{rows}")
    assert read_sample(file, scenarios=4, where={"LossType": 2}).values.ravel().tolist() == [14, 0, 10, 0]
    assert "{LossType: 2}" in read_sample(file, scenarios=4).warnings[0]


def test_moment_event_table(save):
    file = save(f"{MOMENTS}|1,1,1,0.5,0,30,0,100,900|1,1,2,0.5,1,40,20,100,900|1,2,2,0.5,1,10,0,100,900")
    sample = read_sample(file, where={"SampleType": 2}, scenarios=100_000)
    assert np.cov(sample.values.T) == pytest.approx(np.array([[1000, 200], [200, 50]]), rel=0.04)
    assert sample.origin.drawn and not sample.warnings
    assert "beta law on 0 to MaxLoss" in " ".join(read_sample(file).notes)


def test_sample_event_table(save):
    text = "EventId,SummaryId,SampleId,Loss,{}|1,1,-1,99,0.4|1,1,1,10,0.4|1,1,4,30,0.4"
    with pytest.raises(InputError, match=r"without rates.*SPLT"):
        read_sample(save(text.format("ImpactedExposure")))
    assert read_sample(save(text.format("EventRate")), scenarios=50_000).values.mean() == pytest.approx(4, rel=0.04)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("SummaryId,EPCalc,EPType,ReturnPeriod,Loss|1,2,3,100,9|1,2,3,50,7", "exceedance"),
        ("summary_id,type,return_period,loss|1,2,100,9|1,2,50,7", "exceedance"),
        ("EventId,SummaryId,Quantile,Loss|1,1,0.5,3|1,1,0.9,7", "quantile"),
        ("SummaryId,SampleType,MeanLoss,SDLoss|1,1,3,4|1,2,3,5", "average"),
    ],
)
def test_tables_without_scenarios_name_the_one_to_use(save, text, cause):
    with pytest.raises(InputError, match=f"{cause}.*SPLT"):
        read_sample(save(text))


def test_the_average_loss_table_without_deviations_holds_no_scenarios(save):
    for header in ("SummaryId,SampleType,MeanLoss", "summary_id,type,mean"):
        with pytest.raises(InputError, match=r"average.*SPLT"):
            read_sample(save(f"{header}|1,1,3.5|1,2,3.25|2,1,7.5|2,2,7.75"))


def events_in(periods, occurrences):
    """A moment event loss table whose rates have six decimals, and its true average annual loss."""
    rates = np.array([float(f"{count / periods:f}") for count in occurrences])
    table = {"EventId": range(1, len(rates) + 1), "SummaryId": 1, "EventRate": rates, "MeanLoss": 1e4, "SDLoss": 0.0}
    return pd.DataFrame(table), 1e4 * sum(occurrences) / periods


def test_rounded_rates_are_warned_of_until_the_periods_are_given():
    table, average = events_in(680_000, [1] * 100_000)
    (warning,) = read_sample(table, scenarios=200_000).warnings
    assert "data.periods" in warning
    sample = read_sample(table, scenarios=200_000, periods=680_000)
    assert sample.values.mean() == pytest.approx(average, rel=0.025) and not sample.warnings
    with pytest.raises(InputError, match=r"data\.periods"):
        read_sample(table, periods=1000)


def test_rounded_rates_are_restored_where_they_determine_the_periods():
    table, average = events_in(270_000, [1] * 100_000 + list(range(2, 60)))
    sample = read_sample(table, scenarios=200_000)
    assert sample.values.mean() == pytest.approx(average, rel=0.025) and not sample.warnings
    assert "270,000 periods" in " ".join(sample.notes)


@pytest.mark.parametrize(("size", "rows", "is_known"), [(3000, 40, True), (10**5, 2000, True), (680_000, 50, False)])
def test_a_rounded_weight_is_not_taken_as_exact(size, rows, is_known):
    periods = np.linspace(1, size - 9, rows).astype(int)
    table = pd.DataFrame({"Period": periods, "PeriodWeight": round(1 / size, 6), "EventId": 1, "MeanLoss": 5.0})
    sample = read_sample(table)
    if is_known:
        assert len(sample) == size and not sample.warnings
    else:
        assert len(sample) == pytest.approx(size, rel=0.05) and "data.periods" in sample.warnings[0]
    given = read_sample(table, periods=size)
    assert given.weights @ given.values[:, 0] == pytest.approx(5 * rows / size) and not given.warnings


def test_weights_that_are_rounded_to_nothing_or_unequal():
    table = pd.DataFrame({"Period": [1, 2, 3], "PeriodWeight": 0.0, "EventId": 1, "MeanLoss": 5.0})
    sample = read_sample(table, scenarios=2_100_000)
    assert sample.weights @ sample.values[:, 0] == pytest.approx(15 / 2_100_000)
    assert "data.weights" in read_sample(table.assign(PeriodWeight=[1e-6, 3e-6, 1e-6])).warnings[0]
