"""Whole downloads: the made-up files in cases/, and one market written as each vendor writes it."""

import datetime
import json
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rrisk.io.quotes import read_chain

from experiments.quotes.scaling import black_scholes_chain
from rrisk import InputError, Quotes, solve
from rrisk.functions.payoffs import Call, MaxCall
from rrisk.tables.chain_layouts import parsed
from tests.problems.quotes.test_bounds import brute_force

CASES = Path(__file__).parents[2] / "tables" / "cases"
MARCH = pd.read_csv(CASES / "two_expiries.csv").head(13).drop(columns="expiry")


def bounds(chain, strike=102, **arguments):
    result = solve(Quotes(Call(strike), chain, **arguments))
    assert result.converged and all(point.certified for point in result.points)
    return [point.value for point in result.points[::-1]], result


def saved_otherwise(file, folder):
    """The file itself, as a DataFrame, and as a German spreadsheet saves it, under a title."""
    text = file.read_text().upper().replace(",", ";").replace(".", ",")
    (folder / "other.csv").write_text(f"Optionen, Stand März\n\n{text}", encoding="utf-16", newline="\r\n")
    return file, pd.read_csv(file), folder / "other.csv"


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("two_expiries", {"forward": 100, "expiry": "2026-03-20"}, [2.65, 3.318]),
        ("two_expiries", {"forward": 100, "expiry": datetime.date(2026, 9, 18)}, [6.77, 7.246]),
        ("two_roots", {"forward": 100, "root": "IDX"}, [2.65, 3.318]),
        ("two_roots", {"forward": 100, "root": "idxw", "expiry": "20 Mar 2026"}, [2.734, 3.398]),
        ("yahoo_puts", {"forward": 100}, [2.65, 3.318]),
        ("one_stale_tick", {"forward": 100, "repair": True}, [2.65, 3.318]),
        ("one_stale_tick", {"repair": True}, [2.65, 3.318]),
        ("needs_discount", {}, [8.018, 8.486]),
        ("coin_premiums", {"forward": 50_000, "strike": 47_000, "premiums": "underlying"}, [5435, 5592.5]),
        ("coin_premiums", {"strike": 47_000, "premiums": "underlying"}, [5435, 5592.5]),
    ],
)
def test_each_case_gives_its_bounds_however_it_was_saved(tmp_path, name, arguments, expected):
    file, *others = saved_otherwise(CASES / f"{name}.csv", tmp_path)
    found, result = bounds(file, **arguments)
    assert found == pytest.approx(expected, abs=5e-4)
    assert len(result.warnings) == ("repair" in arguments)
    problem = Quotes(Call(), file, **(keys := {key: value for key, value in arguments.items() if key != "strike"}))
    for other in others:
        same = Quotes(Call(), other, **keys)
        assert same.cash_quotes.equals(problem.cash_quotes) and same.forward == problem.forward


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("two_expiries", {}, "expiries: 2026-03-20, 2026-09-18. .* problem.expiry=2026-03-20"),
        ("two_expiries", {"expiry": "2026-04"}, "Choose from: 2026-03-20, 2026-09-18"),
        ("two_roots", {}, "roots: IDX, IDXW. .* problem.root=IDX"),
        ("two_roots", {"root": "SPX"}, "Choose from: IDX, IDXW"),
        ("yahoo_puts", {}, "no strike has both a call and a put"),
        ("one_stale_tick", {"forward": 100}, "(?s)sell 1 call 125 .* problem.repair=true"),
        ("needs_discount", {"forward": 103}, "(?s)discount factor from 0.95"),
        ("needs_discount", {"forward": 90, "repair": True}, "more than a third"),
        ("needs_discount", {"expiry": "2026-03"}, "does not say when"),
        ("coin_premiums", {"forward": 50_000}, "problem.premiums=underlying"),
        ("coin_premiums", {}, "problem.premiums=underlying"),
    ],
)
def test_what_is_left_open_is_refused_with_the_key(name, arguments, message):
    with pytest.raises(InputError, match=message):
        bounds(CASES / f"{name}.csv", **arguments)


def market(expiries=("2026-03-20", "2026-09-18")):
    """Each option of a market in which only the first expiry has MARCH's quotes."""
    for position, expiry in enumerate(map(pd.Timestamp, expiries)):
        for row in MARCH.itertuples():
            call = (f"{row.call_bid + position:g}", f"{row.call_ask + position:g}")
            put = (f"{row.put_bid + position:g}", f"{row.put_ask + position:g}")
            yield expiry, row.strike, call, put


