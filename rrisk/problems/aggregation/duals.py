"""The duals that `DualTransport` trains with the supremum over y taken outright.

    minimise over λ >= 0 and h:   φ*(λ) + Σ E h_i(X_i) + E sup_y [f(y) - Σ h_i(y_i) - λ c(X, y)]

φ is the penalty on the cost, so φ*(λ) = λ x radius for a ball, and f is the `Integrand`. `AffineDual` takes the
supremum exactly on the potentials' knots, and `SearchedDual` by a random search. Both work on batches, in float32 and
in multiples of the loss's scale. So their values prove nothing: `certificate` does that, from the trained potentials.

Source: Eckstein, Kupper and Pohl, Robust risk aggregation with neural networks (2020), equations (3) and (13).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.functions.budgets import TransportPenalty
from rrisk.problems.aggregation.certificate import affine_line
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.integrand import Estimate, Integrand, affine_pieces, tried_losses
from rrisk.problems.aggregation.networks import KNOTS, KnotPotentials, Potentials
from rrisk.problems.aggregation.repair import block_order
from rrisk.problems.aggregation.settings import DualSettings
from rrisk.problems.measures import DualLine
from rrisk.training.module import RiskModule
from rrisk.training.ranks import split_tasks
from rrisk.training.settings import NetworkFactory

_POOL = 512  # The values of each block that a search may try. A power of 2.


@dataclass(frozen=True)
class LearnedLaw:
    """Where the learned law sends each scenario, and the dual line as the module itself sees it."""

    targets: Array
    line: DualLine
    figures: dict[str, float] = field(default_factory=dict)
    estimate: Estimate | None = None  # What `line` came from, if further moves can be tried on it.

    def diagnostics(self, discrete: DiscreteProblem) -> dict[str, float]:
        """The cost used, and the largest distance between a marginal and its target, in standard deviations."""
        levels = (np.arange(512) + 0.5) / 512
        wanted = discrete.quantiles(levels)
        found = np.quantile(self.targets, levels, axis=0, weights=discrete.weights, method="inverted_cdf")
        errors = np.abs(found - wanted).mean(0) / np.where(discrete.deviations > 0, discrete.deviations, np.inf)
        cost = discrete.weights @ discrete.cost.of(discrete.place(self.targets) - discrete.places)
        return {"transport_cost": float(cost), "marginal_error": float(errors.max()), **self.figures}


class AggregationDual(nn.Module):
    """What every form of the dual offers to the module."""

    potentials_type: type[Potentials]
    is_flat = False  # Whether the loss was seen to have next to no gradient.
    batch_share = 1  # The batch is `batch_size` over this.

    def __init__(
        self,
        discrete: DiscreteProblem,
        side: str,
        penalty: TransportPenalty,
        settings: DualSettings,
        network: NetworkFactory | None,
    ) -> None:
        super().__init__()
        self.discrete = discrete
        self.side = side
        self.penalty = penalty
        self.settings = settings
        self.potentials = self.potentials_type.scaled_to(discrete, settings, network)
        self.integrand = Integrand(discrete, side)
        self.centre = float(discrete.weights @ discrete.losses)  # Taken off the loss, to keep float32 for its changes.

    @property
    def device(self) -> torch.device:
        return self.potentials.unit.device

    def draw(self, rng: np.random.Generator, size: int) -> Any:
        raise NotImplementedError

    def objective(self, batch: Any, module: RiskModule) -> Tensor:
        raise NotImplementedError

    def transport_multiplier(self) -> float:
        """λ in the problem's own units."""
        raise NotImplementedError

    def law(self, discrete: DiscreteProblem) -> LearnedLaw:
        """For the dual's own scenarios, or some of them."""
        raise NotImplementedError

    def adam_betas(self, steps: int) -> tuple[float, float]:
        raise NotImplementedError


