import math

import pytest
from rrisk.io.quotes import read_chain

from rrisk import InputError, Quotes
from rrisk.functions.payoffs import Call, MaxCall

WIDE = "strike,call_bid,call_ask,put_bid,put_ask\n"
QUOTES = [("call", 90, 12.5, 13), ("call", 110, 2, 3), ("put", 90, 2.25, 3), ("put", 110, 12, 13.5)]


def read(tmp_path, text, columns=None):
    (tmp_path / "chain.csv").write_text(text, encoding="utf-8")
    return read_chain(tmp_path / "chain.csv", columns)


def listed(chain):
    return sorted(chain.quotes[["kind", "strike", "bid", "ask"]].itertuples(index=False, name=None))


@pytest.mark.parametrize(
    "text",
    [
        WIDE + "90,12.5,13,2.25,3\n110,2,3,12,13.5\n",
        "90\t12.5\t13\t2.25\t3\n110\t2\t3\t12\t13.5\n",
        "\ufeffCall Bid;CallAsk;Strike Price;Bid Put;P_OFFER\n2;3;110;12;13,5\n12,5;13;90;2,25;3\n",
        "Symbol,Type,Strike,Bid,Ask\nXC9,C,90,12.5,13\nXP9,P,90,2.25,3\nXC1,Call,110,2,3\nXP1,put,110,12,13.5\n",
        "Asset,Type,Strike,Bid,Ask\nSPX,C,90,12.5,13\nspx,P,90,2.25,3\nSpx,C,110,2,3\nSPX,P,110,12,13.5\n",
        "Calls,Bid,Ask,Strike,Puts,Bid,Ask\nXC9,12.5,13,90,XP9,2.25,3\nXC1,2,3,110,XP1,12,13.5\n",
    ],
)
def test_layouts_give_the_same_quotes(tmp_path, text):
    chain = read(tmp_path, text)
    assert listed(chain) == QUOTES and len(chain.assets) == 1


def test_columns_can_be_named(tmp_path):
    text = "Bid,Ask,K,Bid,Ask\n12.5,13,90,2.25,3\n2,3,110,12,13.5\n"
    assert listed(read(tmp_path, text, ["K", "Bid", "Ask", "Bid (2)", "Ask (2)"])) == QUOTES


def test_missing_sides_constrain_nothing(tmp_path):
    chain = read(tmp_path, WIDE + "90,12,,,3\n110,0,0,12,0\n")
    assert listed(chain) == [("call", 90, 12, math.inf), ("put", 90, 0, 3), ("put", 110, 12, math.inf)]
    assert any("2 asks of zero" in note for note in chain.notes)
    assert (
        sum(note.startswith(("call_ask is missing in row 2", "put_bid is missing in row 2")) for note in chain.notes)
        == 2
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Puts,Bid,Ask,Strike,Calls,Bid,Ask\nXP,2.25,3,90,XC,12.5,13\n", "data.columns"),
        ("Strike,Bid,Ask,Bid,Ask\n90,12.5,13,2.25,3\n", "data.columns"),
        ("90,12.5,13\n110,2,3\n", "no header and 3 columns"),
        ("strike,call_bid\n90,12\n", "other side"),
        (WIDE + "90,12,13,-2,3\n", "put_bid is -2 in row 2"),
        (WIDE + "90,12,13,2,3\n90,14,15,4,5\n", "second time in row 3"),
        ("expiry,strike,call\n2030-01-18,90,12\n2030-02-15,95,9\n", "several expiries"),
        ("type,strike,price\ncall,90,12\nfuture,95,9\n", "'future' in row 3"),
        (WIDE + "90,0,0,0,0\n", "no bid or ask"),
    ],
)
def test_a_bad_file_names_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("payoff", "options", "message"),
    [
        (MaxCall(), {"forward": None}, "problem.forward"),
        (MaxCall(), {"forward": 100}, "one for each asset: A, B"),
        (MaxCall(), {"forward": {"A": 100, "C": 100}}, "chain has A, B"),
        (MaxCall(), {"forward": [100, 100], "discount": 98}, "such as 0.98"),
        (Call(), {"forward": [100, 100]}, "takes 1 coordinate"),
    ],
)
def test_a_bad_problem_names_its_cause(payoff, options, message):
    with pytest.raises(InputError, match=message):
        Quotes(payoff, {"asset": ["A", "B"], "strike": [100, 100], "call": [5, 6]}, **options)
