import numpy as np
import ot
import pytest

import rrisk
from rrisk.functions.payoffs import BasketCall


@pytest.mark.parametrize(("dimension", "order"), [(1, 1), (1, 3), (2, 2)])
def test_a_rival_is_at_its_wasserstein_distance_and_within_that_ball(dimension, order):
    rng = np.random.default_rng(dimension)
    reference = rng.normal(size=(40, dimension)) * [1, 9][:dimension]
    rival = rrisk.Sample(rng.normal(1, 2, size=(30, dimension)), rng.random(30))
    options = {"order": order, "norm": "standardised"}
    problem = rrisk.Shift(BasketCall(0), reference, radius=0, rivals={"other": rival}, **options)
    row = rrisk.solve(problem).tables["rivals"].iloc[0]
    costs = ot.dist(reference / reference.std(0), rival.values / reference.std(0), "euclidean") ** order
    assert (
        row["distance_lower"]
        == row["distance"]
        == pytest.approx(ot.emd2([], rival.weights.copy(), costs) ** (1 / order))
    )
    assert row["figure"] == pytest.approx(rival.weights @ rival.values.mean(1).clip(0))
    assert (
        rrisk.solve(rrisk.Shift(BasketCall(0), reference, radius=row["distance"], **options)).points[0].upper
        >= row["figure"]
    )


def test_constraints_and_rivals_do_not_go_together():
    with pytest.raises(rrisk.InputError, match="no radius could be said to cover it"):
        rrisk.Shift(BasketCall(0), [1.0, 2.0], keep_mean=True, rivals=[[1.0, 3.0]])


def test_one_radius_gets_a_curve_but_no_further_point():
    result = rrisk.solve(rrisk.Shift(BasketCall(100), [110.0], radius=2))
    curve = result.tables["curve"]
    assert len(result.points) == 1 and len(curve) > 3
    assert curve["value"].tolist() == pytest.approx((10 + curve["radius"]).tolist())