def by_strike(header, line):
    return header + "".join(line(day, strike, ",".join(c), ",".join(p)) + "\n" for day, strike, c, p in market())


def by_option(header, line):
    sides = ((day, k, kind, ",".join(x)) for day, k, c, p in market() for kind, x in (("C", c), ("P", p)))
    return header + "".join(line(*side) + "\n" for side in sides)


VENDORS = {
    "Cboe": by_strike(
        '\nSOME INDEX,Last: 100.2,Change:  -0.4\n"Date: January 5, 2026 at 4:15 PM EST",Bid: 100,Ask: 101,Size: 1*1\n'
        "Expiration Date,Calls,Last Sale,Bid,Ask,Open Interest,Strike,Puts,Last Sale,Bid,Ask,Open Interest\n",
        lambda d, k, c, p: f"{d:%a %b %d %Y},X{d:%y%m%d}C{k:05}000,0,{c},7,{k}.00,X{d:%y%m%d}P{k:05}000,0,{p},9",
    ),
    "older Cboe": by_strike(
        "X (SOME INDEX),100.20,-0.40,\nJan 05 2026 @ 16:15 ET,Bid,100,Ask,101,Size,1x2,Vol,33,\n"
        "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,\n",
        lambda d, k, c, p: "".join(
            f"{d:%y %b} {k}.00 (X{d:%y%d}{chr(start + d.month)}{k}),0.0,0.0,{x},0,5," for start, x in ((64, c), (76, p))
        ),
    ),
    "NSE": by_strike(
        "CALLS,,PUTS\n,OI,LTP,BID QTY,BID,ASK,ASK QTY,STRIKE,BID QTY,BID,ASK,ASK QTY,LTP,OI,Expiry Date,\n",
        lambda d, k, c, p: f',"2,54,729",-,65,{c},"1,950",{k}.00,-,{p},65,-,"17,189",{d:%d-%b-%Y},',
    ),
    "optionsDX": by_strike(
        "[QUOTE_DATE], [EXPIRE_DATE], [DTE], [C_SIZE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]\n",
        lambda d, k, c, p: f"2026-01-05, {d:%Y-%m-%d}, {d.day_of_year}, 7 x 7, {c}, {k}, {p}",
    ),
    "OptionMetrics": by_option(
        "secid,date,exdate,cp_flag,strike_price,best_bid,best_offer,ticker,exercise_style\n",
        lambda d, k, kind, x: f"108105,20260105,{d:%Y%m%d},{kind},{k}000,{x},X,E",
    ),
    "OptionMetrics, divided": by_option(
        "date,exdate,cp_flag,strike_price,best_bid,best_offer\n",
        lambda d, k, kind, x: f"05JAN2026,{d:%d%b%Y},{kind},{k},{x}",
    ),
    "Yahoo": by_option(
        ",contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,inTheMoney,currency\n",
        lambda d, k, kind, x: f"{k},X{d:%y%m%d}{kind}{k:05}000,2026-01-05 15:59:00+00:00,{k}.0,1.5,{x},False,USD",
    ),
    "Deribit": by_option(
        "instrument_name,mark_price,best_bid_price,best_ask_price\nX_USDC-PERPETUAL,100,99,101\n",
        lambda d, k, kind, x: f"X_USDC-{d.day}{d:%b%y}-{k}-{kind},1.5,{x}".upper(),
    ),
    "Unix times": by_option(
        "type,strike_price,expiration,bid_price,ask_price\n",
        lambda d, k, kind, x: f"{kind}E,{k},{d.timestamp() + 8 * 3600:.0f}000000,{x}",
    ),
}


def listed(chain):
    return sorted(chain.quotes[["kind", "strike", "bid", "ask"]].itertuples(index=False, name=None))


@pytest.mark.parametrize("vendor", VENDORS)
def test_vendors_layouts_give_the_same_quotes(tmp_path, vendor):
    (file := tmp_path / "download.csv").write_text(VENDORS[vendor])
    with pytest.raises(InputError, match="expiries: 2026-03-20, 2026-09-18"):
        read_chain(file)
    chain = read_chain(file, expiry="2026-03")
    assert listed(chain) == listed(read_chain(MARCH)) and not chain.warnings


