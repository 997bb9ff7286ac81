import numpy as np
import pytest

from rrisk.verify.ball import _transform
from rrisk.verify.knapsack import BestMoves, PricedAtoms, curve_at
from tests.verify import changes

TABLE = "problem=aggregation data.file=losses.csv data.weights=p problem.level=0.8"
NEURAL = "solver=neural solver.steps=2 solver.batch_size=16"


def test_every_change_is_caught(run, losses):
    unit = 1e12
    file = losses(unit)
    folder = run(f"{TABLE} problem.radius=0.05")
    changes.assert_verified(folder)
    changes.assert_figures_are_checked(folder, names=["lower", "upper", "value", "reference", "lambda"])
    changes.assert_cells_are_checked(folder, "scenarios", ["weight", "Flood"])
    changes.assert_dual_is_checked(folder, "multiplier")
    changes.assert_input_is_checked(folder, file, "Wind")


@pytest.mark.parametrize(
    ("unit", "question"),
    [
        (1e-6, "problem.measure=var"),
        (1e12, "problem.side=best"),
        (1, "problem.measure=mean loss=trigger loss.thresholds=0.5 loss.needed=2 problem.side=best"),
        (1, "loss=programme 'loss.covers=[{risk: Fire, retention: 1, share: 0.5}, {retention: 3, limit: 1}]'"),
    ],
)
def test_the_knapsack(run, losses, unit, question):
    losses(unit, rows=7)
    folder = run(f"{TABLE} problem.radius=0.05 {question}")
    changes.assert_verified(folder)
    changes.assert_figures_are_checked(folder, names=["lower" if "best" in question else "upper"])
    changes.assert_dual_is_checked(folder, "duals", 0, "curve_heights", change=lambda heights: heights - 0.01 * unit)
    if "best" not in question:
        changes.assert_dual_is_checked(folder, "duals", 0, "intercept", change=lambda intercept: intercept * 0.9)


def test_a_target(run, losses):
    losses(rows=16)
    folder = run(f"{TABLE} problem.measure=exceedance problem.threshold=3 problem.target=[0.4,1]")
    changes.assert_verified(folder)
    changes.assert_figures_are_checked(folder, names=["radius_lower"], share=1e-2)


@pytest.mark.parametrize(
    "question",
    [
        "loss=maximum cost=lp problem.penalty.power=2",
        "loss=variance",
        "data.columns=[Fire,Wind] loss=variance cost=euclidean",
    ],
)
def test_learned_potentials(run, losses, question):
    losses(rows=6)
    folder = run(f"{TABLE} {NEURAL} {question}")
    changes.assert_verified(folder)
    changes.assert_figures_are_checked(folder, point=-1, names=["upper"])
    changes.assert_dual_is_checked(folder, "potentials", point=-1)


def test_a_drawn_reference_is_stored(run):
    folder = run("experiment=aggregation/bank solver=exact problem.scenarios=256")
    changes.assert_verified(folder)
    changes.assert_cells_are_checked(folder, "reference", ["weight"])


@pytest.mark.parametrize("seed", range(6))
def test_the_searches_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    places = np.sort(rng.normal(size=(3, 7)))
    gains = rng.normal(size=7)
    distances = np.abs(places[:, :, None] - places[:, None])
    assert np.allclose(_transform(gains, places[0], 0.7, 1 + seed), (gains - 0.7 * distances[0] ** (1 + seed)).max(1))

    risks = [PricedAtoms(own, rng.normal(size=7), rng.random(7), np.arange(7)) for own in places]
    homes = rng.integers(7, size=(5, 3))
    curve = np.array([-20.0, 0, 1, 1, 2]), np.cumsum([0, 0, *rng.random(3) * 3])
    atoms = np.indices((7, 7, 7)).reshape(3, -1)
    paid = curve_at(*curve, sum(risk.terms[own] for risk, own in zip(risks, atoms, strict=True)))
    outlays = sum(risks[i].outlays[atoms[i]] + 0.7 * distances[i][homes[:, i]][:, atoms[i]] for i in range(3))
    truth = ((paid - outlays).max(1) + 1).clip(0).mean()
    sack = BestMoves(risks, homes, 0.7, *curve)
    verdicts = [sack.excess_is_at_most(-np.ones(5), np.full(5, 0.2), truth + more) for more in (1e-9, -1e-9)]
    assert verdicts == [True, False]
