"""What is surely misread is refused with the keys that read it, what is doubtful is warned of, and the rest passes."""

import shlex

import numpy as np
import pandas as pd
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from experiments.files.false_alarms import ORDINARY, alarm
from rrisk import Aggregation, InputError, Sample, read_sample
from rrisk.cli.overrides import prepared
from rrisk.tables.keys import conditions, spelled

RNG = np.random.default_rng(0)
LOSSES = RNG.lognormal(3, 1, 60).round(2)
YEARS = np.sort(RNG.integers(1, 41, 60))
DAYS = pd.bdate_range("2024-01-01", periods=60)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("long_format", "data.scenario=scenario data.risk=line"),
        ("year_loss", "data.scenario=sim data.scenarios=40"),
        ("elt_rates", "data.rates=Rate"),
        ("ep_curve", "exceedance curve.*year-loss table"),
        ("two_roots", "problem=quotes"),
    ],
)
def test_cases_refused(cases, name, message):
    with pytest.raises(InputError, match=message):
        read_sample(cases / f"{name}.csv")
    with pytest.raises(InputError, match=message):
        Aggregation(pd.read_csv(cases / f"{name}.csv"))


@pytest.mark.parametrize(
    ("name", "message"),
    [("pnl_sign", "data.values=gains"), ("price_levels", "data.values=prices"), ("limit_and_flag", "[loss,expense]")],
)
def test_cases_warned_of(cases, name, message):
    assert message in read_sample(cases / f"{name}.csv").warnings[0]
    assert message in Aggregation(pd.read_csv(cases / f"{name}.csv")).reference.warnings[0]


@pytest.mark.parametrize(
    ("columns", "message", "settled"),
    [
        ({"YearID": YEARS}, "data.scenario=YearID", {"scenario": False}),
        ({"TRIAL": YEARS[::-1]}, "data.scenario=TRIAL", {"scenario": False}),
        ({"Year": 1980 + YEARS, "EventId": range(60)}, "data.scenario=Year", {"scenario": False}),
        ({"COB": np.repeat(DAYS[:20], 3), "Desk": list("abc") * 20}, "=COB data.risk=Desk", {"scenario": False}),
        ({"Annual frequency": 1 / LOSSES}, "data.rates='Annual frequency'", {"rates": False}),
        ({"Exceedance probability": LOSSES**-0.7 / 9}, "exceedance curve", {"scenario": False}),
    ],
)
def test_naming_the_risks_does_not_end_a_refusal(columns, message, settled):
    frame = pd.DataFrame({**columns, "Loss": LOSSES})
    with pytest.raises(InputError, match=message):
        read_sample(frame, "Loss")
    assert len(read_sample(frame, "Loss", **settled)) == 60


@pytest.mark.parametrize(
    ("columns", "message", "settled"),
    [
        ({"PLAmount": LOSSES[::-1] - 20}, "values=gains", {"values": "losses"}),
        ({"P&L": LOSSES[::-1] - 20}, "values=gains", {"values": "gains"}),
        ({"Equity return": RNG.normal(size=60)}, "values=gains", {"values": "losses"}),
        ({"DAX": 100 * np.exp(RNG.normal(0, 0.01, 60).cumsum())}, "values=prices", {"values": "losses"}),
        ({"SumInsured": 1e6 + LOSSES[::-1]}, "SumInsured", {"columns": "Loss"}),
        ({"Open": LOSSES > 20, "Litigated": 1 * (LOSSES > 30)}, "Litigated", {"columns": ["Loss", "Litigated"]}),
        ({"GrossLoss": LOSSES[::-1], "NetLoss": LOSSES[::-1] ** 0.9}, "views", {"columns": "NetLoss"}),
        ({"Return period": 60 / pd.Series(-LOSSES).rank()}, "return period", {"columns": "Loss"}),
        ({"Desk": ["All", *"abcde"] * 10}, "subtotals", {"where": {"Desk": "All"}}),
        ({"Cumulative loss": LOSSES.cumsum()}, "running total", {"columns": "Loss"}),
        ({"VaR 99%": 90 + LOSSES[::-1]}, "risk figure", {"columns": "Loss"}),
        ({"Basis": ["Gross", "Net"] * 30}, "{Basis: Gross}", {"where": {"Basis": "Net"}}),
        ({"k": YEARS}, "data.scenario=k", {"scenario": "k", "scenarios": 40}),
        ({"Year": 1980 + YEARS}, "data.scenario=Year", {"scenario": False}),
    ],
)
def test_a_key_ends_the_warning(columns, message, settled):
    frame = pd.DataFrame({**columns, "Loss": LOSSES})
    (warning,) = Sample(frame).warnings
    assert message in warning
    assert not read_sample(frame, **settled).warnings


def test_columns_beside_the_loss_of_an_event():
    coded = pd.DataFrame({"sim": np.repeat(range(20), 3), "lob": [1, 2, 3] * 20, "amount": LOSSES})
    assert "data.risk=lob" in read_sample(coded, scenario="sim").warnings[0]
    events = pd.DataFrame({"Rate": 0.01, "Loss": LOSSES, "Pressure": 900 + LOSSES[::-1]})
    assert "Pressure" in read_sample(events, rates="Rate", scenarios=20_000).warnings[0]


