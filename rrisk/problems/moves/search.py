"""The best move of each scenario, for a payoff that is known only by its values and gradients.

A gradient never leaves flat ground, so the search has three stages:

1. Exploration, by a few scenarios, finds higher ground and its edges for all the others.
2. Planning. Every step of the local search is tried on a sample, and those that add next to nothing are left out. So
   the better a network's proposed moves are, the less is searched.
3. The local search of every scenario, which keeps its best move at three nearby costs.

It is local all the same: a set in which no scenario and no probe lands is missed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.optimise.multiplier import bisect
from rrisk.problems.moves.ascent import (
    Origins,
    along_axes,
    ascend,
    norm,
    on_device,
    picked,
    promising,
    rows_for,
    unit,
    where,
)
from rrisk.problems.moves.edges import LevelSets, give_back, nearest
from rrisk.problems.moves.exploration import Exploration
from rrisk.problems.moves.task import Multipliers, Proposal, Task
from rrisk.training.ranks import split_rows

Item = TypeVar("Item")
Found = TypeVar("Found", bound=tuple[Tensor, ...])


@dataclass(frozen=True)
class SearchSettings:
    cuts: int = 8  # Of a projection on a level set.
    sample: int = 384  # The scenarios on which the steps are planned.
    large: int = 2**18  # From so many scenarios on, time counts for more than the last per cent.
    cost_factors: tuple[float, ...] = (0.6, 1.0, 1.6)  # A move is kept for each of these multiples of the cost.
    # What was found at one cost serves within these factors of it.
    moves_last: float = 1.4
    plan_lasts: float = 3.0
    exploration_lasts: float = 8.0

    def negligible(self, rows: int) -> float:
        """The share of the net gain that is not worth a further step on so many scenarios."""
        return 1.5e-2 if rows >= self.large else 1e-3


SEARCH = SearchSettings()


class Search:
    """Finds the best moves, and remembers enough to answer quickly at a nearby cost.

    `propose` gives a network's moves, to start from. An `exploration` may come from a search of other scenarios.
    """

    def __init__(
        self, task: Task, propose: Callable[[Array], Proposal] | None = None, exploration: Exploration | None = None
    ) -> None:
        self.task = task
        self.propose = propose
        self.exploration = exploration
        self._plans: dict[tuple[Any, ...], tuple[float, list[Any]]] = {}
        self._origins: tuple[Array, Origins] | None = None
        self._found: tuple[Origins, Incumbents] | None = None

    def best(self, x: Array, multipliers: Multipliers) -> Array:
        """The best move of each scenario, which is none if none pays."""
        origins = self.origins(x, multipliers)
        held = self.incumbents(origins)
        tolerance = 1e-7 if len(x) <= SEARCH.sample else SEARCH.negligible(len(x)) / 20

        def adjusted(rows: Tensor) -> tuple[Tensor]:
            block = origins[rows]
            moves = ascend(block, Incumbents(held.moves[rows], held.gains[rows]).best(block)[0], tolerance)
            if block.tilt.any():
                home = ascend(block, block.ideal(torch.zeros_like(moves)), tolerance)
                moves = torch.where((block.net(home) > block.net(moves))[:, None], home, moves)
            return (torch.where(block.net(moves)[:, None] > 0, moves, 0.0),)

        return _in_blocks(adjusted, origins)[0].cpu().numpy()

    def origins(self, x: Array, multipliers: Multipliers) -> Origins:
        """Calls in a row with the same array share their points, by which `incumbents` knows them."""
        if self._origins is None or self._origins[0] is not x:
            self._origins = x, Origins.of(self.task, x, multipliers)
        return self._origins[1].priced(multipliers)

    def incumbents(self, origins: Origins) -> Incumbents:
        """The best moves at costs near the origins' own."""
        if self._found is not None and _is_near(origins, self._found[0]):
            return self._found[1]
        exploration = self._explored(origins)
        tolerance = SEARCH.negligible(len(origins)) / 20

        def begun(rows: Tensor) -> MoveSteps:
            block = origins[rows]
            proposed = torch.zeros_like(block.z)
            if self.propose is not None:
                proposed = on_device(self.propose(self.task.framed(block.z).cpu().numpy()).moves[:, 0])
            return MoveSteps(block, Incumbents.none(block), proposed, exploration, tolerance)

        def nets(tried: Sequence[Step], rows: Tensor) -> Tensor:
            local = begun(rows)
            found = [torch.zeros_like(local.origins.base)]
            for step in tried:
                step(local)
                found.append(local.held.best(local.origins)[1].clamp_min(0))
            return torch.stack(found, 1)

        def searched(rows: Tensor) -> Incumbents:
            local = begun(rows)
            for step in steps:
                step(local)
            return local.held

        offered = STEPS if self.propose is None else (MoveSteps.as_proposed, MoveSteps.from_proposal, *STEPS)
        steps = self.planned(offered, origins, lambda rows: lambda tried: split_rows(partial(nets, tried), rows))
        self._found = None  # Its memory is free for the new moves.
        self._found = origins, _in_blocks(searched, origins)
        return self._found[1]

    def planned(
        self,
        steps: Sequence[Item],
        origins: Origins,
        trial_on: Callable[[Tensor], Callable[[Sequence[Item]], Tensor]],
        sample: int = SEARCH.sample,
    ) -> Sequence[Item]:
        """The steps that pay on a sample. `trial_on(rows)(steps)` is each row's net gain at first, and after each."""
        if len(origins) <= SEARCH.sample:
            return steps
        cost, kept = self._plans.get(tuple(steps), (math.nan, []))
        if not _within(origins.cost / cost, SEARCH.plan_lasts):
            rows, weights = self._explored(origins).stratified(origins, sample)
            trial = trial_on(rows)
            kept = _paying(steps, lambda tried: weights @ trial(tried), SEARCH.negligible(len(origins)))
            self._plans[tuple(steps)] = origins.cost, kept
        return kept

    def _explored(self, origins: Origins) -> Exploration:
        if self.exploration is None or not _within(origins.cost / self.exploration.cost, SEARCH.exploration_lasts):
            self.exploration = Exploration.of(origins)
        return self.exploration


