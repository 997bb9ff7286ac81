import pandas as pd
import pytest

from rrisk.verify import verify
from tests.verify import changes


def chain(tmp_path, unit):
    quotes = {"strike": [90, 100, 110, 120], "call_bid": [13.4, 7.8, 4.15, 2.05], "call_ask": [13.55, 7.95, 4.3, 2.2]}
    (unit * pd.DataFrame(quotes)).to_csv(tmp_path / "chain.csv", index=False)
    return f"problem=quotes data.file=chain.csv problem.forward={100 * unit} problem.discount=0.99"


def test_every_change_is_caught(run, tmp_path):
    unit = 1e-6
    folder = run(f"{chain(tmp_path, unit)} payoff=bull_spread payoff.low={95 * unit} payoff.high={115 * unit}")
    changes.assert_verified(folder)
    changes.assert_figures_are_checked(folder)
    changes.assert_cells_are_checked(folder, "scenarios", ["weight", "underlying"], point=1)
    changes.assert_cells_are_checked(folder, "hedge", ["quantity", "price"])
    changes.assert_input_is_checked(folder, tmp_path / "chain.csv", "call_ask", 0.999)


@pytest.mark.parametrize("payoff", ["digital", "basket_call", "max_call", "geometric_put"])
def test_a_hedge_must_cover_the_payoff(run, tmp_path, payoff):
    """Cash and both bounds are changed alike, so that only the portfolio's payoff shows it."""
    market = chain(tmp_path, 1) if payoff == "digital" else "experiment=quotes/basket_call"
    side = "worst" if payoff == "geometric_put" else "both"
    folder = run(f"{market} payoff={payoff} payoff.strike=100 problem.side={side}")
    changes.assert_verified(folder)
    hedge = pd.read_csv(folder / "hedge.csv")
    hedge["quantity"] += (hedge["instrument"] == "cash") * (2 * hedge["point"] - 1) * 1e-4
    hedge.to_csv(folder / "hedge.csv", index=False)
    failures = [text for text in changes.outcomes(verify(folder), "FAILED") if "at every price" in text]
    assert len(failures) == hedge["point"].nunique()