def test_a_year_loss_table_with_the_events_own_data():
    events = pd.DataFrame({"Trial": YEARS, "Sequence": RNG.random(60), "Loss": LOSSES, "ALAE": LOSSES[::-1]})
    sample = read_sample(events, scenario="Trial", scenarios=40)
    assert sample.names == ("Loss", "ALAE") and not sample.warnings
    (warning,) = read_sample(events.assign(Pressure=900.5), scenario="Trial", scenarios=40).warnings
    assert "Pressure" in warning and "[Loss,ALAE]" in warning


def test_an_event_loss_table_with_several_perspectives():
    gross = pd.DataFrame({"ANLSID": 7, "EVENTID": range(60), "PERSPCODE": "GR", "PERSPVALUE": LOSSES, "RATE": 0.05})
    both = pd.concat([gross, gross.assign(PERSPCODE="RL", PERSPVALUE=LOSSES / 2)])
    (warning,) = read_sample(both, rates="RATE", scenarios=2000).warnings
    assert "{PERSPCODE: GR}" in warning
    chosen = read_sample(both, rates="RATE", scenarios=2000, where={"PERSPCODE": "GR"})
    assert chosen.values.mean() == pytest.approx(0.05 * LOSSES.sum(), rel=0.08) and not chosen.warnings


def test_returns_under_tickers_and_scenarios_in_columns():
    returns = pd.DataFrame(RNG.normal(0, 0.01, (60, 2)), DAYS, ["AAA", "BBB"])
    assert "data.values=gains" in Sample(returns).warnings[0]
    assert not read_sample(returns, values="losses").warnings
    for headings in (DAYS.astype(str), [f"Scenario_{number}" for number in range(60)]):
        trades = pd.DataFrame(RNG.normal(0, 1e3, (5, 60)), columns=headings)
        assert "transpose" in read_sample(trades, values="gains").warnings[0]
        assert not read_sample(trades, values="gains", scenario=False).warnings


@pytest.mark.parametrize(
    ("header", "kept"),
    [
        ("Date,Close,Volume", "[Close]"),
        ("Date,AAA,Trades", "[AAA]"),
        ("Price,Close,Volume|Ticker,AAA,AAA|Date,,", "[AAA]"),
    ],
)
def test_a_download_of_prices_with_its_other_columns(save, header, kept):
    rows = [f"{day:%F},{100 + loss / 100:.2f},{1e4 * loss:.0f}" for day, loss in zip(DAYS, LOSSES, strict=True)]
    file = save("|".join([header, *rows]))
    (warning,) = read_sample(file, values="prices").warnings
    assert f"data.columns={kept}" in warning
    assert not read_sample(file, kept.strip("[]"), values="prices").warnings


def test_vectors_of_scenarios_in_single_cells_are_refused(save):
    with pytest.raises(InputError, match=r"no column of losses.*Vector \(text\)"):
        read_sample(save("Trade,Vector|a,1.5;-2.25;3.5;7.5|b,4.5;5.25;-6.5;1.5|c,0.5;1.25;2.5;-9.5"))
    assert read_sample(save("Claims, 2024|1,5;7|2,5;3|4,5;8")).values.tolist() == [[1.5, 7], [2.5, 3], [4.5, 8]]


def test_a_series_is_checked_like_a_column():
    assert "data.values=gains" in Sample(pd.Series(LOSSES - 20, name="pnl")).warnings[0]
    assert "data.scenarios" in Sample(pd.Series(LOSSES).groupby(pd.Index(YEARS, name="Year")).sum()).warnings[0]
    assert not Sample(pd.DataFrame(LOSSES.reshape(20, 3), DAYS[:20], list("abc")).stack()).warnings


def test_a_risk_engines_report_by_portfolio_and_class():
    rows = pd.MultiIndex.from_product([["All", "Book"], ["All", "FX", "Rates"], DAYS[:10].astype(str)])
    frame = rows.to_frame(name=["#Portfolio", "RiskClass", "PLDate1"], index=False).assign(PLAmount=20 - LOSSES)
    with pytest.raises(InputError, match=r"data\.scenario=PLDate1.* data\.values=gains"):
        Sample(frame)
    sample = read_sample(frame, where={"Portfolio": "All", "RiskClass": "All"}, values="gains")
    assert sample.values.ravel() == pytest.approx(LOSSES[:10] - 20) and not sample.warnings


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_tables_pass(kind):
    for size in (30, 400):
        assert alarm(ORDINARY[kind](np.random.default_rng(size), size)) is None


@pytest.mark.parametrize(
    "value",
    [
        "P&L $ 'x'",
        "2024",
        "true",
        "a,b",
        "C:\\x\\",
        ["Fire, UK", "é"],
        {"Line of business": ["A B", "C"]},
        {"P&L": "it's"},
    ],
)
def test_printed_keys_survive_the_shell_and_hydra(value):
    (word,) = shlex.split(spelled("data.where", value))
    found = OverridesParser.create().parse_overrides(prepared(["data.file=x", word]))[1].value()
    assert (conditions(found) if isinstance(value, dict) else found) == value