def _paying(steps: Sequence[Item], totals_of: Callable[[Sequence[Item]], Tensor], negligible: float) -> list[Item]:
    """The steps that add more than this share. `totals_of` gives a sample's total before some steps, and after each."""
    totals = totals_of(steps)
    if not 0 < totals[-1] < math.inf:  # The sample cannot tell.
        return list(steps)
    shares = (totals.diff() / totals[-1]).tolist()
    kept = [step for step, share in zip(steps, shares, strict=True) if share > negligible]
    enough = totals[-1] * (1 - negligible - sum(share for share in shares if share <= negligible))
    for step in kept[:-1] if len(kept) > 2 else ():  # A later step may also do the work of an earlier one.
        others = [other for other in kept if other is not step]
        if totals_of(others)[-1] >= enough:
            kept = others
    return kept


def _in_blocks(function: Callable[[Tensor], Found], origins: Origins) -> Found:
    """`function` of the origins' row numbers, shared among the ranks and worked through in blocks."""

    def share(rows: Tensor) -> Found:
        blocks = [function(block) for block in rows.split(rows_for(origins.z.shape[1]))]
        joined: Any = getattr(blocks[0], "_make", tuple)
        return joined(map(torch.cat, zip(*blocks, strict=True)))

    return split_rows(share, torch.arange(len(origins), device=origins.z.device))


def _is_near(origins: Origins, earlier: Origins) -> bool:
    if origins.z is not earlier.z or not _within(origins.cost / earlier.cost, SEARCH.moves_last):
        return False
    turned = float(norm(origins.tilt[:64] - earlier.tilt[:64]).max())
    return turned <= 0.1 * origins.cost * origins.task.length ** (origins.task.order - 1)


def _within(ratio: float, factor: float) -> bool:
    return 1 / factor <= ratio <= factor


class Incumbents(NamedTuple):
    """For each origin and each multiple of the cost, the best move so far (n, 3, d) and its gain (n, 3)."""

    moves: Tensor
    gains: Tensor

    @classmethod
    def none(cls, origins: Origins) -> Incumbents:
        shape = (len(origins), len(SEARCH.cost_factors))
        return cls(origins.z.new_zeros(*shape, origins.z.shape[1]), origins.z.new_zeros(shape))

    @property
    def boldest(self) -> Tensor:
        """The move at the lowest cost, which may pay at the true one once it has been shortened."""
        return self.moves[:, 0]

    def best(self, origins: Origins) -> tuple[Tensor, Tensor]:
        """The best of the moves at the origins' cost, and its net gain.

        A move that loses goes before staying, since it may pay once it has been shortened.
        """
        nets = self.gains - origins.price(self.moves)
        net, column = nets.masked_fill(norm(self.moves) == 0, -math.inf).max(1)
        return picked(self.moves, column), net

    def offer(self, origins: Origins, moves: Tensor, rows: Tensor | slice = slice(None)) -> None:
        """Keep those of the moves, one for each of the `rows`, that are better."""
        origins = origins[rows]
        factors = moves.new_tensor(SEARCH.cost_factors)
        gains = origins.gain(moves)[:, None]
        held_moves = self.moves[rows]
        held_gains = self.gains[rows]
        better = gains - origins.price(moves[:, None], factors) > held_gains - origins.price(held_moves, factors)
        self.moves[rows] = torch.where(better[..., None], moves[:, None], held_moves)
        self.gains[rows] = torch.where(better, gains, held_gains)


