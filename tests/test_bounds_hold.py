"""In every family, a side that is labelled a bound never excludes the brute-force answer.

Each case is drawn in units of one, where brute force is accurate, and given to rrisk in units from 1e-6 to 1e12. Its
table has ties, often an outlier, and often weights. Its functions take turns, and half of them are a user's own.
`RRISK_PROPERTY_CASES=200 pytest tests/test_bounds_hold.py` tries more.
"""

import os

import numpy as np
import pytest

import rrisk
from rrisk.functions import costs, losses, measures, payoffs
from rrisk.functions.reinsurance import Programme
from rrisk.problems.cva import DefaultCurve
from tests import brute_force
from tests.problems.sharing.conic import conic_capital

UNITS = (1e-6, 1.0, 1e12, 1e-3, 1e6)
BARELY_TRAINED = {"steps": 4, "batch_size": 64, "progress": False}  # Bounds must hold however training went.
SEEDS = range(int(os.environ.get("RRISK_PROPERTY_CASES", "8")))
every_case = pytest.mark.parametrize("seed", SEEDS)


class CappedStopLoss(losses.StopLoss):
    """It inherits affine pieces that no longer describe it."""

    def __call__(self, risks):
        return super().__call__(risks).clip(0, self.retention / 2)


class DescribedCap(CappedStopLoss):
    def profile(self, dimension):
        return losses.Layer(self.retention, self.retention / 2).profile(dimension)


class Doubled(losses.StopLoss):
    """It repeats its parent's declaration, which is now false."""

    def __call__(self, risks):
        return 2 * super().__call__(risks)

    def pieces(self, dimension):
        return super().pieces(dimension)


class CheapFall(costs.L1):
    def of(self, differences):
        return (abs(differences) / 2 + abs(differences.sum(-1))[..., None] / 8).sum(-1)


class Tolerant(measures.ExpectedShortfall):
    """It inherits a distortion, and is not one."""

    def __call__(self, values, weights=None):
        return (super().__call__(values, weights) + measures.Mean()(values, weights)) / 2


class Case:
    def __init__(self, seed, rows=4, risks=None):
        self.seed = seed
        self.rng = rng = np.random.default_rng(seed)
        self.unit = UNITS[seed % len(UNITS)]
        self.table = rng.integers(-1, 6, (rows, risks or rng.integers(1, 4))) / 2
        self.table[0] += 1 / 4  # No column is constant.
        self.table[rng.integers(rows), -1] += rng.choice([0, 1000])
        self.weights = rng.dirichlet(np.full(rows, 3)) if rng.random() < 0.5 else np.full(rows, 1 / rows)
        self.sample = rrisk.Sample(self.unit * self.table, self.weights)
        self.level = float(rng.choice([0.5, 0.6, 0.75, 0.9]))
        self.retention = float(rng.integers(1, 4))
        self.kinks = np.array([1, 1.5]) * self.retention

    def loss(self):
        """A loss in the case's unit, and the same as a plain function of the sum in units of one."""
        low = self.retention
        retention = self.unit * low

        def excess(total):
            return (total - low).clip(0)

        def layer(total):
            return excess(total).clip(0, low / 2)

        def tent(risks):
            return (retention / 2 - (risks.sum(-1) - retention).abs()).clamp(min=0)

        root = self.table.shape[1] ** 0.5
        options = [
            (losses.Sum(), lambda total: total),
            (CappedStopLoss(retention), layer),
            (losses.StopLoss(retention), excess),
            (DescribedCap(retention), layer),
            (losses.Layer(retention, retention / 2), layer),
            (Doubled(retention), lambda total: 2 * excess(total)),
            (payoffs.Custom(tent, lipschitz=root), lambda total: (low / 2 - abs(total - low)).clip(0)),
            (payoffs.Custom(tent, lipschitz=root / 10), lambda total: (low / 2 - abs(total - low)).clip(0)),
        ]
        self.kinks = np.append(self.kinks, low / 2)
        return options[self.seed % len(options)]

    def assert_held(self, point, truth, unit=None, slack=1e-7):
        unit = self.unit if unit is None else unit
        slack += 1e-8 * abs(truth)
        lower, upper = point.bounds
        assert lower is not None or upper is not None
        assert lower is None or lower / unit <= truth + slack
        assert upper is None or upper / unit >= truth - slack


@pytest.mark.parametrize("seed", SEEDS if len(SEEDS) > 8 else [0, 1, 2, 7])  # Most of these train.
def test_aggregation(seed):
    case = Case(seed, risks=2 + seed % 2)
    loss, of_total = case.loss()
    cost = [costs.L1, costs.L1, CheapFall, costs.Lp, costs.Euclidean][case.rng.integers(5) if seed else 0]
    measure = str(case.rng.choice(["es", "mean"])) if seed else "es"
    side = str(case.rng.choice(["worst", "best"])) if seed else "worst"
    radius = case.rng.uniform(0.05, 1)
    couplings = brute_force.Couplings(case.table, case.weights, cost().of, radius)
    values = of_total(couplings.points.sum(1))
    truth = couplings.es(values, case.level, side) if measure == "es" else couplings.mean(values, side)
    asked = {"level": case.level, "measure": measure, "side": side, "radius": radius}
    problem = rrisk.Aggregation(case.sample, loss=loss, cost=cost(weights=1 / case.unit), **asked)
    case.assert_held(rrisk.solve(problem, **BARELY_TRAINED).points[0], truth)


