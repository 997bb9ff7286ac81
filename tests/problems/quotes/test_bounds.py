import math

import numpy as np
import pandas as pd
import pytest
from rrisk.io.quotes import read_chain
from scipy.optimize import linprog

import rrisk
from experiments.quotes.scaling import black_scholes_chain
from rrisk import InputError, Quotes, solve
from rrisk.functions.payoffs import BasketCall, BullSpread, Call, Digital, GeometricPut, MaxCall, MinPut, Put

STRIKES = [0.8, 0.9, 1.0, 1.1, 1.3]
CHAIN = black_scholes_chain(STRIKES, 0.2, 0.002)


def chains(assets):
    volatilities = [0.2, 0.3, 0.25][:assets]
    return pd.concat(black_scholes_chain(STRIKES, v, 0.002).assign(asset=f"A{i}") for i, v in enumerate(volatilities))


def option(kind, strike, prices):
    return np.maximum((prices - strike) * (1 if kind == "call" else -1), 0)


def brute_force(problem, axis):
    """Both bounds over all laws on a grid."""
    names = problem.chain.assets
    x = np.stack(np.meshgrid(*[axis] * len(names)), -1).reshape(-1, len(names))
    quotes = problem.chain.quotes
    rows = np.array([option(q.kind, q.strike, x[:, names.index(q.asset)]) for q in quotes.itertuples()])
    limits = {"A_ub": np.r_[rows, -rows], "b_ub": np.r_[quotes["ask"], -quotes["bid"]]}
    limits |= {"A_eq": np.c_[x, np.ones(len(x))].T, "b_eq": [*problem.forward, 1]}
    return [-sign * linprog(-sign * problem.payoff.values(x), **limits).fun for sign in (1, -1)]


def check_certificates(problem, result):
    """From the exported tables alone: each law fits and attains, and each hedge dominates and costs the bound."""
    names, size, quotes = list(problem.chain.assets), max(problem.forward), problem.chain.quotes
    rng = np.random.default_rng(0)
    for index, point in enumerate(result.points):
        sign = 1 if point.side == "worst" else -1
        law, hedge = (result.tables[name].query(f"point == {index}") for name in ("scenarios", "hedge"))
        weights = law["weight"].to_numpy()
        assert weights.min() > 0 and weights.sum() == pytest.approx(1, abs=1e-9) and law[names].min().min() >= 0
        assert weights @ law[names].to_numpy() == pytest.approx(problem.forward, rel=1e-9)
        for q in quotes.itertuples():
            price = problem.discount * weights @ option(q.kind, q.strike, law[q.asset].to_numpy())
            assert q.bid - 1e-9 * size <= price <= q.ask + 1e-9 * size
        assert problem.discount * weights @ problem.payoff.values(law[names]) == pytest.approx(
            point.value, abs=1e-9 * size
        )
        x = np.r_[
            size * rng.lognormal(0, rng.choice([0.02, 0.3, 3], (20000, 1)), (20000, len(names))),
            rng.choice([0, *quotes["strike"]], (2000, len(names))),
        ]
        pays, cost = np.zeros(len(x)), 0.0
        for leg in hedge.itertuples():
            if leg.instrument == "cash":
                pays, cost = pays + leg.quantity, cost + leg.quantity * problem.discount
            elif leg.instrument == "forward":
                pays += leg.quantity * (x[:, names.index(leg.asset)] - problem.forward[names.index(leg.asset)])
            else:
                pays += leg.quantity * option(leg.instrument, leg.strike, x[:, names.index(leg.asset)])
                quote = quotes.set_index(["asset", "kind", "strike"]).loc[leg.asset, leg.instrument, leg.strike]
                cost += leg.quantity * quote["ask" if sign * leg.quantity > 0 else "bid"]
        assert (sign * (pays - problem.payoff.values(x)) >= -1e-11 * (size + x.max(1))).all()
        assert cost == pytest.approx(point.value, abs=1e-10 * size)
        assert point.lower_basis == point.upper_basis == "proven"
    assert result.converged


@pytest.mark.parametrize("payoff", [BullSpread(0.95, 1.2), Digital(1.0), Digital(1.05), Call(1.5), Put(0.5)])
def test_one_asset_matches_a_dense_grid(payoff):
    problem = Quotes(payoff, CHAIN, forward=1)
    result, axis = solve(problem), np.r_[np.arange(200) / 100, 1 - 1e-9, 1.05 - 1e-9, 1e6]
    assert [point.value for point in result.points] == pytest.approx(brute_force(problem, axis), abs=1e-6)
    check_certificates(problem, result)


@pytest.mark.parametrize("payoff", [BasketCall(1.05), BasketCall(0.1, [1, -1]), MaxCall(1.05), MinPut(0.95)])
def test_two_assets_match_a_dense_grid(payoff):
    problem = Quotes(payoff, chains(2), forward=[1, 1])
    result, axis = solve(problem), np.r_[np.arange(46) / 20, 1e5]
    assert [point.value for point in result.points] == pytest.approx(brute_force(problem, axis), abs=1e-5)
    check_certificates(problem, result)


