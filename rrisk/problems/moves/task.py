"""One asked point as a maximisation over moves, and what a solver finds for it.

With g the payoff times `sign`, so that more is always better, a task is to maximise the margin

    E[g(X + Y) - g(X)] - φ(E|Y| ** order)

At multipliers (λ, t), a scenario's net gain is E[g(x + Y) - g(x) - λ |Y| ** order - t · Y]. A bound on it is a ceiling,
and by weak duality no margin passes the mean ceiling plus φ*(λ). The tilt t is zero unless the mean is kept.
Scenarios are (n, d), in the user's units. Moves are in units in which their length is Euclidean.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.core.result import SavedModel
from rrisk.functions.base import Loss
from rrisk.functions.budgets import Ball, WassersteinPenalty
from rrisk.functions.structure import Structure, structure_of
from rrisk.problems.moves.scenarios import Scenarios, chunks
from rrisk.training.ranks import split_rows, work_device


class Multipliers(NamedTuple):
    """Lagrange multipliers: a move u pays cost * |u| ** order + tilt · u. Either may have a row for each scenario."""

    cost: float | Array
    tilt: Array

    def for_rows(self, rows: int) -> tuple[Array, Array]:
        return np.broadcast_to(self.cost, rows), np.broadcast_to(self.tilt, (rows, self.tilt.shape[-1]))


class Moves(NamedTuple):
    """A transport plan as a list, in the order of the scenarios: scenario `row` makes `move` with `chance`."""

    row: np.ndarray
    chance: Array
    move: Array

    @classmethod
    def of(cls, moves: Array, chances: Array | None = None, first_row: int = 0) -> Moves:
        """From one move for each scenario (n, d), or from several (n, k, d) with their chances (n, k)."""
        if chances is None:
            return cls(first_row + np.arange(len(moves)), np.ones(len(moves)), moves)
        row, column = np.nonzero(chances)
        if len(row) == chances.size:  # No copy is needed.
            return cls(first_row + row, chances.ravel(), moves.reshape(len(row), moves.shape[2]))
        return cls(first_row + row, chances[row, column], moves[row, column])

    @classmethod
    def join(cls, parts: Sequence[Moves]) -> Moves:
        joined = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.pick(np.argsort(joined.row, kind="stable"))

    def pick(self, entries: np.ndarray | slice) -> Moves:
        return Moves(*(column[entries] for column in self))

    def times(self, shares: Array) -> Moves:
        """The part of the plan that moves this share of each scenario."""
        return self._replace(chance=self.chance * shares[self.row]).pick(shares[self.row] > 0)

    def firsts(self) -> np.ndarray:
        """The first entry of each scenario."""
        return np.flatnonzero(np.diff(self.row, prepend=-1))

    def mean(self, values: Array) -> Array:
        """For each scenario, the mean of `values`, which have a row for each move."""
        firsts = self.firsts()
        weighted = (self.chance * values.T).T
        return weighted if len(firsts) == len(values) else np.add.reduceat(weighted, firsts)


class Model(NamedTuple):
    """Moves, with each scenario's mean gain `change` and its mean `moment` of |move| ** order."""

    moves: Moves
    change: Array
    moment: Array

    def mean_moves(self) -> Array:
        return self.moves.mean(self.moves.move)

    def net_gains(self, multipliers: Multipliers) -> Array:
        return self.change - multipliers.cost * self.moment - self.moves.mean(self.moves.move @ multipliers.tilt)


class Proposal(NamedTuple):
    """A network's `moves` (n, k, d) with `chances` (n, k). If it may stay, it gives the log of its `odds` of moving."""

    moves: Array
    chances: Array
    odds: Array | None = None


# The best model that a method finds for some scenarios at given multipliers.
Responder = Callable[[Array, Multipliers], Model]


class Dual(NamedTuple):
    """A margin that no model passes, if `proven`, and its Monte Carlo error. A `sharp` one meets the best model.

    `evidence` is what `rrisk verify` recomputes it from.
    """

    margin: float
    proven: bool = True
    sharp: bool = True
    error: float = 0.0
    evidence: dict[str, Any] | None = None

    def with_evidence(self, **more: Any) -> Dual:
        return self._replace(evidence={**(self.evidence or {}), **more})


def tightest(duals: Sequence[Dual | None]) -> Dual | None:
    """A bound goes before an estimate."""
    return min(filter(None, duals), key=lambda dual: (not dual.proven, dual.margin), default=None)