@every_case
def test_var_and_exceedance_in_a_ball(seed):
    case = Case(seed, risks=2 + seed // 4 % 2)
    low = case.retention
    radius = case.rng.uniform(0.02, 0.6)
    couplings = brute_force.Couplings(case.table, case.weights, costs.L1().of, radius)
    loss = losses.Sum()
    values = couplings.points.sum(1)
    if seed % 3 == 1:
        loss = Programme([{"risk": "X1", "retention": case.unit * low / 2, "limit": case.unit, "share": 0.5}])
        values = values - 0.5 * (couplings.points[:, 0] - low / 2).clip(0, 1)
    asked = (
        {"measure": "var", "level": case.level} if seed % 2 else {"measure": "exceedance", "threshold": case.unit * low}
    )
    cost = costs.L1(weights=1 / case.unit)
    for point in rrisk.solve(
        rrisk.Aggregation(case.sample, loss=loss, cost=cost, radius=radius, side="both", **asked)
    ).points:
        if seed % 2:
            case.assert_held(point, couplings.var(values, case.level, point.side))
        else:
            case.assert_held(point, couplings.mean(1.0 * (values > low), point.side), unit=1.0)


@every_case
def test_marginals_only(seed):
    case = Case(seed, risks=2 + seed % 2)
    couplings = brute_force.Couplings(case.table, case.weights)
    measure = ["var", "es"][seed // 2 % 2]
    cells = 64 if seed % 3 == 0 else None  # Fixed cells choose the rearrangement.
    problem = rrisk.MarginalsOnly(case.sample, level=case.level, measure=measure, side="both", points=cells)
    for point in rrisk.solve(problem).points:
        case.assert_held(point, getattr(couplings, measure)(couplings.points.sum(1), case.level, point.side))


@every_case
@pytest.mark.parametrize("family", [rrisk.Shift, rrisk.Martingale])
def test_shifts_and_martingales(family, seed):
    case = Case(seed, risks=None if seed >= 8 else 1 + seed % 2 * (family is rrisk.Shift))
    loss, of_total = case.loss()
    weight = case.rng.uniform(0.3, 2)
    side = str(case.rng.choice(["worst", "best"]))
    problem = family(loss, case.sample, h=1, order=2, weight=weight / case.unit, side=side)
    sign = brute_force.SIGNS[side]
    # The cheapest way to change the sum by s moves each of d coordinates by s / d.
    rate = weight / case.table.shape[1]
    line = (case.table.sum(1), case.weights, rate, case.kinks, family is rrisk.Martingale)
    found = brute_force.moved_on_a_line(lambda total: sign * of_total(total), *line)
    point = rrisk.solve(problem, **BARELY_TRAINED).points[0]
    case.assert_held(point, sign * found, slack=1e-3)  # The grid of moves falls short by less than this.
    assert point.bounds[side == "worst"] is None or sign * point.bounds[side == "worst"] / case.unit >= found - 1e-7


@every_case
def test_quotes(seed):
    case = Case(seed, rows=6, risks=1)
    loss, of_total = case.loss()
    prices = case.table[:, 0] + 1
    strikes = np.unique(case.rng.integers(1, 8, 3) / 2)
    calls = (prices - strikes[:, None]).clip(0) @ case.weights
    spreads = case.rng.choice([0, 0.05], len(strikes))
    bids = (calls - spreads).clip(0)
    asks = calls + spreads + 0.01
    forward = case.weights @ prices
    chain = {"strike": case.unit * strikes, "call_bid": case.unit * bids, "call_ask": case.unit * asks}
    for point in rrisk.solve(rrisk.Quotes(loss, chain, forward=case.unit * forward, premiums="cash")).points:
        truth = brute_force.price_within_quotes(of_total, strikes, bids, asks, forward, case.kinks, point.side)
        case.assert_held(point, truth, slack=1e-5 * forward)


@every_case
def test_sharing(seed):
    case = Case(seed, rows=7)
    tolerance = case.rng.uniform(0.5, 3)
    first = [measures.ExpectedShortfall(case.level)] * 2
    if seed % 4 == 1:
        first = [Tolerant(case.level), measures.ESMixture([0, case.level], [0.5, 0.5])]
    second = [measures.Entropic(tolerance * case.unit), measures.Entropic(tolerance)]
    if seed % 4 == 3:
        second = [measures.MeanVariance(1 / (tolerance * case.unit)), measures.MeanVariance(1 / tolerance)]
    truth = conic_capital(case.table.sum(1), case.weights, [first[1], second[1]])
    result = rrisk.solve(rrisk.Sharing(case.sample, [first[0], second[0]]), **BARELY_TRAINED, polish_steps=20)
    case.assert_held(result.points[0], truth, slack=1e-6 * (1 + abs(truth)))


@every_case
def test_cva(seed):
    case = Case(seed, rows=7, risks=3)
    chances = case.rng.dirichlet(np.ones(4))
    curve = DefaultCurve(default_probabilities=chances[:-1])
    problem = rrisk.CVA(case.sample.values, dates=[1, 2, 3], weights=case.weights, default=curve, recovery=0.4)
    solver = "neural" if seed % 8 == 2 else "exact"
    table = np.column_stack([0.6 * case.table.clip(0), np.zeros(7)])
    for point in rrisk.solve(problem, solver, **BARELY_TRAINED).points:
        extreme = brute_force.transport(table, case.weights, chances, point.side)
        case.assert_held(point, extreme if point.at["theta"] else case.weights @ table @ chances)
