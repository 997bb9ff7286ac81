"""γ, λ and τ move under a plain Trainer, each by its own callback, and the networks matter."""

import numpy as np
import pytest
from lightning.pytorch import Trainer

import rrisk
from rrisk.functions.budgets import Penalty
from rrisk.functions.losses import Variance
from rrisk.modules import DualTransport, GammaSchedule
from tests.training.test_modules import QUIET

UNIFORMS = np.random.default_rng(0).random((400, 2))


def fitted(module, steps, *callbacks):
    Trainer(max_steps=steps, callbacks=list(callbacks), limit_val_batches=0, **QUIET).fit(module, module.datamodule())
    return module


def penalised(radius=0.02, **settings):
    problem = rrisk.Aggregation(UNIFORMS, level=0.7, radius=radius)
    return DualTransport(problem, **{"method": "penalised", "width": 8, "batch_size": 128, **settings})


def test_gamma_rises_geometrically_over_three_quarters_of_the_trainers_steps():
    rows = fitted(penalised(gamma_start=1, gamma=1000), 24).supervisor.rows
    assert [row["gamma"] for row in rows] == pytest.approx([1000 ** min((s - 1) / 18, 1) for s in range(4, 25, 4)])


def test_a_subclass_of_a_callback_takes_its_place():
    class Fixed(GammaSchedule):
        def on_train_batch_start(self, trainer, module, *arguments):
            module.dual.gamma.fill_(7)

    assert fitted(penalised(gamma_start=1), 6, Fixed()).dual.gamma == 7


@pytest.mark.parametrize(("radius", "start", "direction"), [(1e-4, 0.01, 1), (2.0, 5.0, -1)])
def test_lambda_rises_when_the_law_overspends_and_falls_when_it_does_not(radius, start, direction):
    module = fitted(penalised(radius, lambda_start=start, tau_wait=10**6), 80)
    assert direction * (float(module.dual.multiplier) - start) > 0.05


@pytest.mark.parametrize("offset", [-1.0, 2.0])
def test_tau_moves_towards_the_quantile(offset):
    module = penalised(tau_rate=0.1)
    quantile = float(module.dual.threshold)
    module.dual.threshold.add_(offset)
    assert abs(float(fitted(module, 200).dual.threshold) - quantile) < 0.6 * abs(offset)


def test_the_published_waits_shrink_with_a_short_trainer():
    module = penalised(solver="paper")
    before = float(module.dual.multiplier), float(module.dual.threshold)
    fitted(module, 20)
    assert float(module.dual.multiplier) != before[0] and float(module.dual.threshold) != before[1]


def test_only_trained_potentials_prove_a_close_bound():
    problem = rrisk.Aggregation(UNIFORMS, level=0.7, radius=np.inf)
    untrained = DualTransport(problem).certify().points[0]
    trained = fitted(DualTransport(problem, batch_size=256), 150).certify().points[0]
    assert trained.certified and not untrained.certified
    assert trained.upper - trained.lower < 0.2 * (untrained.upper - trained.lower)


@pytest.mark.parametrize("unit", [1e6, 1e12])
def test_the_variance_trains_under_a_penalty_in_any_unit(unit):
    """So light a penalty leaves the comonotone law, whose variance is known."""
    risks = UNIFORMS[:60] * unit
    problem = rrisk.Aggregation(risks, loss=Variance(), measure="mean", penalty=Penalty(2, 1))
    point = fitted(DualTransport(problem, batch_size=256), 30).certify().points[0]
    assert point.value == pytest.approx(np.sort(risks, axis=0).sum(1).var(), rel=1e-3)