@dataclass(frozen=True)
class Solution:
    """A solver's model with its multipliers. `respond` gives the moves of other scenarios, if it can.

    `closed` says that no other multipliers, as far as the solver can tell, lead to a better model. `noise` is the
    standard error that a random payoff leaves in the margin.
    """

    model: Model
    multipliers: Multipliers
    respond: Responder | None = None
    closed: bool = True
    dual: Dual | None = None
    noise: float | None = None
    extra: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    models: dict[str, SavedModel] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class Transform(Protocol):
    """What the payoff's structure gives for one task. Each family has one, in its `certificate.py`."""

    exists: bool  # Whether `respond` can be called.
    closed_form: bool  # Whether it is cheap.
    tolerance: float  # The share of the margin to which it pays to search for the multipliers.

    def respond(self, x: Array, multipliers: Multipliers) -> Model: ...

    def with_dual(self, solution: Solution) -> Solution:
        """Any solver's solution, with the tightest dual side that is known."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """A subclass is a kind of move.

    The last five fields are rough sizes, which make every search independent of the units: the `spread` and the whole
    `extent` of the scenarios, the `length` of a move, the `size` of the margin, and the `multiplier` of the cost.
    The C-transform is exported if the task is `plotted`. `tables` are those of the whole problem.
    """

    degree: ClassVar[int]  # Small moves gain in proportion to this power of their length.

    payoff: Loss
    side: str
    at: dict[str, Any]
    penalty: WassersteinPenalty
    scenarios: Scenarios
    keep_mean: bool = False
    nonnegative: bool = False
    unbounded: bool = False
    plotted: bool = True
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    spread: float = 1.0
    extent: float = 0.0
    length: float = 1.0
    size: float = 1.0
    multiplier: float = 1.0

    @property
    def name(self) -> str:
        return " ".join([self.side, *(f"{key}={value:.12g}" for key, value in self.at.items())])

    @property
    def sign(self) -> int:
        return 1 if self.side == "worst" else -1

    @property
    def order(self) -> float:
        return self.penalty.order

    @property
    def dimension(self) -> int:
        return self.scenarios.x.shape[1]

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.payoff, self.dimension)

    @property
    def longest(self) -> float:
        """No search moves further. Even an outlier, which sets no unit, can reach the other scenarios."""
        return max(1e6 * self.spread, 1e6 * self.length, 10 * self.extent)

    @property
    def first_multipliers(self) -> Multipliers:
        return Multipliers(self.multiplier, np.zeros(self.dimension))

    @property
    def is_still(self) -> bool:
        """Whether the reference is known to be the best model."""
        return self.penalty == Ball(self.order, 0.0)

    @property
    def is_open(self) -> bool:
        """Whether there is anything for a solver to find."""
        return not (self.is_still or self.unbounded)

    @property
    def has_constraints(self) -> bool:
        """Whether some have multipliers of their own, which makes a solve dear."""
        return self.keep_mean

    @property
    def is_symmetric(self) -> bool:
        """Whether a long move must be balanced by one as costly the other way."""
        return False

    @property
    def is_divisible(self) -> bool:
        """Whether a scenario may follow a mixture of two models."""
        return True

    @property
    def has_single_moves(self) -> bool:
        """Whether any one move is admissible for a scenario, so that moves may be centred and merged."""
        return False

    @property
    def usual_points(self) -> int:
        """About how many points a scenario splits into."""
        return 1

    def completed(self, solution: Solution) -> Solution | None:
        """With the figures that this kind of move adds. None if the model shows that the supremum is infinite."""
        raise NotImplementedError

    def savings(self, solution: Solution) -> Array | None:
        """If the norm depends on the sample: the margin's derivative in the log of each standard deviation."""
        return None

    def on_line(self, factor: int, **changes: Any) -> Self:
        """For a payoff that is a sum over factors, the task of one. It keeps the rough sizes, but for the spread."""
        terms: Any = self.structure.factors
        whole = self.scenarios
        column = Scenarios(whole.x[:, factor, None], whole.weights, whole.source, drawn=whole.drawn)
        spread = float(self.whitened(whole.typical)[:, factor].std()) or self.spread
        size = self.size / len(terms)
        return replace(self, payoff=terms[factor], scenarios=column, spread=spread, size=size, **changes)

    def whitened(self, x: Array) -> Array:
        """Points in the units of moves."""
        return x

    def framed(self, moves: Tensor) -> Tensor:
        """Moves in the user's units."""
        return moves

    def ends(self, x: Array, moves: Array) -> Array:
        """Where the moves take the scenarios."""
        return x + moves

    def signed(self, x: Tensor, moves: Tensor) -> Tensor:
        """The signed payoff after the moves."""
        return self.sign * self.payoff(x + self.framed(moves))

    def height(self, z: Tensor) -> Tensor:
        """The signed payoff of points in the units of moves, with NaN where no model may go."""
        found = self.payoff(self.framed(z))
        found = found if self.sign > 0 else -found
        return found.masked_fill(z.amin(-1) < 0, math.nan) if self.nonnegative else found

    def values(self, points: Array) -> Array:
        """The signed payoff. Where it is undefined nothing may move, so it counts as -inf."""

        def payoffs(flat: Array) -> Array:
            return np.concatenate([self._payoffs(flat[rows]) for rows in chunks(len(flat), 16)])

        flat = points.reshape(-1, self.dimension)
        found = self.sign * shared_rows(payoffs, flat)
        return np.where(np.isnan(found), -math.inf, found).reshape(points.shape[:-1])

    def _payoffs(self, points: Array) -> Array:
        if work_device() == "cpu":
            return self.payoff.values(points)
        with torch.no_grad():
            return self.payoff(torch.tensor(points, device=work_device())).cpu().numpy()

    def moments(self, moves: Array) -> Array:
        return np.einsum("...d,...d->...", moves, moves) ** (self.order / 2)

    def model(self, x: Array, moves: Moves) -> Model:
        gains = self.values(self.ends(x[moves.row], moves.move)) - self.values(x)[moves.row]
        return Model(moves, moves.mean(gains), moves.mean(self.moments(moves.move)))

    def stay(self, x: Array) -> Model:
        return Model(Moves.of(np.zeros_like(x)), np.zeros(len(x)), np.zeros(len(x)))

    def margin(self, model: Model) -> float:
        weights = self.scenarios.weights
        return float(weights @ model.change - self.penalty(weights @ model.moment))

    def dual(self, ceilings: Array, multipliers: Multipliers) -> Dual:
        """The dual side that bounds on the scenarios' net gains give."""
        margin = float(self.scenarios.weights @ ceilings) + self.penalty.conjugate(float(multipliers.cost))
        dual = Dual(margin, error=self.scenarios.error(ceilings) if math.isfinite(margin) else 0.0)
        return dual.with_evidence(
            kind="ceilings", multiplier=multipliers.cost, tilt=multipliers.tilt, ceilings=ceilings
        )

    def shrinkage(self, moment: float) -> float:
        """The factor on all moves that brings them within a hard radius."""
        if isinstance(self.penalty, Ball) and moment > self.penalty.budget():
            return float((self.penalty.budget() / moment) ** (1 / self.order)) * (1 - 1e-15)
        return 1.0


