"""Year-loss and long tables, filters, gains and prices."""

import pickle

import numpy as np
import pandas as pd
import pytest

import rrisk
from rrisk import InputError, read_sample

# The keys, then ES at 0.9 of the sum: for the table as it is, and at worst.
CASES = {
    "pnl_sign": ({"values": "gains"}, 136.5, 256),
    "price_levels": ({"values": "prices"}, 7.274359, 11.145128),
    "long_format": ({"scenario": "scenario", "risk": "line"}, 191.7, 284.95),
    "year_loss": ({"scenario": "sim", "scenarios": 40}, 190.375, 210.925),
    "period_loss": ({}, 3581.925, 4029.45),
    "limit_and_flag": ({"columns": ["loss", "expense"]}, 48214.75, 59567.5),
}
SAVED = {
    "semicolons": lambda frame, file: frame.to_csv(file, index=False, sep=";", decimal=",", encoding="cp1252"),
    "utf-16": lambda frame, file: frame.to_csv(file, index=False, sep="\t", encoding="utf-16"),
    "capitals": lambda frame, file: frame.rename(columns=str.upper).to_csv(file, index=False),
    "title": lambda frame, file: file.write_text("Run of 3 March\n\n" + frame.to_csv(index=False)),
    "parquet": lambda frame, file: frame.to_parquet(file),
}


@pytest.fixture
def events():
    rng = np.random.default_rng(0)
    perils = rng.choice(["Wind", "Flood", "Quake"], 150)
    return pd.DataFrame({"Year": rng.integers(1, 101, 150), "Peril": perils, "Loss": rng.lognormal(3, 1, 150).round(2)})


@pytest.mark.parametrize("name", CASES)
def test_cases(cases, name):
    keys, reference, worst = CASES[name]
    for table in (cases / f"{name}.csv", pd.read_csv(cases / f"{name}.csv")):
        result = rrisk.solve(rrisk.Aggregation(read_sample(table, **keys), level=0.9, radius="inf"))
        assert (result.points[0].reference, result.points[0].value) == pytest.approx((reference, worst), abs=1e-6)
        assert not read_sample(table, **keys).warnings


@pytest.mark.parametrize("name", [*CASES, "elt_rates"])
def test_the_same_however_saved(cases, tmp_path, name):
    keys = CASES[name][0] if name in CASES else {"rates": "Rate", "scenarios": 500}
    expected = read_sample(cases / f"{name}.csv", **keys)
    for form, write in SAVED.items():
        write(pd.read_csv(cases / f"{name}.csv"), tmp_path / form)
        found = read_sample(tmp_path / form, **keys)
        np.testing.assert_allclose(found.values, expected.values, rtol=1e-13, atol=1e-11, err_msg=form)
        assert not found.warnings


def test_a_long_table_matches_a_pivot(events):
    spelled = events.assign(Peril=events["Peril"].mask(events.index > 99, events["Peril"].str.upper() + "."))
    sample = read_sample(spelled, scenario="year", risk="PERIL", scenarios=120)
    expected = events.pivot_table("Loss", "Year", "Peril", aggfunc="sum").reindex(range(1, 121)).fillna(0)
    np.testing.assert_allclose(sample.values, expected[list(sample.names)])
    assert sample.origin.identifiers["Year"].tolist() == list(range(1, 121))
    events["Expense"] = events["Loss"] ** 0.5
    with pytest.raises(InputError, match=r"data.columns=\[Loss\]"):
        read_sample(events, scenario="Year", risk="Peril")
    both = read_sample(events, ["Expense", "Loss"], scenario="Year", risk="Peril", scenarios=120)
    np.testing.assert_allclose(both.values[:, both.names.index("Quake Loss")], expected["Quake"])


def test_years_without_a_row_are_never_dropped_silently(events):
    assert "data.scenarios=100" in read_sample(events, scenario="Year").warnings[0]
    by_year = events.groupby("Year")[["Loss"]].sum()
    assert "data.scenarios=100" in rrisk.Sample(by_year).warnings[0]
    np.testing.assert_allclose(
        read_sample(by_year, scenarios=100).values, read_sample(events, scenario="Year", scenarios=100).values
    )
    named = events.assign(Year="Y" + events["Year"].astype(str))
    assert "data.where leaves no row" in read_sample(named, scenario="Year", where={"Peril": "wind"}).warnings[0]
    padded = read_sample(named, scenario="Year", scenarios=100)
    assert len(padded) == 100 and padded.origin.identifiers["Year"].isna().sum() == 100 - len(by_year)
    with pytest.raises(InputError, match=r"more than data\.scenarios=10"):
        read_sample(events, scenario="Year", scenarios=10)


