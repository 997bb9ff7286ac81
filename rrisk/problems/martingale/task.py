"""A martingale step as a kind of move: each scenario splits into a kernel, whose moves have a mean of zero.

It gains nothing to first order. For small uncertainty and a smooth payoff, the margin comes from the largest eigenvalue
of the Hessian, and a coin flip along its eigenvector attains it: Nendel and Sgarabottolo (2024), Theorem 2.9 and
Corollary 2.11.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time
from rrisk.core.errors import InputError
from rrisk.problems.moves.scenarios import chunks
from rrisk.problems.moves.sizes import best_distance, outgrows, with_sizes
from rrisk.problems.moves.task import (
    Model,
    Moves,
    Multipliers,
    Responder,
    Solution,
    Task,
    length,
    unit,
    values_and_slopes,
)
from rrisk.training.ranks import split_tasks


class Kernels(NamedTuple):
    """For each of n scenarios, `moves` (n, k, d) whose mean under `chances` (n, k) is zero."""

    moves: Array
    chances: Array

    @classmethod
    def stay(cls, x: Array) -> Kernels:
        return cls(np.zeros_like(x)[:, None], np.ones((len(x), 1)))

    @classmethod
    def of(cls, moves: Moves) -> Kernels:
        places = np.arange(len(moves.row)) - np.searchsorted(moves.row, moves.row)
        shape = (moves.row[-1] + 1, places.max() + 1)
        kernels = cls(np.zeros((*shape, moves.move.shape[1])), np.zeros(shape))
        kernels.moves[moves.row, places] = moves.move
        kernels.chances[moves.row, places] = moves.chance
        return kernels

    @classmethod
    def between(cls, back: Array, forth: Array, direction: Array) -> Kernels:
        """Two points on a line, at distances back >= 0 and forth >= 0 on either side."""
        span = back + forth
        lengths = np.stack([-back, forth], 1)
        chances = np.stack([forth, back], 1)
        chances = np.divide(chances, span[:, None], out=np.full_like(chances, 0.5), where=span[:, None] > 0)
        return cls(lengths[:, :, None] * direction[..., None, :], chances)

    @classmethod
    def together(cls, ends: Array, first_chances: Array) -> Kernels:
        """As `comonotone`, for arrays."""
        return cls(*(part.numpy() for part in comonotone(torch.tensor(ends), torch.tensor(first_chances))))

    def rows(self, index: Any) -> Kernels:
        return Kernels(self.moves[index], self.chances[index])

    def where(self, keep: np.ndarray, other: Kernels) -> Kernels:
        """These kernels in the rows of `keep`, and the others elsewhere."""
        size = max(self.chances.shape[1], other.chances.shape[1])
        mine = self._padded(size)
        theirs = other._padded(size)
        return Kernels(
            np.where(keep[:, None, None], mine.moves, theirs.moves),
            np.where(keep[:, None], mine.chances, theirs.chances),
        )

    def trimmed(self) -> Kernels:
        """The likeliest points first, without the columns that no row uses."""
        size = (self.chances > 0).sum(1).max()
        order = np.argsort(-self.chances, axis=1, kind="stable")[:, :size]
        rows = np.arange(len(order))[:, None]
        return Kernels(self.moves[rows, order], self.chances[rows, order])

    def _padded(self, size: int) -> Kernels:
        more = (0, size - self.chances.shape[1])
        return Kernels(np.pad(self.moves, ((0, 0), more, (0, 0))), np.pad(self.chances, ((0, 0), more)))


@dataclass(frozen=True, eq=False, kw_only=True)
class MartingaleTask(Task):
    """At each x, maximise E[f(x + Y) - f(x) - multiplier |Y| ** order] over kernels Y, where f is the signed payoff.

    `anchors` (d + 1, d) are unit directions in which it may pay to split.
    """

    degree = 2

    kernel: str
    anchors: Array

    @property
    def is_still(self) -> bool:
        """By Jensen's inequality, no martingale gains where f is concave."""
        convex = self.structure.pieces is not None or (self.structure.convex_in_prices and self.nonnegative)
        return super().is_still or (convex and self.sign < 0)

    @property
    def is_symmetric(self) -> bool:
        return self.kernel == "coin_flip"

    @property
    def is_divisible(self) -> bool:
        return self.kernel == "any"

    @property
    def usual_points(self) -> int:
        return min(self.dimension + 1, 8) if self.kernel == "any" else 2

    def completed(self, solution: Solution) -> Solution:
        figures = curvature_figures(self) if self.at["h"] > 0 and not self.nonnegative else {}
        return replace(solution, extra={"multiplier": float(solution.multipliers.cost), **solution.extra, **figures})

    def responder(self, method: Callable[..., Kernels], *columns: Array) -> Responder:
        """From `method(task, x, *columns)`, which gives admissible kernels at the task's multiplier for some rows."""

        def respond(x: Array, multipliers: Multipliers) -> Model:
            def block(rows: slice) -> Moves:
                own = (column[rows] for column in columns)
                kernels = Kernels.stay(x[rows]) if out_of_time() else method(task, x[rows], *own)
                return Moves.of(*kernels, first_row=rows.start)

            task = replace(self, multiplier=float(multipliers.cost))
            width = max((self.dimension + 1) * max(self.dimension, 16), 256)  # So that the ranks have blocks to share.
            return self.model(x, Moves.join(split_tasks(block, chunks(len(x), width))))

        return respond

    def coin_flips(self, x: Array) -> Kernels:
        """Of the typical length, in the first direction in which it may pay to split."""
        distances = np.full(len(x), self.length)
        return Kernels.between(distances, distances, self.anchors[0])

    def slopes(self, points: Array) -> Array:
        """The gradient of f, and zero where it has none."""
        return self.sign * values_and_slopes(self.payoff, points)[1]

    def gain(self, x: Array, kernels: Kernels) -> Array:
        points = x[:, None] + kernels.moves
        changes = np.where(kernels.chances > 0, self.values(points) - self.values(x)[:, None], 0.0)
        require_finite(changes, points)
        return (kernels.chances * (changes - self.multiplier * self.moments(kernels.moves))).sum(1)

    def admissible(self, x: Array, kernels: Kernels) -> Kernels:
        """The kernels with a mean of zero to rounding, and with no negative price if that is asked."""
        moves = kernels.moves - np.einsum("nk,nkd->nd", kernels.chances, kernels.moves)[:, None]
        return Kernels(kept_nonnegative(x, moves, kernels.chances) if self.nonnegative else moves, kernels.chances)

    def better(self, x: Array, held: Kernels, gain: Array, offered: Kernels) -> tuple[Kernels, Array]:
        """In each row the better of the held kernel, whose gain is known, and the offered one."""
        offered = self.admissible(x, offered)
        offered_gain = self.gain(x, offered)
        return held.where(gain >= offered_gain, offered), np.maximum(gain, offered_gain)

    def cost(self, distance: Array) -> Array:
        return self.multiplier * np.abs(distance) ** self.order

    def cost_slope(self, moves: Array) -> Array:
        distance = length(moves)[..., None]
        return self.multiplier * self.order * moves * np.where(distance > 0, distance, 1.0) ** (self.order - 2)


