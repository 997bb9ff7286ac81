"""The c-transform by search, for any loss, cost and blocks. A search may miss the supremum, so it gives an estimate."""

import math

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.penalties import TransportPenalty
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.duals.base import Coupling
from rrisk.problems.aggregation.duals.transform import TransformDual, tail_shares
from rrisk.problems.aggregation.estimate import Estimate
from rrisk.problems.aggregation.evaluation import tried_losses
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.integrand import Integrand
from rrisk.problems.aggregation.refine.arrangement import block_order
from rrisk.problems.aggregation.settings import DualSettings
from rrisk.training.module import RiskModule
from rrisk.training.ranks import split_tasks
from rrisk.training.settings import NetworkFactory

_POOL = 512  # A power of 2.
_TRIES = 16  # For each scenario in each round.
_MOST_ROUNDS = 8
_TASK_VALUES = 8192
_THOROUGH_UP_TO = 2**17  # Values in the sample. Beyond, the last search is no longer than those in training.


class SearchedDual(TransformDual):
    """Each block of y is the scenario's own, or one from a pool that spans the block's law."""

    threshold: Tensor

    def __init__(
        self,
        discrete: DiscreteProblem,
        side: str,
        penalty: TransportPenalty,
        settings: DualSettings,
        network: NetworkFactory | None,
    ) -> None:
        super().__init__(discrete, side, penalty, settings, network)
        self.register_buffer(
            "threshold", torch.tensor(self.integrand.threshold(discrete.losses, discrete.weights), dtype=torch.float64)
        )
        self._orders = [block_order(discrete.values, block) for block in discrete.blocks]
        self._levels = [np.cumsum(discrete.weights[order]) for order in self._orders]
        self._ranks = self._rank_table()
        self.rounds = min(2 + len(discrete.blocks), _MOST_ROUNDS)
        if self.is_flat and len(discrete.blocks) > 2:
            self.rounds = 1  # Random tries seldom hit the part that pays, which column generation finds after the fit.
        self.batch_share = 8 * math.ceil(len(discrete.blocks) / 16)  # Each scenario is tried at many points.

    def draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, ...]:
        rows, weights = self.pick(rng, size)
        return self.discrete.values[rows], self.discrete.places[rows], self._ranks[rows], _keys(rng, size), weights

    def objective(self, batch: tuple[Tensor, ...], module: RiskModule) -> Tensor:
        *scenarios, weights = batch
        multiplier = self.scaled_multiplier()
        rng = np.random.default_rng(module.global_step if self.training else 0)
        suprema, _, losses = self._suprema(scenarios, multiplier, rng, self.rounds)
        if self.training and self.discrete.mass is not None and not self.integrand.two_pieces:
            both = module.gathered(torch.stack([losses[0], weights.double()], 1))
            quantile = tail_shares(both[:, 0], both[:, 1] / both[:, 1].sum(), self.discrete.mass)[1]
            # τ must not outrun the potentials: with stale ones, a higher τ calls for a higher one still.
            move = (quantile - self.threshold).clamp(-self.discrete.scale / 4, self.discrete.scale / 4)
            self.threshold += 0.05 * module.rate_factor(module.global_step) * move
            module.record(tau=self.threshold.clone())
        return self.total(module, suprema.T, weights, multiplier)

    def coupling(self, discrete: DiscreteProblem) -> Coupling:
        ranks = self._ranks[np.searchsorted(self.discrete.rows, discrete.rows)]
        multiplier = self.scaled_multiplier().detach()
        tables = discrete.values, discrete.places, ranks, _keys(np.random.default_rng(0), len(discrete))
        rounds = self.rounds * (3 if discrete is self.discrete and discrete.values.size <= _THOROUGH_UP_TO else 1)
        parts = np.array_split(np.arange(len(discrete)), math.ceil(discrete.values.size / _TASK_VALUES))

        def search(part: int) -> list[Array]:
            batch = [torch.tensor(table[parts[part]], device=self.device) for table in tables]
            with torch.no_grad():
                found = self._suprema(batch, multiplier, np.random.default_rng([1, part]), rounds)
            return [each.double().cpu().numpy() for each in found[:2]]

        suprema, targets = (
            np.concatenate(each, 1) for each in zip(*split_tasks(search, range(len(parts))), strict=True)
        )
        integrand = Integrand(discrete, self.side)
        suprema *= self.discrete.scale
        suprema[-1] += integrand.sign * self.centre / ((discrete.mass or 1.0) if integrand.two_pieces else 1.0)
        influence, chosen = integrand.joined(suprema)
        line = Line(self.transport_multiplier(), float(discrete.weights @ influence), influence)
        estimate = None
        if discrete is self.discrete and (discrete.mass is None or integrand.two_pieces):
            estimate = Estimate(discrete, self.side, self.potentials.table(discrete.values), line.multiplier, suprema)
        return Coupling(targets[chosen, np.arange(len(discrete))], line, estimate=estimate)

    def _suprema(
        self, scenarios: list[Tensor], multiplier: Tensor, rng: np.random.Generator, rounds: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each piece and scenario: the supremum with its gradient, where it is taken, and the loss there."""
        risks, places, ranks, keys = scenarios
        discrete, size, blocks = self.discrete, len(risks), len(self.discrete.blocks)
        pool = self._pool(rng)
        values, spots = (
            torch.cat([own.new_tensor(np.take_along_axis(table, pool[:, discrete.block_of], 0)), own])
            for table, own in ((discrete.values, risks), (discrete.places, places))
        )
        spots, heights = spots.float(), self.potentials.standard(self.potentials.standardised(values))
        pieces = 2 if self.integrand.two_pieces else 1
        home = torch.arange(_POOL, _POOL + size, device=self.device)[None, None, :].expand(blocks, pieces, size)
        near = (ranks.T * _POOL).long().clamp(max=_POOL - 1)[:, None, None, :]
        block_of = ranks.new_tensor(discrete.block_of).long()
        values = values.T.contiguous()
        spots = spots.T.contiguous()

        def worth(at: Tensor, heights: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
            """`at` is (blocks, ..., pieces, scenarios). The losses are those of the last piece."""
            rows = at if discrete.univariate else at[block_of]
            arrivals = spots.gather(1, rows.flatten(1)).view(len(rows), -1, size)
            moves = (arrivals - spots[:, None, _POOL:]).view(rows.shape).movedim(0, -1)
            points = _taken(values, rows[..., -1, :])
            losses = tried_losses(discrete.loss, points)
            found = -heights.T.gather(1, at.flatten(1)).sum(0).view(at.shape[1:]) - multiplier * discrete.cost.of(moves)
            found[..., -1, :] += self._gain(losses).float()
            return found, losses

        with torch.no_grad():
            best, top = home, worth(home, heights, multiplier)[0]
            for number in range(rounds):
                changes, jumps, steps = (
                    best.new_tensor(part)[:, :, None, None] for part in _moves(rng, blocks, number)
                )
                here = torch.where(best[:, None] < _POOL, best[:, None], near)
                moved = torch.where(
                    changes == 2, (here + jumps * keys) & (_POOL - 1), (here + steps * keys.sign()).clamp(0, _POOL - 1)
                )
                tried = torch.where(changes == 0, best[:, None], torch.where(changes == 3, home[:, None], moved))
                found, winner = worth(tried, heights, multiplier)[0].max(0)
                chosen = tried.gather(1, winner[None, None].expand(blocks, 1, pieces, size))[:, 0]
                best, top = torch.where(found > top, chosen, best), torch.maximum(found, top)
        found, losses = worth(best, heights, multiplier)
        return found + heights[_POOL:].sum(1), _taken(values, best[block_of]), losses[None]

    def _gain(self, losses: Tensor) -> Tensor:
        if self.discrete.mass is not None and self.integrand.two_pieces:
            return (losses - self.centre) / (self.discrete.scale * self.discrete.mass)
        return self.integrand.of(losses - self.centre, self.threshold - self.centre) / self.discrete.scale

    def _pool(self, rng: np.random.Generator) -> np.ndarray:
        """Rows for each block, in its order: even in the arcsine of the level, which reaches far into the tails."""
        levels = np.sin((np.arange(_POOL) + rng.random()) / _POOL * np.pi / 2) ** 2
        pairs = zip(self._orders, self._levels, strict=True)
        return np.column_stack([order[np.searchsorted(ends, levels).clip(max=len(order) - 1)] for order, ends in pairs])

    def _rank_table(self) -> Array:
        """Each scenario's place among the pool's, as a share."""
        ranks = np.empty((len(self.discrete), len(self._orders)))
        for block, (order, ends) in enumerate(zip(self._orders, self._levels, strict=True)):
            ranks[order, block] = np.arcsin(np.sqrt((ends - self.discrete.weights[order] / 2).clip(0, 1))) * 2 / np.pi
        return ranks


def _taken(table: Tensor, rows: Tensor) -> Tensor:
    """The points (..., risks) from a table (risks, n) at the rows (risks, ...)."""
    return table.gather(1, rows.flatten(1)).view(rows.shape).movedim(0, -1).contiguous()


def _keys(rng: np.random.Generator, size: int) -> np.ndarray:
    """All scenarios of a batch try the same moves. A signed odd factor for each makes them land apart."""
    return 2 * rng.integers(-_POOL // 2, _POOL // 2, size=size) + 1


def _moves(rng: np.random.Generator, blocks: int, number: int) -> tuple[np.ndarray, ...]:
    """For each block and try: what to do (0 keep, 1 step, 2 jump, 3 go home), the jump and the step.

    The first round jumps in many blocks at once; later ones mostly step, in one or two.
    """
    shape = (blocks, _TRIES)
    active = rng.random(shape) < (0.6 if number == 0 else 1 / blocks)
    active[rng.integers(blocks, size=_TRIES), np.arange(_TRIES)] = True
    kinds = rng.choice([1, 2, 3], shape, p=[0.3, 0.7, 0.0] if number == 0 else [0.6, 0.3, 0.1])
    steps = rng.normal(size=shape) * (_POOL / 4) ** rng.uniform(0.2, 1, _TRIES)
    return active * kinds, rng.integers(_POOL, size=shape), steps.round().astype(int)
