import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from scipy import stats

import rrisk
from rrisk.functions import measures as m
from rrisk.problems.sharing.certificate import bound_from
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.module import RiskAllocator, Strata
from rrisk.problems.sharing.networks import Allocation
from rrisk.problems.sharing.repair import capital
from tests.problems.sharing.conic import conic_capital, random_case

LOSSES = np.random.default_rng(0).lognormal(size=500)
PAIR = [m.ExpectedShortfall(0.9), m.Entropic(2)]
SHORT = {"steps": 100, "batch_size": 128, "knots": 64, "polish_steps": 150}


def learned(losses, agents, solver="neural", weights=None, **settings):
    return rrisk.solve(rrisk.Sharing(losses, agents, weights=weights), solver, progress=False, **settings)


def exact_value(losses, agents):
    return rrisk.solve(rrisk.Sharing(losses, agents), "exact").points[0].value


def test_defaults_find_the_layer_and_the_value():
    law, agents = stats.beta(2, 5), [m.ESMixture([0.2, 0.3], [0.7, 0.3]), m.Entropic(0.3)]
    result, exact = learned(law, agents), rrisk.solve(rrisk.Sharing(law, agents))
    point, best = result.points[0], exact.points[0].value
    assert result.converged
    assert point.lower - 1e-12 <= best <= point.upper + 1e-12
    assert point.width < 1e-4
    assert result.details["capital_before_polishing"] == pytest.approx(best, rel=1e-4)
    assert result.model()([0.1, 0.5, 7]).numpy() == pytest.approx(exact.model()([0.1, 0.5, 7]).numpy(), abs=1e-3)


def test_ten_agents():
    agents = [*PAIR, m.Wang(0.4), m.Wang(0.6), m.DualPower(2), m.DualPower(4), m.ProportionalHazard(0.7)]
    agents += [m.ESMixture([0, 0.95], [0.8, 0.2]), m.Entropic(0.2), m.Entropic(0.5)]
    assert learned(LOSSES, agents, **SHORT).points[0].value == pytest.approx(exact_value(LOSSES, agents), rel=1e-3)


