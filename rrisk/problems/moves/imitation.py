"""A network with several heads, and how it learns: first by imitating the search, then from the payoff.

The best move jumps from one scenario to the next, so the network offers a few moves and the odds of each, and of
staying. A gradient cannot lead a move across flat ground. So the network first imitates what the search found for
scenarios of its own, and then earns the net gain at the search's multipliers on fresh ones. At a jump it feels the
payoff blurred by a noise that dies down, whose gradient is a score function (Nesterov and Spokoiny, 2017).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.problems.moves.ascent import norm, picked
from rrisk.problems.moves.task import Multipliers, Task, with_slopes

HEADS = 4  # Stored models have this shape.


@dataclass(frozen=True)
class ImitationSettings:
    rows: int = 4096  # Demonstrations, at most; and at most so many `numbers` in them.
    numbers: int = 2**16
    stream: int = 2**31 - 2  # Apart from the streams of the training batches.
    share_of_steps: float = 0.7  # Imitation fades over these, down to its `lasting_weight`.
    lasting_weight: float = 0.05
    noise_pairs: int = 4
    first_blur: float = 0.1  # Of the length of a move.
    last_blur: float = 0.01
    jitter: float = 0.25  # Of the scenarios' spread, around those that move.


IMITATION = ImitationSettings()


class Choices(NamedTuple):
    """For n scenarios: `outputs` (n, HEADS, size), and `logits` (n, HEADS + 1), of which the last is for staying."""

    outputs: Tensor
    logits: Tensor

    def likeliest(self) -> tuple[Tensor, Tensor]:
        """The likeliest head's outputs, and the log of its odds against staying."""
        top, head = self.logits[:, :-1].max(1)
        return picked(self.outputs, head), top - self.logits[:, -1]


class GatedHeads(nn.Module):
    """Splits a body's outputs into `Choices` whose first d outputs are a move.

    Each coordinate of a move also gets hinge functions of the scenario's own coordinate. A limit on each factor then
    takes a few weights for each, where the body would need units of its own for all of them. The body sees the
    scenario decorrelated, since the small differences between close coordinates may decide the move.
    """

    whitening: Tensor

    def __init__(self, body: nn.Module, dimension: int, size: int, is_default: bool, hinges: int = 6) -> None:
        super().__init__()
        self.body = body
        self.size = size
        self.knots = nn.Parameter(torch.linspace(-3, 3, hinges).repeat(dimension, 1))
        self.hinges = nn.Parameter(torch.zeros(dimension, hinges + 1))
        self.mixing = nn.Linear(dimension, HEADS + 1, bias=False)
        nn.init.zeros_(self.mixing.weight)
        self.register_buffer("whitening", torch.eye(dimension))
        if is_default:  # Steep first units can form sharp edges.
            with torch.no_grad():
                for parameter in list(body.parameters())[:2]:
                    parameter.mul_(2.0)

    @staticmethod
    def outputs_for(size: int) -> int:
        return HEADS * size + HEADS + 1

    @torch.no_grad()
    def calibrate(self, places: Tensor) -> None:
        """From standardised scenarios. Of all decorrelations, this one keeps each coordinate nearest to itself."""
        variances, axes = torch.linalg.eigh(places.T @ places / len(places))
        if variances.mean() > 0:
            scales = (variances + 0.01 * variances.mean()).rsqrt()  # No direction is magnified more than tenfold.
            self.whitening.copy_((axes * scales) @ axes.T / (variances * scales**2).mean().sqrt())

    def forward(self, features: Tensor) -> Choices:
        """The features start with the standardised scenario."""
        dimension = len(self.knots)
        place = features[:, :dimension]
        features = torch.cat([place @ self.whitening, features[:, dimension:]], 1)
        outputs, logits = self.body(features).split([HEADS * self.size, HEADS + 1], 1)
        own = ((self.knots - place[..., None]).relu() * self.hinges[:, 1:]).sum(-1) + place * self.hinges[:, 0]
        outputs = outputs.unflatten(1, (HEADS, self.size)) + nn.functional.pad(own, (0, self.size - dimension))[:, None]
        return Choices(outputs, 3.0 * (logits + self.mixing(own.square())))


@dataclass(frozen=True)
class Demonstrations:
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
    has_jumps: bool

    @classmethod
    def of(cls, task: Task, multipliers: Multipliers, x: Array, outputs: Array, net: Array) -> Demonstrations:
        moves = outputs[:, : task.dimension]
        lengths = np.linalg.norm(moves, axis=1)
        movers = np.flatnonzero(lengths > 1e-3 * lengths.max())
        if not (net > 0).any() or not len(movers):
            return cls(task, multipliers, x, outputs, net, np.arange(len(x)), task.length, task.size, False)
        start, short, end = (task.values(task.ends(x[movers], share * moves[movers])) for share in (0, 0.99, 1))
        has_jumps = bool(np.mean(end - short > 0.2 * np.abs(end - start)) > 0.05)
        gain = float(np.average(net.clip(0), weights=net.clip(0)))
        return cls(
            task, multipliers, x, outputs, net, movers, float(np.mean(lengths[movers] ** 2) ** 0.5), gain, has_jumps
        )

    def batch(self, fresh: Array, rng: np.random.Generator) -> ImitationBatch:
        """Half of the rows of either kind are near those that move, which may be few."""
        size = len(fresh)
        is_mover = rng.random(size) < 0.5
        rows = np.where(is_mover, rng.choice(self.movers, size), rng.integers(len(self.x), size=size))
        shaken = self.x[rng.choice(self.movers, size)] + IMITATION.jitter * (fresh - np.roll(fresh, 1, axis=0))
        fresh = np.where(is_mover[:, None], shaken.clip(0) if self.task.nonnegative else shaken, fresh)
        noise = rng.standard_normal((size, IMITATION.noise_pairs * self.has_jumps, fresh.shape[1]))
        return ImitationBatch(self.x[rows], self.outputs[rows], self.net[rows], fresh, noise)