class TransformDual(AggregationDual):
    """The supremum is taken, so g, γ and the sampling measure drop out. λ is trained with the potentials."""

    potentials_type = KnotPotentials
    potentials: KnotPotentials

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        low, high = self._slope_range()
        self.knot_rows = self.potentials.place_knots(self.discrete, low, high)
        self.log_multiplier = nn.Parameter(torch.zeros(()))
        self._first_multiplier = self.penalty.fixed_multiplier or self._multiplier_guess((high - low) / 2)
        self.pick = _importance_sampler(self.discrete)

    def transport_multiplier(self) -> float:
        return self.penalty.fixed_multiplier or float(self.scaled_multiplier().detach()) * self.discrete.scale

    def scaled_multiplier(self) -> Tensor:
        speed = 3.0 if self.penalty.fixed_multiplier is None else 0.0
        return self._first_multiplier / self.discrete.scale * (speed * self.log_multiplier).exp()

    def adam_betas(self, steps: int) -> tuple[float, float]:
        return 0.8, 0.95  # A short memory of gradient sizes lets λ fall to 0 when the radius does not bind.

    def total(self, module: RiskModule, suprema: Tensor, weights: Tensor, multiplier: Tensor) -> Tensor:
        """The dual value from each piece's supremum, Σ h_i(x_i) included, as (scenarios, pieces)."""
        rows = module.gathered(torch.cat([suprema, weights[:, None]], 1))
        suprema, weights = rows[:, :-1], rows[:, -1].detach() / rows[:, -1].detach().sum()
        scale = self.discrete.scale
        value = 0 * multiplier  # DDP needs every parameter to take part, a fixed multiplier too.
        if not self.penalty.fixed_multiplier:
            value = self.penalty.conjugate(multiplier.double() * scale).float() / scale
        if not self.integrand.two_pieces:
            return value + weights @ suprema.amax(1)
        excess = suprema[:, 1:].amax(1) - suprema[:, 0]
        shares, threshold = _tail_shares(excess.detach(), weights, self.discrete.tail)
        module.record(tau=threshold * self.discrete.tail * scale + self.centre)
        return value + weights @ suprema[:, 0] + shares @ excess

    def _slope_range(self) -> tuple[Array, Array]:
        """Optimal potentials are no steeper than the integrand."""
        discrete = self.discrete
        in_step = discrete.quantiles(np.linspace(0.02, 0.98, 512))
        gradients = discrete.loss.gradient(np.vstack([in_step, np.random.default_rng(0).permuted(in_step, axis=0)]))
        slopes = self.integrand.sign * gradients
        if discrete.mass is not None:
            slopes = np.vstack([slopes / discrete.mass, np.zeros(discrete.dimension)])
        low, high = slopes.min(0), slopes.max(0)
        # Column generation takes over where it knows the true cost of making room. Elsewhere any slope helps.
        is_taken_over = discrete.is_l1 and self.side == "worst" and affine_pieces(discrete, self.side) is None
        self.is_flat = bool(gradients.any(1).mean() < (0.3 if is_taken_over else 0.01))
        deviations = np.where(discrete.deviations > 0, discrete.deviations, np.inf)
        widen = np.maximum(0.05 * discrete.scale / deviations / discrete.dimension - (high - low), 0) / 2
        return low - widen, high + widen

    def _multiplier_guess(self, half_spans: Array) -> float:
        """The multiplier at which moving a typical risk by its deviation just pays."""
        discrete = self.discrete
        variances = discrete.weights @ (discrete.places - discrete.weights @ discrete.places) ** 2
        reach = np.sqrt(variances) ** discrete.cost.exponent * (discrete.deviations > 0)
        multipliers = (half_spans * discrete.deviations)[reach > 0] / reach[reach > 0]
        guess = float(np.median(multipliers)) if len(multipliers) else 1.0
        # The best λ is the penalty's slope at some cost. A start far above the largest would overflow φ*(λ).
        return min(guess, self.penalty.slope(discrete.largest_cost) or guess)


