"""The largest mean loss among the laws within a relative entropy η of a sample."""

from dataclasses import dataclass

import pandas as pd
import torch
from scipy.special import logsumexp, rel_entr, softmax

import rrisk
from rrisk.cli.config import read_sample
from rrisk.modules import RiskModule, Settings


@dataclass(frozen=True, eq=False)
class Tilt(rrisk.Problem):
    family = "tilt"

    sample: rrisk.Sample
    eta: float

    def __post_init__(self):
        if not self.eta > 0:
            raise rrisk.InputError(f"eta is {self.eta}. Give a value above 0.")


class TiltDual(RiskModule):
    """Minimises t (η + log E exp(L / t)) over t > 0."""

    problem_type = Tilt
    presets = {"neural": Settings(steps=150, batch_size=4096, learning_rate=0.05)}  # noqa: RUF012

    def __init__(self, problem, **options):
        super().__init__(problem, **options)
        self.losses = problem.sample.values.sum(1)
        self.unit = self.losses.std() or 1.0  # The objective is then of order one in any currency.
        self.log_t = torch.nn.Parameter(torch.zeros(()))

    def draw(self, rng, size):
        return (rng.choice(self.losses, size, p=self.problem.sample.weights) - self.losses.mean()) / self.unit

    def objective(self, batch):
        t = self.log_t.exp()
        return t * (self.problem.eta + self.global_mean((batch / t).exp()).log())

    def bracket(self):
        """Both sides hold for any t, however badly it was learned."""
        eta = self.problem.eta
        weights = self.problem.sample.weights
        t = self.unit * self.log_t.exp().item()
        tilted = softmax(self.losses / t) * weights
        tilted /= tilted.sum()
        share = eta / max(rel_entr(tilted, weights).sum(), eta)  # Entropy is convex, so mixing repairs an excess.
        law = share * tilted + (1 - share) * weights
        point = rrisk.Point(
            at={"eta": eta},
            side="worst",
            reference=weights @ self.losses,
            value=law @ self.losses,
            lower=law @ self.losses,
            lower_basis="proven",
            upper=t * (eta + logsumexp(self.losses / t, b=weights)),
            upper_basis="proven",
        )
        tables = {"scenarios": pd.DataFrame({"point": 0, "weight": law, "loss": self.losses})}
        return rrisk.Result(problem="tilt", title="Worst mean", status="converged", points=[point], tables=tables)


def build(config):
    return Tilt(read_sample(config), config.problem.eta)


QUESTION = "How high can the mean loss be, if the scenarios' probabilities may stray by a relative entropy of η?"
rrisk.register(rrisk.Family("tilt", build=build, module=TiltDual, question=QUESTION))