def comonotone(ends: Tensor, first_chances: Tensor) -> tuple[Tensor, Tensor]:
    """One uniform variable decides between each coordinate's two `ends` (n, 2, d). That takes d + 1 points."""
    zero = torch.zeros_like(first_chances[:, :1])
    levels = torch.cat([zero, first_chances.sort(1).values, zero + 1], 1)
    is_first = levels[:, :-1, None] < first_chances[:, None]
    return torch.where(is_first, ends[:, :1], ends[:, 1:]), levels.diff()


def kept_nonnegative(x: Any, moves: Any, chances: Any) -> Any:
    """Cut each fall off at a price of zero, and shorten that asset's rises to match. For arrays and tensors alike."""
    falls = (-moves).clip(min=0).clip(max=x[..., None, :].clip(min=0))
    rises = moves.clip(min=0)
    down, up = ((chances[..., None] * part).sum(-2)[..., None, :] for part in (falls, rises))
    return rises * (down / (up + (up == 0))) - falls


def require_finite(values: Array, points: Array) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"The payoff is not finite at {np.array2string(points[~np.isfinite(values)][0], threshold=6)}. Define it "
            "for all prices, or set nonnegative if it is defined for prices of zero and above."
        )


def examined(task: MartingaleTask) -> MartingaleTask:
    """The task with its rough sizes, and with whether it is seen to be unbounded."""
    task = with_sizes(task, _flip_gains)
    return replace(task, unbounded=not task.is_still and outgrows(task, task.penalty))