def test_a_result_with_identifiers_can_be_pickled(events):
    result = rrisk.solve(rrisk.Aggregation(read_sample(events, scenario="Year", scenarios=100, risk="Peril")))
    assert pickle.loads(pickle.dumps(result)).tables["scenarios"].equals(result.tables["scenarios"])


def test_weights_of_grouped_scenarios(save):
    file = save("sim,p,loss|1,0.1,5|1,0.1,2|3,0.3,4")
    sample = read_sample(file, weights="p", scenario="sim", scenarios=4)
    assert sample.values.ravel().tolist() == [7, 0, 4, 0]
    assert sample.weights == pytest.approx([0.1, 0.3, 0.3, 0.3])
    with pytest.raises(InputError, match=r"row 2 of file\.csv and 0\.2 in row 3"):
        read_sample(save("sim,p,loss|1,0.1,5|1,0.2,2|3,0.3,4"), weights="p", scenario="sim")


def test_filters(save):
    file = save("Day;Région;Layer;Loss|25.03.2024;NO;1;1,5|25.03.2024;SE;2;2,5|26.03.2024;no;2;4|26.03.2024;DK;3;x")
    for where, expected in [
        ({"day": "2024-03-25"}, [1.5, 2.5]),
        ("{Région: NO}", [1.5, 4]),
        ({"Région": ["NO", "SE"], "Layer": 2.0}, [2.5, 4]),
    ]:
        assert read_sample(file, "Loss", where=where).values.ravel().tolist() == expected
    with pytest.raises(InputError, match="Row 5, column 'Loss'"):
        read_sample(file, "Loss", where={"Layer": 3})
    with pytest.raises(InputError, match="Choose from: NO, SE"):
        read_sample(file, where={"Région": "FI"})


def test_prices_run_from_the_oldest(cases):
    frame = pd.read_csv(cases / "price_levels.csv")
    expected = -frame.set_index("Date").diff().dropna()
    long = frame.melt("Date", var_name="Ticker", value_name="Close").sample(frac=1, random_state=0)
    for table, keys in [
        (frame[::-1], {}),
        (frame.set_index(pd.to_datetime(frame["Date"])).drop(columns="Date")[::-1], {}),
        (long, {"scenario": "Date", "risk": "Ticker"}),
    ]:
        sample = read_sample(table, values="prices", **keys)
        np.testing.assert_allclose(sample.values, expected[list(sample.names)])
        assert sample.origin.identifiers["Date"].tolist() == expected.index.tolist()
    with pytest.raises(InputError, match="0 prices of"):
        read_sample(long[1:], values="prices", scenario="Date", risk="Ticker")


def test_days_without_prices(save):
    text = "Date,A,B|2024-03-27,10,20|2024-03-28,9,22|2024-03-29,{}|2024-04-01,12,21"
    for holiday in (",", "null,null", ".,."):
        assert read_sample(save(text.format(holiday)), values="prices").values.tolist() == [[1, -2], [-3, 1]]
    with pytest.raises(InputError, match=r"B has no price in row 4 .* its last price"):
        read_sample(save(text.format("9,")), values="prices")


def test_subtotals_are_left_out_if_they_add_up_and_queried_if_not(cases):
    parts = pd.read_csv(cases / "long_format.csv")
    sums = parts.groupby("scenario", as_index=False)["loss"].sum().assign(line="All")
    for keys in ({}, {"risk": "line"}):
        found = read_sample(pd.concat([sums, parts]), scenario="scenario", **keys)
        assert found.values.sum(axis=1) == pytest.approx(sums["loss"]) and not found.warnings
    diversified = pd.concat([sums.assign(loss=0.9 * sums["loss"]), parts])
    assert "{line: [Fire,Motor,Marine]}" in read_sample(diversified, scenario="scenario").warnings[0]
    assert not read_sample(diversified, where={"line": "All"}).warnings


def test_limits_are_refused_before_the_work():
    wide = pd.DataFrame({"sim": 1, "policy": np.arange(3000), "loss": 1.0})
    with pytest.raises(InputError, match="3,000 risks, and the limit is 2,000"):
        read_sample(wide, scenario="sim", risk="policy")
    with pytest.raises(InputError, match="limit is 20,000,000"):
        read_sample(wide, scenario="sim", scenarios=10**12)
    events = pd.DataFrame({"rate": [500.0], "loss": [1.0]})
    with pytest.raises(InputError, match="years, and the limit is 10,000,000"):
        read_sample(events, rates="rate", scenarios=15_000_000)
    with pytest.raises(InputError, match="losses to draw"):
        read_sample(events, rates="rate", scenarios=1_000_000)