def test_danish_fire_losses(shared_data):
    claims = pd.read_csv(shared_data / "danish_fire.csv")["Total"]
    point = learned(claims, [m.ExpectedShortfall(0.95), m.Entropic(20)], **SHORT).points[0]
    assert (point.lower, point.upper) == pytest.approx((8.073719, 8.073719), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_mean_variance_has_no_exact_solver_but_matches_a_conic_one(seed):
    losses, weights, agents = random_case(seed)
    agents = [*agents, m.MeanVariance(0.2)]
    result = learned(losses, agents, "auto", weights, **SHORT)
    point, best = result.points[0], conic_capital(losses, weights, agents)
    assert (result.solver, point.lower_basis) == ("neural", "proven")
    assert point.lower - 1e-6 <= best <= point.upper + 1e-6
    assert point.width < 1e-3


@pytest.mark.parametrize("seed", range(15))
def test_the_bracket_holds_for_any_allocation(seed):
    losses, weights, agents = random_case(seed)
    agents = [*agents, m.MeanVariance(2.0)] if seed % 3 else agents
    law, best = SortedLaw(rrisk.Sample(losses, weights)), conic_capital(losses, weights, agents)
    slopes = np.random.default_rng(seed).dirichlet(np.full(len(agents), 0.3), len(law) - 1)
    allocation = Allocation(law.losses.numpy(), slopes)
    assert bound_from(law, agents, allocation)[0] - 1e-6 <= best <= capital(law, agents, allocation) + 1e-6


def test_a_users_function_gets_a_proven_upper_side_and_an_estimated_lower_one():
    def entropic(losses, weights):
        return 2 * torch.logsumexp(losses / 2 + weights.log(), 0)

    point = learned(LOSSES, [PAIR[0], entropic], **SHORT).points[0]
    assert (point.lower_basis, point.upper_basis) == ("estimate", "proven")
    assert point.value == pytest.approx(exact_value(LOSSES, PAIR), rel=1e-4)


def test_training_does_not_depend_on_the_units():
    small, large = (
        learned(unit * LOSSES, [PAIR[0], m.Entropic(2 * unit)], **SHORT | {"steps": 30, "polish_steps": 0})
        for unit in (1e-6, 1e9)
    )
    assert small.points[0].value / 1e-6 == pytest.approx(large.points[0].value / 1e9, rel=1e-6)


def test_an_untrained_allocation_is_admissible_and_says_it_did_not_converge():
    result = learned(LOSSES, PAIR, steps=1, polish_steps=0)
    assert result.status == "not_converged"
    assert result.points[0].lower < exact_value(LOSSES, PAIR) < result.points[0].upper
    wide = np.linspace(-50, 500, 200)
    shares = result.model()(wide).numpy()
    assert shares.sum(axis=1) == pytest.approx(wide)
    assert np.diff(shares, axis=0).min() >= 0


@pytest.mark.parametrize("size", [16, 100, 2000])
def test_batches_are_unbiased(size):
    weights = np.random.default_rng(1).random(len(LOSSES))
    draw, rng = Strata(SortedLaw(rrisk.Sample(LOSSES, weights))), np.random.default_rng(2)
    means = [np.dot(*draw(rng, size)) for _ in range(500)]
    assert np.mean(means) == pytest.approx(np.average(LOSSES, weights=weights), abs=4 * stats.sem(means) + 1e-12)


def test_the_papers_objective_is_equation_20():
    module = RiskAllocator(rrisk.Sharing(LOSSES, PAIR), solver="paper")
    losses = torch.from_numpy(LOSSES)
    (one, two), (first, second) = PAIR, module.networks(losses).T
    expected = (one(first) + two(second) + one(losses - second) + two(losses - first)) / 2
    assert module.objective(losses).item() == pytest.approx(expected.item())
    assert sum(weights.numel() for weights in module.parameters()) == 2 * (200 + 2 * 10_100 + 101)


@pytest.mark.parametrize("activation", ["relu", "tanh", "linear"])
def test_the_papers_ensemble_learns_and_reports_its_spread(activation):
    agents = [m.Entropic(2), m.Entropic(3)]
    quick = {"steps": 60, "batch_size": 100, "width": 8, "learning_rate": 0.01}
    result = learned(LOSSES, agents, "paper", activation=activation, **quick)
    ensemble, best = result.details["ensemble"], exact_value(LOSSES, agents)
    assert len(set(ensemble["losses"])) == 3
    assert ensemble["std"] == pytest.approx(np.std(ensemble["losses"]))
    assert min(ensemble["losses"]) >= best
    assert result.points[0].lower - 1e-12 <= best <= result.points[0].upper <= 1.02 * best
    assert result.tables["ensemble_spread"]["agent_1"].max() > 0
    assert result.plot("shares").axes[0].collections


def test_a_users_network_learns_the_allocation_under_a_plain_trainer():
    def network(inputs, outputs):
        return torch.nn.Sequential(torch.nn.Linear(inputs, 16), torch.nn.Tanh(), torch.nn.Linear(16, outputs))

    problem = rrisk.Sharing(LOSSES, PAIR)
    exact = rrisk.solve(problem).points[0]
    module = RiskAllocator(problem, network=network, optimizer=torch.optim.AdamW, batch_size=128, polish_steps=0)
    module.offsets.requires_grad_(False)  # With no free terms and no polishing, only the network can get there.

    def excess():
        return (module.certify().points[0].upper - exact.value) / (exact.reference - exact.value)

    assert excess() > 0.2
    trainer = Trainer(max_steps=200, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(module, datamodule=module.datamodule())
    assert 0 <= excess() < 0.05
    new = torch.tensor([0.0, 0.7, 3.0, 50.0], dtype=torch.float64)
    assert module(new).detach().numpy() == pytest.approx(module.certify().model()(new).numpy(), abs=0.01)


class Tolerant(m.ExpectedShortfall):
    def __call__(self, losses, weights=None):
        return m.Entropic(3)(losses, weights)


def test_a_subclass_is_valued_by_its_own_function():
    result = learned(LOSSES, [Tolerant(0.9), m.Entropic(2)], "auto", **SHORT)
    assert result.points[0].value == pytest.approx(float(m.Entropic(5)(LOSSES)), rel=1e-5)
    assert (result.points[0].lower_basis, result.tables["agents"]["measure"][0]) == ("estimate", "Tolerant")


def test_a_random_measure_is_valued_afresh_and_proves_nothing():
    def noisy(losses, weights):
        return PAIR[0](losses, weights) + 0.05 * np.random.normal()

    np.random.seed(0)
    result = learned(LOSSES, [noisy, PAIR[1]], **SHORT)
    point, shares = result.points[0], result.model()(LOSSES).T
    truth = sum(float(measure(share)) for measure, share in zip(PAIR, shares, strict=True))
    assert (point.lower, point.upper_basis, result.converged) == (None, "sampled", False)
    assert point.stderr == pytest.approx(0.05 / 16, rel=0.2)
    assert point.upper == pytest.approx(truth, abs=4 * point.stderr)
    assert any("agent_1 is random" in warning for warning in result.warnings)
