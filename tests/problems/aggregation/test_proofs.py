"""A proof must hold for any potentials, however bad."""

import numpy as np
import pytest
from scipy import optimize

import rrisk
from rrisk.functions.budgets import Ball
from rrisk.functions.costs import L1, Euclidean, Lp, Rank
from rrisk.functions.losses import Layer, Loss, MaxAffine, Maximum, Sum, Variance
from rrisk.problems.aggregation import certificate
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.exact.closed_form import best_es_lines
from rrisk.problems.aggregation.polish import SwapSearch
from rrisk.problems.aggregation.repair import Arrangement
from tests.problems.aggregation.checks import l1, primal_lp, small_case


def costs(x, weights):
    def ranks(y):
        return np.einsum("n,mni->mi", weights, x[None] <= y[:, None])

    return {
        "l1": (L1(weights=0.7), l1(0.7)),
        "cubic": (Lp(power=3, weights=0.7), lambda a, b: (np.abs(0.7 * (a - b)) ** 3).sum(1)),
        "rank": (Rank(), lambda a, b: np.abs(ranks(a) - ranks(b)).sum(1)),
        "euclidean": (Euclidean(weights=1), lambda a, b: np.linalg.norm(a - b, axis=1)),
    }


@pytest.mark.parametrize("cost", ["l1", "cubic", "rank", "euclidean"])
@pytest.mark.parametrize("loss", [Maximum(), MaxAffine([[1, -2], [-1, 0.5]], [0, 1]), Layer(1, 2), Variance()])
@pytest.mark.parametrize(("side", "level"), [("worst", None), ("worst", 0.6), ("best", None)])
def test_any_potentials_give_a_bound(cost, loss, side, level, monkeypatch):
    sign = 1 if side == "worst" else -1
    for seed, cells in ((1, 1024), (2, 4)):
        monkeypatch.setattr(certificate, "RESOLUTION", certificate.Resolution(cells=cells))
        x, weights, rng = small_case(seed, size=7, risks=2)
        ours, plain = costs(x, weights)[cost]
        measure = {"measure": "mean"} if level is None else {"level": level}
        case = DiscreteProblem.of(rrisk.Aggregation(rrisk.Sample(x, weights), loss=loss, cost=ours, **measure), 0)
        truth = sign * primal_lp(x, weights, case.loss.values, plain, radius=0.2, level=level, sign=sign)
        for _ in range(4):
            potentials = x * rng.normal(size=2) + np.abs(x - 1) * rng.normal(size=2)
            lines = certificate.proven_lines(case, side, potentials, rng.exponential(), Ball(1.0, 0.2))
            assert min(line.bound(Ball(1.0, 0.2)) for line in lines) >= truth - 1e-9


@pytest.mark.parametrize("cost", ["l1", "cubic", "euclidean"])
def test_grid_supremum_equals_plain_enumeration(cost):
    x, weights, rng = small_case(4, size=37, risks=2)
    ours, plain = costs(x, weights)[cost]
    case = DiscreteProblem.of(
        rrisk.Aggregation(rrisk.Sample(x, weights), loss=Layer(1, 3), cost=ours, measure="mean"), 0
    )
    h = rng.normal(size=x.shape)
    y = np.stack(np.meshgrid(*x.T, indexing="ij"), -1).reshape(-1, 2)
    gains = (y.sum(1) - 1).clip(0, 3) - np.add.outer(*h.T).ravel()
    suprema = [(gains - 0.8 * plain(np.tile(row, (len(y), 1)), y)).max() for row in x]
    assert certificate.grid_line(case, "worst", h, 0.8).intercept == pytest.approx(weights @ (h.sum(1) + suprema))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("loss", [Sum(), MaxAffine([2, -1, 0], 3), Maximum()])
def test_best_es_lines_lie_below_the_truth(seed, loss):
    x, weights, _ = small_case(seed, size=4)
    case = DiscreteProblem.of(
        rrisk.Aggregation(rrisk.Sample(x, weights), level=0.7, loss=loss, cost=L1(weights=[1, 2, 0.5])), 0
    )
    attainable = np.unique(case.loss.values(np.stack(np.meshgrid(*x.T), -1).reshape(-1, 3)))
    for radius in (0.05, 0.5, 20):
        # Best ES is the smallest over τ of a best mean.
        truth = min(
            primal_lp(
                x,
                weights,
                lambda y, t=t: t + (case.loss.values(y) - t).clip(0) / 0.3,
                l1([1, 2, 0.5]),
                radius=radius,
                sign=-1,
            )
            for t in attainable[:: max(len(attainable) // 12, 1)]
        )
        assert max(-line.bound(Ball(1.0, radius)) for line in best_es_lines(case)) <= truth + 1e-9


@pytest.mark.parametrize("power", [1, 2])
def test_sorting_step_solves_its_assignment_problem(power):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(2048, 1))[:, [0, 0]]
    state = Arrangement(DiscreteProblem.of(rrisk.Aggregation(x, measure="mean", cost=Lp(power=power, weights=1)), 0))
    slopes = rng.normal(size=2048)
    state.line_up(0, SwapSearch(state, "worst", 0.6, rng)._best_queue(0, 0, slopes))
    worth = np.outer(slopes, x[:, 0]) - 0.6 * np.abs(x[:, :1] - x[:, 0]) ** power
    found = slopes @ state.risks[:, 0] - 0.6 * (np.abs(state.risks - x) ** power).sum()
    assert found == pytest.approx(worth[optimize.linear_sum_assignment(worth, maximize=True)].sum())


class Waves(Loss):
    def __call__(self, risks):
        return risks.sum(-1).sin()

    def curvature(self):
        return -3.0, 3.0


@pytest.mark.parametrize("loss", [Variance(), Waves()])
@pytest.mark.parametrize(("side", "level"), [("worst", None), ("worst", 0.6), ("best", None)])
def test_a_declared_curvature_bounds_three_risks(loss, side, level, monkeypatch):
    monkeypatch.setattr(certificate, "RESOLUTION", certificate.Resolution(nodes=4))
    sign = 1 if side == "worst" else -1
    x, weights, rng = small_case(2, size=6)
    measure = {"measure": "mean"} if level is None else {"level": level}
    case = DiscreteProblem.of(rrisk.Aggregation(rrisk.Sample(x, weights), loss=loss, cost=L1(weights=1), **measure), 0)
    # With no move allowed the bound is at its tightest, and rests on the allowance for curvature alone.
    for radius, multiplier in ((0.2, 1.0), (0.0, 1e3)):
        truth = sign * primal_lp(x, weights, case.loss.values, l1(1.0), radius=radius, level=level, sign=sign)
        line = certificate.lattice_line(case, side, x * rng.normal(size=3), multiplier)
        assert truth - 1e-9 <= line.intercept + multiplier * radius