class ImitationBatch(NamedTuple):
    """Some demonstrations, and `fresh` scenarios with normal `noise` (n, pairs, d) if the payoff jumps."""

    x: Array | Tensor
    outputs: Array | Tensor
    net: Array | Tensor
    fresh: Array | Tensor
    noise: Array | Tensor


# From scenarios (n, d) and the outputs (n, k, size) of heads to moves (n, k, m, d) and their chances (n, k, m).
KernelOf = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def imitation_loss(
    shown: Demonstrations,
    batch: Sequence[Tensor],
    choose: Callable[[Tensor], Choices],
    kernel: KernelOf,
    progress: float | None,
) -> Tensor:
    """The loss at this share of the training. With None, minus the net gain of the likeliest choices."""
    x, outputs, net, fresh, noise = batch
    both = choose(torch.cat([x, fresh]))
    imitated, own = (Choices(*(part[rows] for part in both)) for rows in (slice(len(x)), slice(len(x), None)))
    if own.outputs.requires_grad:
        own.outputs.register_hook(lambda slope: slope.nan_to_num(0.0, 0.0, 0.0))  # from beyond the payoff's domain
    moves, chances = kernel(fresh, own.outputs)
    worth = _worth(shown, fresh, moves, chances)
    if progress is None:
        return -picked(torch.nn.functional.pad(worth, (0, 1)), own.logits.argmax(1)).mean()
    odds = own.logits.softmax(1)[:, :HEADS]
    earned = (odds * worth).sum(1)
    if shown.has_jumps:
        blur = shown.length * IMITATION.first_blur * (IMITATION.last_blur / IMITATION.first_blur) ** progress
        head = own.logits[:, :HEADS].argmax(1)
        weight = (picked(odds, head) * picked(chances, head)[:, 0]).detach()
        earned = earned + weight * _blurred(shown, fresh, picked(moves, head)[:, 0], blur, noise)
    share = min(progress / IMITATION.share_of_steps, 1.0) ** 2
    return max(1 - share, IMITATION.lasting_weight) * _imitation(shown, imitated, outputs, net) - share * earned.mean()


def _worth(shown: Demonstrations, x: Tensor, moves: Tensor, chances: Tensor) -> Tensor:
    """The net gain (n, k) of each head, in units of a typical one."""
    task = shown.task
    gains = task.signed(x[:, None, None], moves) - task.sign * task.payoff(x)[:, None, None]
    prices = float(shown.multipliers.cost) * norm(moves) ** task.order
    if task.keep_mean:
        prices = prices + moves @ moves.new_tensor(shown.multipliers.tilt)
    return (chances * (gains.nan_to_num(*[-shown.gain] * 3) - prices)).sum(2) / shown.gain


def _blurred(shown: Demonstrations, x: Tensor, moves: Tensor, blur: float, noise: Tensor) -> Tensor:
    """Zero, with the part of the blurred payoff's gradient in the moves that autograd does not see."""
    task = shown.task
    slopes = with_slopes(lambda varied: task.signed(x, varied), moves)[1]
    steps = blur * noise
    ahead, behind = (
        task.signed(x[:, None], moves.detach()[:, None] + torch.cat([steps, -steps], 1)).detach().chunk(2, 1)
    )
    rises = ((ahead - behind) / 2).nan_to_num(0.0, 0.0, 0.0) - (steps * slopes[:, None]).sum(2)
    return ((moves - moves.detach()) * (rises[..., None] * noise).mean(1)).sum(1) / (blur * shown.gain)


def _imitation(shown: Demonstrations, choices: Choices, outputs: Tensor, net: Tensor) -> Tensor:
    """The nearest head learns each move, and the gate learns that head, or to stay."""
    has_move = norm(outputs[:, : shown.task.dimension]) > 0
    errors = (((choices.outputs - outputs[:, None]) / shown.length).square().sum(2) + 1e-4).sqrt()
    nearest, head = errors.min(1)
    wanted = torch.where(net > 0, head, HEADS)
    misfit = torch.nn.functional.cross_entropy(choices.logits, wanted, reduction="none")
    return (has_move * (nearest + 0.02 * errors.mean(1)) + 0.3 * misfit).mean()