def _flip_gains(task: MartingaleTask, x: Array, radii: Array) -> Array:
    """The best of the coin flips along a few anchors, beyond rounding."""
    values = task.values(x)[:, None]
    gains = []
    for radius in radii:
        heads, tails = (task.values(x[:, None] + way * radius * task.anchors[:4]) for way in (1, -1))
        rounding = 1e-12 * (np.abs(heads) + np.abs(tails))
        gains.append(np.fmax.reduce((heads + tails) / 2 - values - rounding, axis=1))
    return np.stack(gains, 1)


def anchors_of(task: MartingaleTask, rng: np.random.Generator) -> Array:
    """d + 1 unit directions: unlike gradients of the payoff (picked as by k-means++), each less their mean.

    A martingale gains where the gradient changes, so these are the directions in which it pays to split.
    """
    x = task.scenarios.typical
    dimension = task.dimension
    spread = float(x.std(0).mean() or np.abs(x).mean() or 1.0)
    rows = max(2048, 16 * dimension)
    shake = spread * rng.choice([0.0, 1.0, 3.0], (rows, 1)) * rng.normal(size=(rows, dimension))
    probes = x[rng.integers(len(x), size=rows)] + shake
    slopes = task.slopes(np.abs(probes) if task.nonnegative else probes)
    if (slopes == slopes[0]).all():
        # Gradients miss a jump, which a regression on the values still sees.
        values = np.nan_to_num(task.values(probes), posinf=0.0, neginf=0.0)
        slopes[::2] += np.linalg.lstsq(probes - probes.mean(0), values - values.mean())[0]
    picked: list[Array] = []
    distances = np.ones(rows)
    while len(picked) <= dimension and distances.any():
        picked.append(slopes[rng.choice(rows, p=distances / distances.sum())])
        apart = length(slopes - picked[-1]) ** 2
        distances = apart if len(picked) == 1 else np.minimum(distances, apart)
    found = unit(np.array(picked) - np.mean(picked, axis=0))[np.arange(dimension + 1) % len(picked)]
    # The noise separates repeats, and stands in where the gradients were all alike.
    return unit(found + 0.01 * unit(rng.normal(size=found.shape)))


def curvature_figures(task: MartingaleTask, most_dimensions: int = 20) -> dict[str, float]:
    """`second_order_margin` is the theorem's expansion, and `curvature_margin` is attained by the coin flip.

    Empty where the theorem does not apply: at an order of 2 or less, or if the payoff has kinks or no curvature.
    Also in many dimensions, as the Hessian costs a backward pass for each.
    """
    known = task.structure
    penalty = task.penalty
    x = task.scenarios.x
    weights = task.scenarios.weights
    kinked = known.pieces is not None or known.profile is not None or known.convex_in_prices
    if kinked or penalty.order <= 2 or task.dimension > most_dimensions:
        return {}
    hessians = np.concatenate([_hessians(task, x[rows]) for rows in chunks(len(x), 4 * task.dimension**2)])
    if not np.isfinite(hessians).all() or not hessians.any():
        return {}
    values, vectors = np.linalg.eigh(hessians)
    largest = float(values.max())
    if largest <= 0:
        return {"second_order_margin": 0.0, "curvature_margin": 0.0}
    lengths = (values[:, -1].clip(0) / largest) ** (1 / (penalty.order - 2))
    moment = float(weights @ lengths**penalty.order)
    typical, expansion = penalty.best_move(largest / 2 * moment ** (1 - 2 / penalty.order), degree=2)
    field = vectors[..., -1] * lengths[:, None] / moment ** (1 / penalty.order)
    start = task.values(x)

    def gain(distance: float) -> float:
        flipped = (task.values(x + distance * field) + task.values(x - distance * field)) / 2
        return float(weights @ (flipped - start))

    distance = best_distance(gain, penalty, typical) if 0 < typical < math.inf else 0.0
    attained = gain(distance) - float(penalty(distance**penalty.order))
    return {"second_order_margin": task.sign * expansion, "curvature_margin": task.sign * attained}


def _hessians(task: MartingaleTask, x: Array) -> Array:
    def gradient(values: torch.Tensor) -> torch.Tensor:
        if not values.requires_grad:
            return torch.zeros_like(points)
        return torch.autograd.grad(values.sum(), points, create_graph=True, materialize_grads=True)[0]

    with torch.enable_grad():
        points = torch.tensor(x, requires_grad=True)
        try:
            return (
                torch.stack([gradient(slope) for slope in gradient(task.sign * task.payoff(points)).T], 1)
                .detach()
                .numpy()
            )
        except (RuntimeError, NotImplementedError):  # Torch has no second derivative for some operations.
            return np.full((*x.shape, x.shape[1]), math.nan)
