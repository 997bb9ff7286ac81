"""Learned martingale kernels, for any differentiable payoff in any dimension."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from rrisk.core.checks import Array, count, sides
from rrisk.core.errors import InputError
from rrisk.core.result import Result, SavedModel
from rrisk.functions.transport_penalties import Ball, Penalty
from rrisk.problems.martingale import certificate as ceilings
from rrisk.problems.martingale.kernels import Kernels, Pointwise
from rrisk.problems.martingale.module import MartingaleModule, shrinkage
from rrisk.problems.martingale.multipliers import Response, respond, settle, stay
from rrisk.problems.martingale.networks import AnchoredKernel, KernelNetwork, PublishedKernel
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.martingale.refine import polish
from rrisk.problems.martingale.result import Solution, answer
from rrisk.problems.martingale.scales import anchors_of, typical_move
from rrisk.training.sampler import Sampler
from rrisk.training.session import Session
from rrisk.training.settings import Settings
from rrisk.wasserstein.scenarios import Scenarios

TRAINED_MATURITIES = 3  # the network takes the maturity as an input, and serves those in between as well


@dataclass(frozen=True, kw_only=True)
class MartingaleSettings(Settings):
    """`published` picks the papers' network, at a constant learning rate. `polish` improves each scenario's kernel."""

    width: int
    depth: int
    published: bool
    polish: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("width", "depth"):
            object.__setattr__(self, name, count(f"solver.{name}", getattr(self, name)))
        for name in ("published", "polish"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"solver.{name} must be true or false, not {getattr(self, name)!r}.")


PRESETS = {
    "neural": MartingaleSettings(
        steps=600, batch_size=256, learning_rate=0.01, width=64, depth=2, published=False, polish=True
    ),
    "paper": MartingaleSettings(
        steps=10_000, batch_size=100, learning_rate=0.001, width=20, depth=4, published=True, polish=False
    ),
}


class _PublishedModule(MartingaleModule):
    def rate_factor(self, step: int) -> float:
        return 1.0


def solve(problem: Martingale, settings: MartingaleSettings, session: Session) -> Result:
    models: dict[str, SavedModel] = {}
    session.plan(len(problem.assets) * len(sides(problem.side)) * (len(problem.h) if settings.published else 1))

    def train(task: Pointwise, scenarios: Scenarios, maturities: list[float], anchors: Array) -> KernelNetwork:
        x, assets = scenarios.pilot()[0], scenarios.x.shape[1]
        arguments = (assets, problem.kernel, problem.nonnegative, settings.width, settings.depth)
        name = ("worst" if task.sign > 0 else "best") + (f"-{assets}-assets" if len(problem.assets) > 1 else "")
        network: KernelNetwork
        if settings.published:
            network, sizes = PublishedKernel(*arguments), [1.0]
            name += f"-h{problem.h.index(maturities[0])}" if len(problem.h) > 1 else ""
        else:
            lengths, sizes = np.array(
                [typical_move(task, problem.penalty(h), x, anchors) for h in maturities]
            ).T.tolist()
            network = AnchoredKernel(*arguments)
            network.calibrate(x, anchors, maturities, lengths)
        cases = {h: (problem.penalty(h), size) for h, size in zip(maturities, sizes, strict=True)}
        module = (_PublishedModule if settings.published else MartingaleModule)(
            settings, network, task, cases, scenarios
        )
        data = Sampler(lambda rng, size: problem.reference.draw(size, rng)[:, :assets], settings.batch_size)
        session.fit(module, data, name, checks=20)
        models[name] = network.saved()
        return network.cpu()

    def solver(task: Pointwise, scenarios: Scenarios, maturities: list[float]) -> Iterator[Solution]:
        anchors = anchors_of(task, scenarios.pilot()[0], np.random.default_rng(session.seed))
        shared = None if settings.published else train(task, scenarios, _spread_out(maturities), anchors)
        for h in maturities:
            network = shared or train(task, scenarios, [h], anchors)
            yield _solution(network, h, problem.penalty(h), task, scenarios, anchors if settings.polish else None)

    return replace(answer(problem, session.seed, solver), models=models)


def _spread_out(maturities: list[float]) -> list[float]:
    picks = np.unique(np.linspace(0, len(maturities) - 1, TRAINED_MATURITIES).round().astype(int))
    return [sorted(maturities)[index] for index in picks]


def _solution(
    network: KernelNetwork, h: float, penalty: Penalty, task: Pointwise, scenarios: Scenarios, anchors: Array | None
) -> Solution:
    """The network's model on fresh scenarios, polished if there are anchors, with the bound that its hedge proves."""

    def proposed(task: Pointwise, x: Array, factor: float = 1.0) -> tuple[Kernels, None]:
        with torch.no_grad():
            moves, chances = network(torch.tensor(x), h)
        return Kernels(factor * moves.numpy(), chances.numpy()), None

    def certified(task: Pointwise, x: Array) -> tuple[Kernels, Array | None]:
        kernels = proposed(task, x, factor)[0]
        kernels = kernels if anchors is None else polish(task, x, kernels, anchors)
        return kernels, ceilings.ceiling(task, x, kernels)

    x, weights = scenarios.x, scenarios.weights
    alone = respond(proposed, task, x)
    if (factor := shrinkage(penalty, float(weights @ alone.moment))) < 1:
        alone = respond(partial(proposed, factor=factor), task, x)
    if anchors is None:
        bounded = respond(certified, replace(task, multiplier=_slope(penalty, alone, weights)), x)
        response = _unpolished(bounded, task, penalty, scenarios)
    else:
        response = settle(certified, task, penalty, scenarios, tolerance=1e-3)
    known = ceilings.structure(task, x[:1]) is not None
    restricted = x.shape[1] > 1 and task.nonnegative
    extra = {"network_margin": task.sign * alone.attained(weights, penalty)}
    return Solution(response, certified, sharp=known and not restricted, extra=extra)


def _slope(penalty: Penalty, found: Response, weights: Array) -> float:
    """A multiplier that suits this model. Any positive one gives a valid dual side."""
    moment = max(float(weights @ found.moment), 1e-30)
    if isinstance(penalty, Ball):
        return max(2 * abs(float(weights @ found.change)) / (penalty.order * moment), 1e-30)
    return max(float(penalty.slope(moment)), 1e-30)


def _unpolished(found: Response, task: Pointwise, penalty: Penalty, scenarios: Scenarios) -> Response:
    """The model as it is, unless the reference itself does better."""
    if found.attained(scenarios.weights, penalty) >= 0:
        return found
    return replace(respond(stay, task, scenarios.x), multiplier=found.multiplier, ceiling=found.ceiling)