def shared_rows(function: Callable[..., Any], *arrays: Array) -> Any:
    """As `split_rows`, but a few rows are not worth a message between the ranks."""
    return function(*arrays) if len(arrays[0]) < 256 else split_rows(function, *arrays)


def with_slopes(function: Callable[[Tensor], Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
    """The function at each point, with -inf where it is undefined, and its gradient, with 0 where it has none."""
    with torch.enable_grad():
        leaf = points.detach().requires_grad_()
        values = function(leaf)
        slopes = torch.zeros_like(points)
        if values.requires_grad:
            slopes = torch.autograd.grad(values.sum(), leaf, materialize_grads=True)[0].nan_to_num(0, 0, 0)
    return values.detach().nan_to_num(-math.inf, math.inf, -math.inf), slopes


def values_and_slopes(function: Callable[[Tensor], Tensor], points: Array) -> tuple[Array, Array]:
    """As `with_slopes`, for arrays."""
    values, slopes = with_slopes(function, torch.tensor(points, device=work_device()))
    return values.cpu().numpy(), slopes.cpu().numpy()


def length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...d,...d->...", vectors, vectors))


def unit(vectors: Array) -> Array:
    lengths = length(vectors)[..., None]
    return vectors / np.where(lengths > 0, lengths, 1.0)


def rays(dimension: int, random: int, most_axes: int = 128) -> Array:
    """Unit vectors, each with its opposite: the axes, the diagonal and so many in general position."""
    others = np.r_[np.ones((1, dimension)), np.random.default_rng(0).normal(size=(random, dimension))]
    half = unit(np.r_[np.eye(dimension)[:most_axes], others]) if dimension > 1 else np.ones((1, 1))
    return np.r_[half, -half]
