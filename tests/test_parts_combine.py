"""Any reference serves any family, and so does any loss or payoff."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import rrisk
from experiments.measure import problem_of
from rrisk.distributions.copulas import Gaussian
from rrisk.distributions.markets import Normal
from rrisk.functions.losses import Sum
from rrisk.functions.measures import Entropic

COVARIANCE = [[1, 1], [1, 4]]
SPREAD = 7**0.5  # Of the sum, whose mean is 3.
NORMAL_ES = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
REFERENCES = {
    "table": stats.qmc.MultivariateNormalQMC([1, 2], COVARIANCE, rng=0).random(4096),
    "Joint": rrisk.Joint([stats.norm(1, 1), stats.norm(2, 2)], Gaussian(0.5), scenarios=4096),
    "market model": Normal([1, 2], [1, 2], 0.5),
    "scipy law": stats.multivariate_normal([1, 2], COVARIANCE),
}
# Each family's question, and its answer in closed form.
QUESTIONS = {
    "aggregation": (partial(rrisk.Aggregation, level=0.9, radius=0), 3 + SPREAD * NORMAL_ES),
    "marginals only": (partial(rrisk.MarginalsOnly, level=0.9, measure="es"), 3 + 3 * NORMAL_ES),
    "shift": (partial(rrisk.Shift, Sum(), radius=0.5, samples=256), 3 + 0.5 * 2**0.5),
    "martingale": (partial(rrisk.Martingale, Sum(), samples=256), 3),
    "sharing": (lambda law: rrisk.Sharing(law, [Entropic(3), Entropic(4)], cells=4096), 3 + SPREAD**2 / 14),
}


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("family", QUESTIONS)
def test_one_normal_law_in_every_form(family, reference):
    question, answer = QUESTIONS[family]
    assert rrisk.solve(question(REFERENCES[reference])).points[0].value == pytest.approx(answer, rel=3e-3)


def test_aggregation_takes_a_market_model_and_a_payoff_from_the_command_line():
    model = ["reference=normal", "reference.mean=[0,0]", "reference.std=1", "problem.scenarios=4096"]
    asked = ["problem.measure=mean", "problem.radius=0", "payoff=basket_call", "payoff.strike=0"]
    point = rrisk.solve(problem_of("problem=aggregation", *model, *asked)).points[0]
    assert point.value == pytest.approx(1 / np.sqrt(4 * np.pi), rel=3e-3)