@pytest.mark.parametrize(("payoff", "side"), [(BasketCall(), "both"), (MaxCall(), "both"), (GeometricPut(), "worst")])
def test_three_assets_have_both_certificates(payoff, side):
    problem = Quotes(payoff, chains(3), forward={"A2": 1, "A0": 1, "A1": 1}, side=side)
    check_certificates(problem, solve(problem))


@pytest.mark.parametrize("seed", range(6))
def test_random_chains_hold_their_own_law_and_follow_a_change_of_units(seed):
    rng, assets = np.random.default_rng(seed), 1 + seed % 2
    x, discount = rng.lognormal(0, 0.3, (30, assets)), rng.uniform(0.8, 1.02)
    rows = [
        {"asset": f"A{i}", "type": kind, "strike": strike, "bid": price * rng.choice([0, 0.97, 1]), "ask": price * 1.02}
        for i in range(assets)
        for kind in ("call", "put")
        for strike in rng.uniform(0.4, 2, 6)
        for price in [discount * option(kind, strike, x[:, i]).mean()]
    ]
    values = []
    for unit in (1, 10.0 ** rng.integers(-4, 7)):
        chain, payoff = pd.DataFrame(rows), BasketCall(unit) if assets > 1 else BullSpread(0.9 * unit, 1.2 * unit)
        chain[["strike", "bid", "ask"]] *= unit
        problem = Quotes(payoff, chain, forward=unit * x.mean(0), discount=discount)
        check_certificates(problem, result := solve(problem))
        values.append([point.value / unit for point in result.points])
        assert values[-1][1] <= discount * payoff.values(unit * x).mean() / unit <= values[-1][0]
    assert values[1] == pytest.approx(values[0], abs=1e-9)


def test_the_spx_chain(shared_data):
    chain = read_chain(shared_data / "spx_near_term.dat")
    problem = Quotes(BullSpread(1952, 2003), chain, forward=1962.9, discount=0.99997915)
    result, axis = solve(problem), np.r_[0, chain.quotes["strike"].unique(), 1952, 2003, 1e11]
    values = [point.value for point in result.points]
    assert values == pytest.approx([26.7131, 24.4378], abs=5e-5)
    check_certificates(problem, result)
    assert result.tables["hedge"]["strike"].max() < 2175  # The free spread above it has no part in either hedge.
    undiscounted = chain.quotes.assign(bid=chain.quotes["bid"] / 0.99997915, ask=chain.quotes["ask"] / 0.99997915)
    plain = Quotes(problem.payoff, undiscounted, forward=1962.9)
    assert values == pytest.approx(0.99997915 * np.array(brute_force(plain, axis)), abs=1e-6)


def test_a_plain_function_gets_an_attained_side_and_an_estimate():
    exact = solve(Quotes(BullSpread(0.95, 1.2), CHAIN, forward=1)).points
    worst, best = solve(Quotes(lambda x: (x[:, 0] - 0.95).clamp(0, 0.25), CHAIN, forward=1)).points
    assert (worst.lower_basis, worst.upper_basis, best.lower_basis) == ("proven", "estimate", "estimate")
    assert [worst.value, best.value] == pytest.approx([point.value for point in exact], abs=1e-5)


@pytest.mark.parametrize("payoff", [lambda x: x[:, 0] ** 2, lambda x: -x[:, 0].log(), lambda x: x[:, 0] ** 1.1])
def test_an_unbounded_price_is_reported(payoff):
    result = solve(Quotes(payoff, CHAIN, forward=1))
    assert result.status == "unbounded" and result.points[0].value == math.inf
    assert math.isfinite(result.points[1].value) and result.plot() is not None


def test_a_free_call_spread_is_noted_and_leaves_no_finite_variance():
    chain = {"strike": [1.2, 1.3], "call_bid": [0, 0.01], "call_ask": [0.01, 0.02]}
    result = solve(Quotes(lambda x: x[:, 0] ** 2, chain, forward=1))
    assert [point.value for point in result.points] == [math.inf, math.inf]
    assert any("spread between them is free" in note for note in result.notes)


def test_arbitrage_names_the_offending_quotes():
    chain = {"strike": [80, 90, 100, 110, 120], "call": [21, 12, 8, 2, 1]}
    with pytest.raises(InputError, match="arbitrage") as error:
        solve(Quotes(Call(95), chain, forward=100))
    assert "buy 0.5 call 90 at 12, sell 1 call 100 at 8, buy 0.5 call 110 at 2: gains 1\n" in str(error.value)
    assert "call 80" not in str(error.value) and "No other forward" in str(error.value)
    with pytest.raises(InputError, match="sell 1 call 100 at 8"):
        solve(Quotes(Call(95), {"strike": [100], "call_bid": [8], "call_ask": [7]}, forward=100))
    with pytest.raises(InputError, match=r"(?s)on A1 .* fit a forward from 0\.996 to 1\.004"):
        solve(Quotes(MaxCall(), chains(2), forward=[1, 1.02]))


