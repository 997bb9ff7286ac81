import numpy as np
import pytest
import torch
from scipy import stats

from rrisk.core.errors import InputError
from rrisk.functions import measures as m
from rrisk.functions.measures.custom import as_measure, probe

MEASURES = [
    m.Mean(),
    m.ExpectedShortfall(0.83),
    m.ESMixture([0, 0.5, 0.9], [0.2, 0.3, 0.5]),
    m.Wang(0.7),
    m.ProportionalHazard(0.6),
    m.DualPower(2.5),
    m.Distortion(lambda s: torch.sin(s * torch.pi / 2)),
    m.Spectral([0, 1, 1, 5]),
    m.Entropic(0.7),
    m.MeanVariance(0.4),
]


def test_es_is_the_rockafellar_uryasev_value_with_ties_and_a_fractional_tail():
    rng = np.random.default_rng(0)
    losses, weights = rng.integers(0, 6, 17), rng.dirichlet(np.ones(17))
    for level in (0.1, 0.77, 0.9999):
        expected = min(t + weights @ np.maximum(losses - t, 0) / (1 - level) for t in losses)
        assert float(m.ExpectedShortfall(level)(losses, weights)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("measure", "law", "expected"),
    [
        (m.Wang(0.5), stats.norm(1, 2), 2.0),
        (m.Entropic(4), stats.norm(1, 2), 1.5),
        (m.MeanVariance(0.25), stats.norm(1, 2), 2.0),
        (m.ProportionalHazard(0.5), stats.uniform(), 2 / 3),
        (m.DualPower(3), stats.uniform(), 3 / 4),
        (m.ESMixture([0.2, 0.8], [0.25, 0.75]), stats.uniform(), 0.25 * 0.6 + 0.75 * 0.9),
        (m.Spectral(lambda u: u**2), stats.uniform(), 3 / 4),
        (m.Spectral(lambda u: (1 - u) ** -0.5), stats.uniform(), 2 / 3),
        (m.Spectral(lambda u: (u > 0.91234).double()), stats.uniform(), (1 + 0.91234) / 2),
        (m.Spectral([0, 0, 0, 1]), stats.uniform(), 7 / 8),
    ],
)
def test_closed_forms(measure, law, expected):
    losses = law.ppf((np.arange(50_000) + 0.5) / 50_000)
    assert float(measure(losses)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("measure", MEASURES, ids=lambda measure: type(measure).__name__)
def test_axioms_weights_and_gradients(measure):
    probe(m.Custom(measure), scale=3.0)
    losses = torch.tensor([0.3, -1.0, 2.0, 0.9, 1e9], dtype=torch.float64, requires_grad=True)
    weights = [1, 2, 1, 3, 0]
    assert torch.isclose(measure(losses, weights), measure(losses.repeat_interleave(torch.tensor(weights))))
    assert torch.autograd.gradcheck(lambda x: measure(x, weights), losses)
    assert float(measure([7])) == 7


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_entropic_is_stable_at_any_scale(dtype):
    losses = torch.tensor([0.0, 1e9], dtype=dtype, requires_grad=True)
    cautious = m.Entropic(1e-3)(losses)
    assert cautious.item() == pytest.approx(1e9)
    assert torch.autograd.grad(cautious, losses)[0].tolist() == pytest.approx([0, 1])
    assert m.Entropic(1e25)(losses).item() == pytest.approx(5e8)


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ({"kind": "VaR", "level": 0.99}, "not convex.*es"),
        ({"kind": "wang", "shift": -1}, "not convex"),
        ({"kind": "proportional_hazard", "exponent": 2}, "not convex"),
        ({"kind": "dual_power", "power": 0.5}, "not convex"),
        ({"kind": "spectral", "spectrum": [1, 3, 2]}, "not convex"),
        ({"kind": "distortion", "function": lambda s: (s > 0.05).double()}, "not convex"),
        ({"kind": "distortion", "function": lambda s: s / 2}, r"g\(1\) = 1"),
        ({"kind": "es_mixture", "levels": [0.5, 0.9], "weights": [2, -1]}, "not convex"),
        ({"kind": "es_mixture", "levels": [0.5, 0.9], "weights": [1, 1]}, "sum to 1"),
        ({"kind": "es", "level": 95}, "between 0 and 1"),
        ({"kind": "es", "level": "high"}, "finite number"),
        ({"kind": "es", "alpha": 0.05}, "takes level"),
        ({"kind": "entropic", "tolerance": 0}, "positive"),
        ({"kind": "shortfall"}, "Choose from"),
        ("es", "needs a kind"),
    ],
)
def test_bad_agents_are_refused_with_the_reason(agent, message):
    with pytest.raises(InputError, match=message):
        as_measure(agent)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, w: torch.quantile(x, 0.995), "not convex"),
        (lambda x, w: x.mean() + x.std(correction=0), "weights"),
        (lambda x, w: w @ x**2, "cash-additive"),
        (lambda x, w: (w @ x).item(), "differentiable"),
        (lambda x, w: (w @ (1000 * x).exp()).log() / 1000, "logsumexp"),
    ],
)
def test_probes_catch_a_function_that_is_no_convex_risk_measure(function, message):
    with pytest.raises(InputError, match=message):
        probe(m.Custom(function), scale=2.0)
