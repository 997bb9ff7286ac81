import numpy as np
import pandas as pd

from rrisk.verify import verify
from tests.verify import changes


def paths(tmp_path, unit=1.0):
    values = unit * np.random.default_rng(0).normal(size=(30, 3)).cumsum(1)
    pd.DataFrame(values, columns=["1Y", "2Y", "3Y"]).to_csv(tmp_path / "paths.csv", index=False)
    return "problem=cva data.file=paths.csv problem.stress_curve=false"


def test_every_change_is_caught(run, tmp_path):
    unit = 1e-6
    folder = run(f"{paths(tmp_path, unit)} problem.hazard=0.1 problem.stress=[1,-0.5] problem.eta=0.05")
    changes.assert_verified(folder)
    for point in range(3):
        changes.assert_figures_are_checked(folder, point, ["lower", "upper"])
        changes.assert_dual_is_checked(folder, "offsets" if point == 1 else "slopes", point=point)
    changes.assert_figures_are_checked(folder, names=["value"])
    changes.assert_cells_are_checked(folder, "joint_law", ["weight", "loss"])
    changes.assert_cells_are_checked(folder, "by_date", ["probability"])
    changes.assert_input_is_checked(folder, tmp_path / "paths.csv", "3Y")


def test_bilateral_with_a_copula_and_a_constraint(run, tmp_path):
    folder = run(
        f"{paths(tmp_path)} problem.spreads=[0.02,0.05] problem.tenors=[1Y,30M] problem.rate=0.02 "
        "problem.own.survival=[0.99,0.9,0.85] problem.reference=0.3 problem.theta=[-inf,0,2] problem.eta=[0,9] "
        "'problem.constraints=[{variable: exposure, tolerance: 0.01, stopped: true}]'"
    )
    changes.assert_verified(folder)
    with changes.changed_json(folder / "run.json") as (record, store):
        record["settings"]["problem.constraints"][0]["tolerance"] = 0.005
        store()
        assert "it meets the 1 constraint(s)" in changes.outcomes(verify(folder), "FAILED")


def test_an_unpolished_dual_on_simulated_paths(run, monkeypatch):
    """The joint laws are not exported, so they are rebuilt from the duals."""
    monkeypatch.setattr("rrisk.problems.cva.result.MOST_LAW_ROWS", 0)
    folder = run(
        "experiment=cva/fx_forward problem.paths=100 problem.simulator.steps=4 problem.stress_curve=false "
        "problem.theta=[1e-4,inf] problem.eta=0.1 solver=neural solver.steps=5 solver.batch_size=64 "
        "solver.polish_passes=0"
    )
    changes.assert_verified(folder)
    for point in range(3):
        changes.assert_figures_are_checked(folder, point, ["lower"], share=1e-3)
    changes.assert_dual_is_checked(folder, "paths", "exposure")