@dataclass(frozen=True)
class MoveSteps:
    """Some origins, and the moves that a network has `proposed`. Each method is a step, which may improve `held`."""

    origins: Origins
    held: Incumbents
    proposed: Tensor
    exploration: Exploration
    tolerance: float

    def as_proposed(self) -> None:
        self.held.offer(self.origins, self.proposed)

    def from_proposal(self) -> None:
        """A network's move may stop just short of a jump, so longer ones are tried too."""
        stretched = self.proposed[:, None] * self.proposed.new_tensor([1.0, 1.05, 1.2, 1.6])[:, None]
        self._refine(promising(self.origins, stretched))

    def from_home(self) -> None:
        self._refine(self.origins.ideal(torch.zeros_like(self.proposed)))

    def into_cells(self) -> None:
        if len(self.exploration.facets.cells):
            for moves in self.exploration.facets.into_cells(self.origins):
                self.held.offer(self.origins, ascend(self.origins, moves, self.tolerance))

    def across_facets(self) -> None:
        if len(self.exploration.facets) > 1:
            moves = self.exploration.facets.cheapest_first(self.origins)
            self.held.offer(self.origins, ascend(self.origins, moves, self.tolerance))

    def to_target(self, rank: int, cuts: int) -> None:
        if self.exploration.has_edges or not cuts:
            rows, moves = self.exploration.ranked(self.origins, rank)
            self._refine(moves, rows, cuts)

    def outward(self) -> None:
        lengths = self.origins.task.spread * self.proposed.new_tensor([-4.0, -2.0, -1.0, -0.5, 0.5, 1.0, 2.0, 4.0])
        self._refine(
            promising(self.origins, unit(self.origins.z - self.exploration.centre)[:, None] * lengths[:, None])
        )

    def like_others(self) -> None:
        self._refine(promising(self.origins, self.exploration.moves.expand(len(self.origins), -1, -1)))

    def along_edge(self) -> None:
        if self.exploration.has_edges:
            rows = where(norm(self.held.boldest) > 0)
            self._refine(self.held.boldest[rows], rows, SEARCH.cuts)

    def giving_back(self) -> None:
        sets = LevelSets.around(self.origins, self.held.boldest)
        rows = sets.blocked(self.origins)
        self.held.offer(self.origins, give_back(sets[rows], sets.anchor[rows]) - self.origins.z[rows], rows)

    def by_axes(self) -> None:
        moves = self.exploration.moves
        tried = moves.sort(0).values[[len(moves) // 8, -1 - len(moves) // 8]]
        start, net = self.held.best(self.origins)
        start = start * (net > 0)[:, None]
        found = along_axes(self.origins, start, torch.cat([tried, torch.zeros_like(tried[:1])]))
        rows = where(norm(found - start) > 0)
        self._refine(found[rows], rows)

    def _refine(self, moves: Tensor, rows: Tensor | None = None, cuts: int = 0) -> None:
        """Climb from the moves of these rows, draw them back to the edge that stops them, and slide along that."""
        held = self.held
        rows = torch.arange(len(moves), device=moves.device) if rows is None else rows
        if not len(rows):
            return
        origins = self.origins[rows]
        moves = ascend(origins, moves, self.tolerance)
        held.offer(self.origins, moves, rows)
        sets = LevelSets.around(origins, moves)
        blocked = sets.blocked(origins)
        rows = rows[blocked]
        origins = origins[blocked]
        sets = sets[blocked]
        if not len(rows):
            return
        edge, beyond = bisect(sets.contain, sets.anchor, sets.goal, 22 if self.tolerance < 1e-4 else 14)
        if cuts:
            net = held.gains[rows, 0] - origins.price(held.boldest[rows], SEARCH.cost_factors[0])
            edge = nearest(sets, edge, 1.01 * sets.reach(origins, net, SEARCH.cost_factors[0] * origins.cost), cuts)
            beyond = torch.lerp(edge, sets.goal, 1e-4)
        held.offer(self.origins, edge - origins.z, rows)
        # Past a kink the ground slopes, and the best move may be further down.
        held.offer(self.origins, ascend(origins, beyond - origins.z, self.tolerance), rows)


Step = Callable[[MoveSteps], None]
STEPS: tuple[Step, ...] = (
    MoveSteps.into_cells,
    MoveSteps.from_home,
    MoveSteps.across_facets,
    *(partial(MoveSteps.to_target, rank=rank, cuts=0) for rank in range(4)),
    MoveSteps.outward,
    MoveSteps.like_others,
    MoveSteps.along_edge,
    *(partial(MoveSteps.to_target, rank=rank, cuts=SEARCH.cuts) for rank in range(3)),
    MoveSteps.giving_back,
    MoveSteps.by_axes,
)
