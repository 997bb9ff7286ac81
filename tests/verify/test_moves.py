"""Shifts and martingales."""

import numpy as np
import pandas as pd
import pytest

from rrisk.verify import verify
from tests.verify import changes

BUMP = "payoff=one_city payoff.centres=[[1]] payoff.radii=[0.3]"
BOOK = (
    "payoff=factor_sum 'payoff.terms=[{_target_: rrisk.functions.payoffs.Call}, "
    "{_target_: rrisk.functions.payoffs.Digital}]'"
)


def prices(tmp_path, assets, unit=1.0):
    values = unit * np.random.default_rng(0).lognormal(0, 0.2, (12, assets))
    pd.DataFrame(values, columns=list("ABC")[:assets]).to_csv(tmp_path / "prices.csv", index=False)
    return "data.file=prices.csv data.values=losses"


@pytest.mark.parametrize(("family", "unit"), [("shift", 1e-6), ("martingale", 1e12)])
def test_every_change_is_caught(run, tmp_path, family, unit):
    table = prices(tmp_path, 2, unit)
    folder = run(f"problem={family} {table} payoff=basket_call payoff.strike={unit} problem.radius={0.3 * unit}")
    changes.assert_verified(folder)
    changes.assert_figures_are_checked(folder)
    changes.assert_cells_are_checked(folder, "scenarios", ["weight", "A"])
    changes.assert_cells_are_checked(folder, "reference", ["weight", "A"])
    changes.assert_dual_is_checked(folder, "multiplier")
    changes.assert_dual_is_checked(folder, "ceilings" if family == "shift" else "hedges")
    changes.assert_input_is_checked(folder, tmp_path / "prices.csv", "A")


@pytest.mark.parametrize(
    ("assets", "question"),
    [
        (1, "problem=shift payoff=digital problem.side=both problem.keep_mean=true problem.power=3"),
        (3, "problem=shift payoff=max_call problem.side=both problem.order=3 problem.norm=standardised"),
        (1, "problem=shift 'problem.moments=[{function: square, at_most: 0.01}, {function: move, at_most: 0}]'"),
        (1, "problem=shift problem.noise=[-1,1]"),
        (1, f"problem=shift {BUMP} problem.side=both"),
        (1, "problem=martingale payoff=bull_spread problem.side=both problem.kernel=coin_flip"),
        (3, "problem=martingale payoff=min_put problem.kernel=two_point"),
        (3, "problem=martingale payoff=max_call solver=neural solver.steps=2 solver.polish=false"),
        (1, f"problem=martingale {BUMP} problem.nonnegative=true"),
        (2, f"problem=shift {BOOK}"),
        (2, f"problem=martingale {BOOK} problem.order=2"),
        (3, "problem=shift loss=variance problem.weight=9 solver=neural solver.steps=1"),
    ],
)
def test_each_proof_refutes_a_ceiling_that_is_too_low(run, tmp_path, assets, question):
    folder = run(f"{question} {prices(tmp_path, assets)}")
    changes.assert_verified(folder)
    with np.load(folder / "evidence.npz") as stored:
        arrays = dict(stored)
    with changes.changed_json(folder / "result.json") as (result, _):
        names = [point["ceilings"]["array"] for point in result["evidence"]["points"]]
    share = 0.01 if "neural" in question else 0.95
    np.savez(folder / "evidence.npz", **arrays | {name: share * arrays[name] for name in names})
    assert changes.failures(folder).count("past its ceiling") == len(names)


def test_a_sampled_side_is_never_called_verified(run):
    audit = verify(run("problem=martingale problem.samples=256"))
    assert audit.exit_code == 3 and "VERIFIED" not in str(audit)
    assert all("Monte Carlo error" in text for text in changes.outcomes(audit, "NOT RECHECKED"))