class AffineDual(TransformDual):
    """For a max-affine loss and a separable cost: one transform for each pair of a risk and a slope that it has."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        discrete = self.discrete
        pieces = affine_pieces(discrete, self.side)
        assert pieces is not None
        slopes, intercepts = pieces
        pairs = [(column, slope) for column in range(discrete.dimension) for slope in np.unique(slopes[:, column])]
        self.columns = np.array([column for column, _ in pairs])
        knots, places = (
            np.take_along_axis(table, self.knot_rows.T, 0).T for table in (discrete.values, discrete.places)
        )
        offsets = (
            self.centre if discrete.mass is None else np.sign(np.arange(len(slopes))) * self.centre / discrete.mass
        )
        self.tables = {
            "gains": np.array([slope * (knots[column] - discrete.means[column]) for column, slope in pairs])
            / discrete.scale,
            "costs": discrete.cost.of((places[:, :, None] - places[:, None, :])[..., None])[self.columns],
            "members": np.array([slopes[:, column] == slope for column, slope in pairs]),
            "intercepts": (intercepts - offsets) / discrete.scale,
        }
        cells, shares = self.potentials.locate(self.potentials.standardised(torch.tensor(discrete.values)))
        self._cells, self._shares = cells.T.to(torch.uint8).contiguous().numpy(), shares.T.contiguous().numpy()
        self._move_tables()

    def _move_tables(self) -> None:
        # Not buffers: DDP would send them at every step.
        self.tensors = {k: torch.tensor(v, dtype=torch.float32, device=self.device) for k, v in self.tables.items()}
        self.risk_of_pair = torch.tensor(self.columns, device=self.device)

    def draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, ...]:
        rows, weights = self.pick(rng, size)
        return self._cells.take(rows, 0), self._shares.take(rows, 0), weights

    def objective(self, batch: tuple[Tensor, ...], module: RiskModule) -> Tensor:
        cells, shares, weights = batch
        if self.risk_of_pair.device != weights.device:
            self._move_tables()
        tables, multiplier = self.tensors, self.scaled_multiplier()
        heights = self.potentials.heights()[self.risk_of_pair]
        gains = tables["gains"] - heights
        with torch.no_grad():
            best = torch.addcmul(gains[:, None, :], tables["costs"], multiplier, value=-1).max(2).indices
        at_knots = heights + gains.gather(1, best) - multiplier * tables["costs"].gather(2, best[..., None])[..., 0]
        left = cells.T.long()[self.risk_of_pair]
        between = (
            at_knots[:, : KNOTS - 1].gather(1, left) + at_knots.diff().gather(1, left) * shares.T[self.risk_of_pair]
        )
        return self.total(module, torch.addmm(tables["intercepts"], between.T, tables["members"]), weights, multiplier)

    def law(self, discrete: DiscreteProblem) -> LearnedLaw:
        line, targets = affine_line(discrete, self.potentials.table(discrete.values), self.transport_multiplier())
        return LearnedLaw(targets, line)


class SearchedDual(TransformDual):
    """For any loss, cost and blocks. Each block of y is the scenario's own, or one from a pool that spans its law."""

    threshold: Tensor

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        discrete = self.discrete
        threshold = self.integrand.threshold(discrete.losses, discrete.weights)
        self.register_buffer("threshold", torch.tensor(threshold, dtype=torch.float64))
        self._orders = [block_order(discrete.values, block) for block in discrete.blocks]
        self._levels = [np.cumsum(discrete.weights[order]) for order in self._orders]
        self._ranks = self._rank_table()
        # Random tries seldom hit the part of a flat loss that pays, which column generation finds after the fit.
        self.rounds = 1 if self.is_flat and len(discrete.blocks) > 2 else min(2 + len(discrete.blocks), 8)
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
            quantile = _tail_shares(both[:, 0], both[:, 1] / both[:, 1].sum(), self.discrete.mass)[1]
            # τ must not outrun the potentials: with stale ones, a higher τ calls for a higher one still.
            move = (quantile - self.threshold).clamp(-self.discrete.scale / 4, self.discrete.scale / 4)
            self.threshold += 0.05 * module.rate_factor(module.global_step) * move
            module.record(tau=self.threshold.clone())
        return self.total(module, suprema.T, weights, multiplier)

    def law(self, discrete: DiscreteProblem) -> LearnedLaw:
        ranks = self._ranks[np.searchsorted(self.discrete.rows, discrete.rows)]
        multiplier = self.scaled_multiplier().detach()
        tables = discrete.values, discrete.places, ranks, _keys(np.random.default_rng(0), len(discrete))
        # The last search is longer than those in training, unless the sample is large.
        rounds = self.rounds * (3 if discrete is self.discrete and discrete.values.size <= 2**17 else 1)
        parts = np.array_split(np.arange(len(discrete)), math.ceil(discrete.values.size / 8192))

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
        suprema[-1] += integrand.sign * self.centre / (discrete.tail if integrand.two_pieces else 1.0)
        influence, chosen = integrand.joined(suprema)
        line = DualLine(self.transport_multiplier(), float(discrete.weights @ influence), influence)
        estimate = None
        if discrete is self.discrete and (discrete.mass is None or integrand.two_pieces):
            estimate = Estimate(discrete, self.side, self.potentials.table(discrete.values), line.multiplier, suprema)
        return LearnedLaw(targets[chosen, np.arange(len(discrete))], line, estimate=estimate)

    def _suprema(
        self, scenarios: list[Tensor], multiplier: Tensor, rng: np.random.Generator, rounds: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each piece and scenario: the supremum with its gradient, where it is taken, and the loss there."""
        risks, places, ranks, keys = scenarios
        discrete, size, blocks = self.discrete, len(risks), len(self.discrete.blocks)
        pool = self._pool(rng)
        values, spots = (
            torch.cat([own.new_tensor(discrete.combined(table, pool)), own])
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
        if self.integrand.two_pieces:
            return (losses - self.centre) / (self.discrete.scale * self.discrete.tail)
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


def _tail_shares(values: Tensor, weights: Tensor, mass: float) -> tuple[Tensor, Tensor]:
    """The mass that each value gives to the upper tail, and the tail's threshold."""
    descending, order = values.sort(descending=True)
    ahead = weights[order].cumsum(0) - weights[order]
    taken = (mass - ahead).clamp(min=0).minimum(weights[order])
    last = (ahead < mass).sum(0, keepdim=True) - 1
    return torch.zeros_like(weights).scatter(0, order, taken), descending.gather(0, last)[0]


def _importance_sampler(
    discrete: DiscreteProblem,
) -> Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]]:
    """Draws rows with their weights: evenly spaced along the loss, and more often where it or a risk is extreme."""
    order = np.argsort(discrete.losses, kind="stable")
    beyond = np.empty(len(discrete))
    beyond[order] = np.cumsum(discrete.weights[order][::-1])[::-1]
    for ascending in discrete.orders:
        beyond[ascending] = np.minimum(beyond[ascending], np.cumsum(discrete.weights[ascending][::-1])[::-1])
    boost = np.ones(len(discrete)) if discrete.mass is None else 1 / (beyond + discrete.mass / 4) ** 0.75
    cumulative = np.cumsum((discrete.weights * boost)[order])
    ratios = (cumulative[-1] / boost).astype(np.float32)

    def pick(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        spots = (np.arange(size) + rng.random()) / size * cumulative[-1]
        rows = order[np.searchsorted(cumulative, spots).clip(max=len(order) - 1)]
        return rows, ratios[rows]

    return pick


def _taken(table: Tensor, rows: Tensor) -> Tensor:
    """The points (..., risks) from a table (risks, n) at the rows (risks, ...)."""
    return table.gather(1, rows.flatten(1)).view(rows.shape).movedim(0, -1).contiguous()


def _keys(rng: np.random.Generator, size: int) -> np.ndarray:
    """All scenarios of a batch try the same moves. A signed odd factor for each makes them land apart."""
    return 2 * rng.integers(-_POOL // 2, _POOL // 2, size=size) + 1


def _moves(rng: np.random.Generator, blocks: int, number: int, tries: int = 16) -> tuple[np.ndarray, ...]:
    """For each block and try: what to do (0 keep, 1 step, 2 jump, 3 go home), the jump and the step.

    The first round jumps in many blocks at once; later ones mostly step, in one or two.
    """
    shape = (blocks, tries)
    active = rng.random(shape) < (0.6 if number == 0 else 1 / blocks)
    active[rng.integers(blocks, size=tries), np.arange(tries)] = True
    kinds = rng.choice([1, 2, 3], shape, p=[0.3, 0.7, 0.0] if number == 0 else [0.6, 0.3, 0.1])
    steps = rng.normal(size=shape) * (_POOL / 4) ** rng.uniform(0.2, 1, tries)
    return active * kinds, rng.integers(_POOL, size=shape), steps.round().astype(int)