@pytest.mark.parametrize(
    ("symbol", "expected"),
    [
        ("SPXW  260320C05000500", ("SPXW", "2026-03-20", "call", 5000.5)),
        ("O:SOYB1261120P00005000", ("SOYB1", "2026-11-20", "put", 5)),
        (".SPY260320P587.5", ("SPY", "2026-03-20", "put", 587.5)),
        ("XRP_USDC-6MAR26-0d625-C", ("XRP_USDC", "2026-03-06", "call", 0.625)),
        ("BTC-USD-260327-52000-P", ("BTC-USD", "2026-03-27", "put", 52000)),
        ("13 Dec 125.00 (IBM1327X125-4)", ("IBM-4", "2013-12-27", "put", 125)),
        ("NIFTY26MAR24000CE", ("NIFTY", "2026-03", "call", 24000)),
    ],
)
def test_symbols(symbol, expected):
    assert parsed(symbol) == expected


def test_calls_and_puts_in_separate_files(tmp_path, cli, no_report):
    frames = {
        kind: MARCH.filter(regex=f"strike|{kind}").set_axis(["strike", "bid", "ask"], axis=1)
        for kind in ("call", "put")
    }
    for name, kind in (("x_calls", "call"), ("x_puts", "put"), ("a", "call"), ("b", "put")):
        frames[kind].to_csv(f"{name}.csv", index=False)
    assert listed(read_chain(frames)) == listed(read_chain(["x_calls.csv", "x_puts.csv"])) == listed(read_chain(MARCH))
    with pytest.raises(InputError, match=r"problem\.calls_file"):
        read_chain(["a.csv", "b.csv"])
    with pytest.raises(InputError, match="given as calls"):
        read_chain({"call": CASES / "yahoo_puts.csv"})
    for run, keys in enumerate(
        [["data.file=[x_calls.csv,x_puts.csv]"], ["problem.calls_file=a.csv", "problem.puts_file=b.csv"]]
    ):
        done = cli("problem=quotes", *keys, "payoff.strike=102", f"output=run{run}")
        assert "3.318" in done.stdout and "parity" in done.stdout


def test_the_keys_on_the_command_line_and_the_stored_mapping(tmp_path, cli, no_report):
    keys = ["problem.root=IDXW", "problem.expiry=2026-03-20", "problem.premiums=cash", "problem.repair=true"]
    keys += ["data.where={Strike: [95, 100, 105, 110]}", "problem.forward=100", "payoff.strike=102"]
    cli("problem=quotes", f"data.file={CASES / 'two_roots.csv'}", *keys, "output=run")
    stored = json.loads((tmp_path / "run/result.json").read_text())
    assert [point["value"] for point in stored["points"]] == pytest.approx([3.398, 2.734]) and not stored["warnings"]
    mapping = stored["details"]["data"]
    assert (mapping["root"], mapping["expiry"], mapping["columns"]["put_bid"]) == ("IDXW", "2026-03-20", "Bid (2)")
    assert mapping["where"] == {"Strike": [95, 100, 105, 110]}


def test_several_quote_dates_are_refused_with_the_filter():
    days = pd.concat([MARCH.assign(date="2026-01-05"), (MARCH + np.array([0, 1, 1, 1, 1])).assign(date="2026-01-06")])
    with pytest.raises(InputError, match=r"differ by date: 2026-01-05, 2026-01-06.*data\.where=\{date: 2026-01-06\}"):
        read_chain(days)
    assert listed(read_chain(days, where={"date": "2026-01-05"})) == listed(read_chain(MARCH))


def test_columns_by_role_and_several_roots_as_assets():
    table = {"K": [90, 110], "OPTION_TYP": ["PE", "CE"], "CLOSE": [1, 2], "exercise_style": ["A", "A"]}
    chain = read_chain(table, {"price": "close"})
    assert listed(chain) == [("call", 110, 2, 2), ("put", 90, 1, 1)] and "American" in chain.warnings[0]
    problem = Quotes(MaxCall(100), CASES / "two_roots.csv", root=["IDXW", "IDX"])
    assert problem.chain.assets == ("IDXW", "IDX") and problem.forward == pytest.approx([100, 100])
    assert replace(problem, side="worst").chain is problem.chain