def test_too_many_joint_prices_are_refused():
    chain = pd.concat(CHAIN.assign(asset=f"A{i}") for i in range(12))
    with pytest.raises(InputError, match="side=worst"):
        solve(Quotes(BasketCall(), chain, forward=[1] * 12))
    comonotone = solve(Quotes(BasketCall(), chain, forward=[1] * 12, side="worst")).points[0].value
    assert comonotone == pytest.approx(CHAIN["call_ask"][2])


@pytest.mark.parametrize("experiment", ["bull_spread", "basket_call"])
def test_experiments_can_be_loaded_and_plotted(cli, tmp_path, experiment):
    done = cli(f"experiment=quotes/{experiment}", "output=run")
    result = rrisk.load(tmp_path / "run")
    assert result.points[1].value < result.points[0].value and "Hedge that pays at least" in done.stdout
    assert result.tables["hedge"].groupby("point")["cost"].sum().tolist() == pytest.approx(
        [p.value for p in result.points]
    )
    assert result.summary() in done.stdout and result.plot("laws").axes[0].has_data()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e12])
def test_outliers_in_any_unit_leave_exact_answers_certified(unit):
    placeholder = pd.DataFrame({"strike": [1.21], "call_bid": 0, "call_ask": 1e32, "put_bid": 0, "put_ask": 1e9})
    chain = unit * pd.concat([CHAIN, placeholder])
    axis = np.r_[np.arange(200) / 100, 1.05 - 1e-9, 3, 1e6]
    for payoff, plain, size in [
        (Digital(1.05 * unit), Digital(1.05), 1),
        (Call(3 * unit), Call(3), unit),
        (Call(1e20 * unit), Call(1.9e3), unit),
        (BullSpread(unit, 1e20 * unit), BullSpread(1, 1.9), unit),
    ]:
        result = solve(Quotes(payoff, chain, forward=unit))
        expected = brute_force(Quotes(plain, CHAIN, forward=1), axis)
        if isinstance(payoff, BullSpread):  # With so high a cap, the worst case is the call's.
            expected[0] = CHAIN["call_ask"][2]
        assert [point.value / size for point in result.points] == pytest.approx(expected, abs=3e-5)
        assert result.converged and not result.warnings and all(point.certified for point in result.points)
    with pytest.raises(InputError, match="Leave out a placeholder"):
        solve(Quotes(Call(unit), pd.concat([chain, unit * placeholder.assign(strike=1e15)]), forward=unit))


def test_a_huge_payoff_that_the_best_law_avoids_does_not_blur_it():
    def spiked(x):
        return (x[:, 0] - 0.95).clamp(0, 0.25) + 1e30 * ((x[:, 0] - 1.4).abs() < 0.01).double()

    best = solve(Quotes(spiked, CHAIN, forward=1, side="best")).points[0]
    expected = solve(Quotes(BullSpread(0.95, 1.2), CHAIN, forward=1, side="best")).points[0].value
    assert [best.lower, best.upper] == pytest.approx([expected] * 2, abs=1e-5)


@pytest.mark.parametrize("payoff", [BasketCall(100), MaxCall(105)])
def test_the_time_limit_leaves_a_valid_bracket(payoff):
    one = pd.DataFrame({"strike": [90, 100, 110], "call_bid": [13.4, 7.8, 4.1], "call_ask": [13.7, 8.1, 4.4]})
    problem = Quotes(payoff, pd.concat([one.assign(asset="A"), one.assign(asset="B")]), forward=[100, 100])
    stopped = solve(problem, max_seconds=1e-9)
    assert stopped.status == "time_limit" and not stopped.certified
    for early, final in zip(stopped.points, solve(problem).points, strict=True):
        assert early.bounds[0] - 1e-9 <= final.value <= early.bounds[1] + 1e-9


def test_a_placeholder_ask_does_not_move_the_implied_forward():
    calls = np.array([13.5, 8.0, 4.2])
    puts = calls - 100 + [90, 100, 110]
    chain = {"strike": [90, 100, 110], "call_bid": calls - 0.1, "put_bid": puts - 0.1, "put_ask": puts + 0.1}
    problem = Quotes(Call(105), {**chain, "call_ask": [13.6, 8.1, 1e30]})
    assert problem.forward[0] == pytest.approx(100) and problem.discount == pytest.approx(1)


def test_a_basket_s_weights_go_by_label():
    one = pd.DataFrame({"strike": [90, 110], "call_bid": [13.4, 4.1], "call_ask": [13.7, 4.4]})
    chain = pd.concat([one.assign(asset="A"), (2 * one).assign(asset="B")])
    values = [
        solve(Quotes(BasketCall(100, weights), chain, forward=[100, 200], side="worst")).points[0].value
        for weights in ([0.8, 0.1], pd.Series({"B": 0.1, "A": 0.8}))
    ]
    assert values[0] == pytest.approx(values[1])
