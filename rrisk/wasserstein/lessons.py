"""Polished solutions on scenarios of their own, and the objective that teaches a network from them and from the payoff.

A gradient cannot lead a move across flat ground. So the network first imitates the search, and then earns the net gain
at the search's multipliers on fresh scenarios. At a cliff it feels the payoff blurred by a noise that dies down, whose
gradient is a score function (Nesterov and Spokoiny, 2017).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.search.sites import norm, picked
from rrisk.wasserstein.choices import HEADS, Choices
from rrisk.wasserstein.task import Multipliers, Task

IMITATING = 0.7  # of the steps
LASTING_IMITATION = 0.05
PAIRS = 4  # of opposite noises
FIRST_BLUR = 0.1  # of the length of a move
LAST_BLUR = 0.01
SHAKE = 0.25


@dataclass(frozen=True)
class Lesson:
    """At the `multipliers` of a task, the best `outputs` of a head for scenarios `x`, and their `net` gain.

    The outputs start with a move in the task's units. A row that gains nothing may still have one that nearly does.
    """

    task: Task
    multipliers: Multipliers
    x: Array
    outputs: Array
    net: Array
    movers: np.ndarray
    length: float
    gain: float
    has_cliffs: bool

    @classmethod
    def of(cls, task: Task, multipliers: Multipliers, x: Array, outputs: Array, net: Array) -> Lesson:
        moves = outputs[:, : task.dimension]
        lengths = np.linalg.norm(moves, axis=1)
        movers = np.flatnonzero(lengths > 1e-3 * lengths.max())
        if not (net > 0).any() or not len(movers):
            return cls(task, multipliers, x, outputs, net, np.arange(len(x)), task.length, task.size, False)
        start, short, end = (task.values(task.ends(x[movers], share * moves[movers])) for share in (0, 0.99, 1))
        has_cliffs = bool(np.mean(end - short > 0.2 * np.abs(end - start)) > 0.05)
        gain = float(np.average(net.clip(0), weights=net.clip(0)))
        return cls(
            task, multipliers, x, outputs, net, movers, float(np.mean(lengths[movers] ** 2) ** 0.5), gain, has_cliffs
        )

    def batch(self, fresh: Array, rng: np.random.Generator) -> Batch:
        """Half of the rows of either kind are near those that move, which may be few."""
        size = len(fresh)
        is_mover = rng.random(size) < 0.5
        rows = np.where(is_mover, rng.choice(self.movers, size), rng.integers(len(self.x), size=size))
        shaken = self.x[rng.choice(self.movers, size)] + SHAKE * (fresh - np.roll(fresh, 1, axis=0))
        fresh = np.where(is_mover[:, None], shaken.clip(0) if self.task.nonnegative else shaken, fresh)
        noise = rng.standard_normal((size, PAIRS * self.has_cliffs, fresh.shape[1]))
        return Batch(self.x[rows], self.outputs[rows], self.net[rows], fresh, noise)


class Batch(NamedTuple):
    """Rows of a lesson, and `fresh` scenarios with normal `noise` (n, PAIRS, d) if there are cliffs."""

    x: Array | Tensor
    outputs: Array | Tensor
    net: Array | Tensor
    fresh: Array | Tensor
    noise: Array | Tensor


# From scenarios (n, d) and the outputs (n, k, size) of heads to moves (n, k, m, d) and their chances (n, k, m).
Kernel = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def lesson_loss(
    lesson: Lesson, batch: Sequence[Tensor], choose: Callable[[Tensor], Choices], kernel: Kernel, progress: float | None
) -> Tensor:
    """The loss at this share of the training. With None, minus the net gain of the likeliest choices."""
    x, outputs, net, fresh, noise = batch
    both = choose(torch.cat([x, fresh]))
    taught, own = (Choices(*(part[rows] for part in both)) for rows in (slice(len(x)), slice(len(x), None)))
    if own.outputs.requires_grad:
        own.outputs.register_hook(lambda slope: slope.nan_to_num(0.0, 0.0, 0.0))  # from beyond the payoff's domain
    moves, chances = kernel(fresh, own.outputs)
    worth = _worth(lesson, fresh, moves, chances)
    if progress is None:
        return -picked(torch.nn.functional.pad(worth, (0, 1)), own.logits.argmax(1)).mean()
    odds = own.logits.softmax(1)[:, :HEADS]
    earned = (odds * worth).sum(1)
    if lesson.has_cliffs:
        blur = lesson.length * FIRST_BLUR * (LAST_BLUR / FIRST_BLUR) ** progress
        head = own.logits[:, :HEADS].argmax(1)
        weight = (picked(odds, head) * picked(chances, head)[:, 0]).detach()
        earned = earned + weight * _blurred(lesson, fresh, picked(moves, head)[:, 0], blur, noise)
    share = min(progress / IMITATING, 1.0) ** 2
    return max(1 - share, LASTING_IMITATION) * _imitation(lesson, taught, outputs, net) - share * earned.mean()


def _worth(lesson: Lesson, x: Tensor, moves: Tensor, chances: Tensor) -> Tensor:
    """The net gain (n, k) of each head, in units of a typical one."""
    task = lesson.task
    gains = task.signed(x[:, None, None], moves) - task.sign * task.payoff(x)[:, None, None]
    prices = float(lesson.multipliers.cost) * norm(moves) ** task.order
    if task.keep_mean:
        prices = prices + moves @ moves.new_tensor(lesson.multipliers.tilt)
    return (chances * (gains.nan_to_num(*[-lesson.gain] * 3) - prices)).sum(2) / lesson.gain


def _blurred(lesson: Lesson, x: Tensor, moves: Tensor, blur: float, noise: Tensor) -> Tensor:
    """Zero, with the part of the blurred payoff's gradient in the moves that autograd does not see."""
    task = lesson.task
    leaf = moves.detach().requires_grad_()
    slopes = torch.zeros_like(leaf)
    if (values := task.signed(x, leaf)).requires_grad:
        slopes = torch.autograd.grad(values.sum(), leaf, materialize_grads=True)[0].nan_to_num(0.0, 0.0, 0.0)
    steps = blur * noise
    ends = task.signed(x[:, None], moves.detach()[:, None] + torch.cat([steps, -steps], 1)).detach()
    rises = ((ends[:, :PAIRS] - ends[:, PAIRS:]) / 2).nan_to_num(0.0, 0.0, 0.0) - (steps * slopes[:, None]).sum(2)
    return ((moves - moves.detach()) * (rises[..., None] * noise).mean(1)).sum(1) / (blur * lesson.gain)


def _imitation(lesson: Lesson, choices: Choices, outputs: Tensor, net: Tensor) -> Tensor:
    """The nearest head learns each move, and the gate learns that head, or to stay."""
    has_move = norm(outputs[:, : lesson.task.dimension]) > 0
    errors = (((choices.outputs - outputs[:, None]) / lesson.length).square().sum(2) + 1e-4).sqrt()
    nearest, head = errors.min(1)
    wanted = torch.where(net > 0, head, HEADS)
    misfit = torch.nn.functional.cross_entropy(choices.logits, wanted, reduction="none")
    return (has_move * (nearest + 0.02 * errors.mean(1)) + 0.3 * misfit).mean()
