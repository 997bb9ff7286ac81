"""What is known of a function, and the checks on it at any scale."""

import re
from pathlib import Path

import numpy as np
import pytest

import rrisk
from rrisk.functions import losses, payoffs
from rrisk.functions.books import FactorSum
from rrisk.functions.checked import checked_loss
from rrisk.functions.structure import structure_of

X = np.random.default_rng(0).lognormal(sigma=0.4, size=(40, 2))
WITH_SENTINEL = np.vstack([X, [1e14, 1.0]])


def broken_line(outer, kinks):
    members = {"outer": lambda self, sums: outer(sums), "kinks": lambda self: kinks}
    return type("Own", (losses.FunctionOfSum,), members)()


def examined(loss, scenarios):
    return structure_of(loss, 2).sum_form.examined(scenarios)


def test_only_the_plain_sum_is_one():
    sums = [losses.Sum(), losses.Sum().fitted(X[0]), losses.MaxAffine([[1, 1]])]
    others = [losses.StopLoss(0), losses.MaxAffine([[1, 1]], 1), losses.Maximum(), losses.Custom(lambda x: x.sum(1))]
    assert [structure_of(loss, 2).is_sum for loss in sums + others] == [True] * 3 + [False] * 4


@pytest.mark.parametrize(
    "loss",
    [
        losses.StopLoss(2),
        losses.MaxAffine([[1, -2]], 3),
        losses.FunctionOfSum(np.negative, np.log),
        payoffs.BasketCall(0, [1, -1]),
        FactorSum([payoffs.Put(1), lambda x: x.sin()]),
    ],
    ids=repr,
)
def test_a_sum_form_is_the_function_and_rises(loss):
    form = examined(checked_loss(loss, X, region="marginals"), X)
    sums = form.terms(X).sum(1)
    np.testing.assert_allclose(form.outer(sums), loss.values(X), atol=1e-14)
    assert (np.diff(form.outer(np.sort(sums))) >= 0).all()


def test_what_a_user_declares_reaches_a_solver_only_once_it_is_checked():
    class Total(losses.Loss):
        def __call__(self, risks):
            return risks.sum(-1)

        def pieces(self, dimension):
            return [[1, 1]], [0]

    assert structure_of(Total(), 2).pieces is None
    assert structure_of(checked_loss(Total(), X), 2).is_sum


def test_a_replaced_outer_function_inherits_no_profile():
    class Doubled(losses.Layer):
        def outer(self, sums):
            return 2 * super().outer(sums)

    known = structure_of(checked_loss(Doubled(1e6, 1), X), 2)
    assert (known.profile, known.extremes, known.sum_form.kinks) == (None, None, None)


@pytest.mark.parametrize(("retention", "limit"), [(8e6, 0.1), (3e11, 0.7), (8e-6, 1e-13)])
def test_a_thin_layer_high_up_is_linear_between_its_kinks(retention, limit):
    # In step, the two risks pass the layer in one scenario of four. They can be made to do so in two.
    x = retention * np.array([[0.1, 0.1], [0.2, 0.2], [0.45, 0.45], [0.9, 0.9]])
    top = retention + limit
    own = broken_line(lambda sums: (sums - retention).clip(0) - (sums - top).clip(0), [retention, top])
    assert examined(own, x).kinks.tolist() == [retention, top]
    problem = rrisk.Aggregation(x, loss=losses.Layer(retention, limit), measure="mean", radius=10)
    assert rrisk.solve(problem).points[0].bounds == pytest.approx((limit / 2, limit / 2), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (broken_line(lambda sums: sums + np.tanh(sums - 2), []), "not linear"),
        (broken_line(lambda sums: np.abs(sums - 2), None), "rises and falls"),
        (losses.FunctionOfSum(terms=lambda x: x + np.random.rand(len(x))), "on chance"),
    ],
)
def test_a_huge_cell_hides_no_fault_of_a_sum_form(loss, message):
    with pytest.raises(rrisk.InputError, match=message):
        examined(loss, WITH_SENTINEL)


def test_a_huge_cell_hides_no_dependence_on_the_number_of_rows():
    with pytest.raises(rrisk.InputError, match="other rows"):
        checked_loss(lambda x: x.sum(-1) + 100 / len(x), WITH_SENTINEL, region="marginals")


def test_no_solver_reads_a_declaration_but_through_the_structure():
    members = "pieces|profile|factor_terms|extremes|curvature|lipschitz|steepness|growth|convex_in_prices"
    reads = re.compile(rf"(loss|payoff|term|factor)\.({members})\b|\.(pieces|profile|factor_terms|curvature)\(")
    package = Path(rrisk.__file__).parent
    files = [file for file in package.rglob("*.py") if not {"functions", "verify"} & {*file.relative_to(package).parts}]
    assert len(files) > 50
    assert [file.name for file in files if reads.search(file.read_text(encoding="utf-8"))] == []