def test_parity_gives_the_discount_only_when_neither_is_given():
    _, result = bounds(CASES / "needs_discount.csv")
    assert (result.details["forward"], result.details["discount"]) == ({"underlying": 103}, 0.96)
    assert any("implies a forward of 103" in note and "0.96" in note for note in result.notes)
    assert Quotes(Call(), CASES / "needs_discount.csv", discount=0.959).discount == 0.959
    assert Quotes(Call(), CASES / "needs_discount.csv", forward=103).discount == 1
    assert "left at 1" in Quotes(Call(), MARCH[6:7]).warnings[0]


@pytest.mark.parametrize("seed", range(6))
def test_parity_finds_terms_that_fit_lopsided_spreads_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    forward, discount = 10.0 ** rng.uniform(-6, 12), rng.uniform(0.8, 1)
    chain = black_scholes_chain(np.linspace(0.7, 1.4, 15), 0.3, 0) * [1, *[discount] * 4]
    chain = forward * (chain + np.array([0, -1, 1, -1, 1]) * 0.002 * rng.random(chain.shape) ** 4).clip(0)
    _, result = bounds(chain, forward)
    assert result.details["forward"]["underlying"] == pytest.approx(forward, rel=1e-3)
    assert result.details["discount"] == pytest.approx(discount, abs=3e-3) and not result.warnings


def test_parity_on_the_spx_chain(shared_data):
    _, result = bounds(shared_data / "spx_near_term.dat", 1952)
    assert result.details["forward"]["underlying"] == pytest.approx(1962.9, abs=0.3)
    assert result.details["discount"] == pytest.approx(1, abs=2e-3) and not result.warnings


def test_premiums_in_the_underlying_are_converted_and_never_pass_for_cash():
    cash = pd.read_csv(CASES / "needs_discount.csv")
    units = cash / [1, *[0.96 * 103] * 4]
    expected, _ = bounds(cash)
    assert bounds(units, premiums="underlying", discount=0.96)[0] == pytest.approx(expected)
    far_calls = units.query("strike > 105").filter(regex="strike|call")
    assert "problem.premiums=underlying" in bounds(far_calls, forward=103)[1].warnings[0]
    assert not bounds(far_calls, forward=103, premiums="cash")[1].warnings


@pytest.mark.parametrize("forward", [0.5, 12, 100, 6000])
@pytest.mark.parametrize("volatility", [0.004, 0.05, 0.8])
def test_cash_premiums_raise_no_alarm(forward, volatility):
    chain = forward * black_scholes_chain(np.exp(volatility * np.linspace(-2, 2, 9)), volatility, volatility / 100)
    out_of_the_money = chain[chain["strike"] >= forward].filter(regex="strike|call")
    assert (
        not Quotes(Call(), chain, forward=forward).warnings + Quotes(Call(), out_of_the_money, forward=forward).warnings
    )


def test_the_repair_names_the_stale_quote():
    _, result = bounds(CASES / "one_stale_tick.csv", forward=100, repair=True)
    assert result.warnings == ("To end an arbitrage, the repair left out 1 quote: call 125 (bid 0.19, ask 0.25).",)
    assert result.tables["left_out"][["kind", "strike"]].to_numpy().tolist() == [["call", 125]]


@pytest.mark.parametrize("seed", range(4))
def test_the_repair_is_as_small_as_a_search_of_all_subsets_finds(seed):
    rng = np.random.default_rng(seed)
    quotes = read_chain(black_scholes_chain([0.8, 0.9, 1.0, 1.1, 1.2], 0.3, 0.002)).quotes
    quotes.loc[rng.choice(10, 2, replace=False), ["bid", "ask"]] += rng.choice([-0.02, 0.01, 0.3], (2, 1))
    problem = Quotes(Call(1.05), quotes, forward=1, repair=True)
    result = solve(problem)

    def fitted(dropped):
        try:
            return brute_force(
                Quotes(Call(1.05), quotes.drop(list(dropped)), forward=1), np.r_[np.arange(40) / 20, 1e6]
            )
        except TypeError:  # An infeasible program has no value.
            return None

    left_out = result.tables["left_out"].merge(quotes.reset_index(), on=["kind", "strike"])["index"]
    assert [point.value for point in result.points] == pytest.approx(fitted(left_out), abs=1e-6)
    assert not any(map(fitted, combinations(range(10), len(left_out) - 1)))
