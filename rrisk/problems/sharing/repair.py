"""The attained side of a learned allocation, for any risk measures.

The total capital is convex in the slopes, (cells, agents), whose rows lie on the simplex. `polished` descends on them
by accelerated projected gradient, and adds knots around the kinks. `simplified` then drops the knots and the mixtures
that gain next to nothing, so that a treaty of a few layers reads as one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rrisk.functions.measures import RiskMeasure
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.networks import MOST_LAYERS, Allocation


@dataclass(frozen=True)
class SharingRepairSettings:
    strata: int = 4096  # Descent sees the law in so many. Its result is valued on the whole law.
    rounds: int = 3
    refined_cells: int = 16  # Each round cuts so many cells into `parts`.
    parts: int = 8
    dearer: float = 0.2  # An agent whose price is this share above the mean is dropped from a cell.
    simplicity_cost: float = 1e-6  # What plain layers may add to the capital, as a share of it.


SETTINGS = SharingRepairSettings()


def polished(law: SortedLaw, measures: Sequence[RiskMeasure], allocation: Allocation, steps: int) -> Allocation:
    """Descend for at most `steps`, adding knots around the kinks on the way. The capital never rises."""
    best = capital(law, measures, allocation)
    for _ in range(SETTINGS.rounds if steps else 0):
        finer = _refined(law, allocation)
        finer = _descend(law.coarsened(SETTINGS.strata, finer.knots), measures, finer, -(-steps // SETTINGS.rounds))
        if (reached := capital(law, measures, finer)) <= best:
            allocation = finer
            best = reached
    pruned = _pruned(law, measures, allocation) if steps else allocation
    return pruned if capital(law, measures, pruned) <= best + 1e-12 * abs(best) else allocation


def simplified(law: SortedLaw, measures: Sequence[RiskMeasure], allocation: Allocation) -> Allocation:
    """Plain layers, with one set of fractions wherever the same agents share, if that costs next to nothing."""
    active = allocation.slopes > 1e-6
    first = np.flatnonzero(np.append(True, (active[1:] != active[:-1]).any(axis=1)))
    survival = law.survival.numpy()[np.searchsorted(law.losses.numpy(), allocation.knots[:-1])]
    best = capital(law, measures, allocation)
    # A slope is learned best where the loss varies most, so the mean leans on those cells.
    importance = np.diff(allocation.knots) * (survival * (1 - survival)).clip(1e-100)
    slopes = np.add.reduceat(allocation.slopes * active * importance[:, None], first)
    plain = Allocation(np.append(allocation.knots[first], allocation.knots[-1]), slopes / slopes.sum(1, keepdims=True))

    def cheap(candidate: Allocation) -> bool:
        return capital(law, measures, candidate) <= best + SETTINGS.simplicity_cost * abs(best)

    plainest = next(filter(cheap, (_with_kinks(plain), plain)), None)
    if plainest is None:
        return allocation.merged()
    while len(plainest.slopes) <= 2 * MOST_LAYERS and (fewer := next(filter(cheap, _absorbed(plainest)), None)):
        plainest = fewer
    return next(filter(cheap, [_with_outer_kinks(plainest)]), plainest)


def capital(law: SortedLaw, measures: Sequence[RiskMeasure], allocation: Allocation) -> float:
    """The sum of the agents' risks of their shares."""
    return sum(law.risk(measure, allocation.share(agent, law.losses)) for agent, measure in enumerate(measures))


def integrated(knots: Tensor, slopes: Tensor, losses: Tensor) -> Tensor:
    """The shares of each loss above the first knot, a row for each agent; differentiable in the slopes."""
    cell = (torch.searchsorted(knots, losses.contiguous()) - 1).clamp(0, len(slopes) - 1)
    rises = slopes.T * knots.diff()
    starts = torch.nn.functional.pad(rises[:, :-1], (1, 0)).cumsum(dim=1)
    return starts.index_select(1, cell) + slopes.T.index_select(1, cell) * (losses - knots[cell])


def total_risk(measures: Sequence[RiskMeasure], shares: Tensor, weights: Tensor, survival: Tensor) -> Tensor:
    """The same sum as a tensor, for increasing `shares` with a row for each agent."""
    risks = [measure._of_sorted(share, weights, survival) for measure, share in zip(measures, shares, strict=True)]
    return torch.stack(risks).sum()


def _refined(law: SortedLaw, allocation: Allocation) -> Allocation:
    """The same rule, with more knots in the cells where a misplaced kink would cost most."""
    atoms = np.searchsorted(law.losses.numpy(), allocation.knots)
    turns = np.abs(np.diff(allocation.slopes, axis=0)).sum(axis=1)
    mass = np.add.reduceat(law.weights.numpy(), atoms[:-1]) / np.sqrt(law.survival.numpy()[atoms[:-1]])
    cost = (np.append(0, turns) + np.append(turns, 0)) * np.diff(allocation.knots) * mass * (np.diff(atoms) > 1)
    cells = np.argsort(-cost)[: SETTINGS.refined_cells]
    finer = np.union1d(atoms, np.linspace(atoms[cells], atoms[cells + 1], SETTINGS.parts + 1).astype(int))
    return Allocation(law.losses.numpy()[finer], allocation.slopes[np.searchsorted(atoms, finer[:-1], "right") - 1])


def _pruned(law: SortedLaw, measures: Sequence[RiskMeasure], allocation: Allocation) -> Allocation:
    """Drop an agent from the cells where it is plainly dearer than the others.

    Descent is slow to do so for the rarest losses, which hardly move the capital but do decide who pays beyond them.
    """
    atoms = np.searchsorted(law.losses.numpy(), allocation.knots[:-1])
    prices = np.empty_like(allocation.slopes)
    for agent, measure in enumerate(measures):
        share = allocation.share(agent, law.losses)
        prices[:, agent] = np.add.reduceat((law.gaps * law.marginal_prices(measure, share)).numpy(), atoms)
    mean = (prices * allocation.slopes).sum(axis=1, keepdims=True)
    slopes = np.where(prices > mean + SETTINGS.dearer * np.abs(mean), 0.0, allocation.slopes)
    return Allocation(allocation.knots, slopes / slopes.sum(axis=1, keepdims=True))


def _with_kinks(allocation: Allocation) -> Allocation:
    """Replace each cell that only blends the different agents on either side of it by one kink."""
    knots, slopes = allocation.knots.copy(), allocation.slopes.copy()
    for cell in range(1, len(slopes) - 1):
        before, own, after = slopes[cell - 1 : cell + 2] > 0
        if not (before & after).any() and (own & before).any() and (own & after).any():
            knots[cell] += slopes[cell, before].sum() * (knots[cell + 1] - knots[cell])
            slopes[cell] = slopes[cell + 1]
    return Allocation(knots, slopes).merged()


def _with_outer_kinks(allocation: Allocation) -> Allocation:
    """Where new agents join only in an end cell, let them take over from a kink in it, and so bear what lies beyond."""
    knots, slopes = allocation.knots.copy(), allocation.slopes.copy()
    for end, inner in ((0, 1), (-1, -2)) if len(slopes) > 1 else ():
        joining = slopes[end] * (slopes[inner] == 0)
        if joining.any() and (slopes[end] * slopes[inner]).any():
            knots[inner] += (1 - joining.sum()) * (knots[end] - knots[inner])
            slopes[end] = joining / joining.sum()
    return Allocation(knots, slopes) if (np.diff(knots) > 0).all() else allocation


def _absorbed(allocation: Allocation) -> Iterator[Allocation]:
    """Each way to hand a cell to a neighbour with fewer agents: where agents are indifferent, training leaves a mix."""
    active = allocation.slopes > 0
    for cell in range(len(active)):
        for neighbour in (cell - 1, cell + 1):
            if 0 <= neighbour < len(active) and (active[neighbour] <= active[cell]).all():
                slopes = allocation.slopes.copy()
                slopes[cell] = slopes[neighbour]
                yield Allocation(allocation.knots, slopes).merged()


def _descend(law: SortedLaw, measures: Sequence[RiskMeasure], start: Allocation, steps: int) -> Allocation:
    """Accelerated projected gradient, with backtracking and restarts. Unlike a softmax, it reaches slopes of 0."""
    knots = torch.from_numpy(start.knots)
    widths = knots.diff()[:, None]

    def risk(slopes: Tensor) -> Tensor:
        return total_risk(measures, integrated(knots, slopes, law.losses), law.weights, law.survival)

    def with_gradient(slopes: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            value = risk(slopes := slopes.detach().requires_grad_())
            return value.item(), torch.autograd.grad(value, slopes)[0]

    current = ahead = torch.from_numpy(start.slopes)
    best = float(risk(current))
    rate = 1.0
    run = 0
    for _ in range(steps):
        value, gradient = with_gradient(ahead)
        prices = gradient / widths
        # A cell's curvature is about its width times its price, so that rare layers move as fast as common ones.
        level = prices.min(dim=1, keepdim=True).values.abs() + 1e-6 * prices.abs().max(dim=1, keepdim=True).values
        level = level.clamp(min=1e-300)
        excess = (prices - prices.min(dim=1, keepdim=True).values) / level
        while rate > 1e-12:
            trial = _onto_simplex(ahead - rate * excess)
            move = trial - ahead
            reached = float(risk(trial))
            model = value + float((gradient * move + widths * level * move.square() / (2 * rate)).sum())
            if reached <= model + 1e-15 * abs(value):
                break
            rate /= 2
        else:
            reached = best
        if reached < best:
            run += 1
            ahead = trial + (run - 1) / (run + 2) * (trial - current)
            current = trial
            best = reached
            rate = min(1.2 * rate, 1e6)
        elif run:
            ahead = current
            run = 0
            rate = max(rate, 1e-6)
        else:
            break
    return Allocation(start.knots, current.numpy())


def _onto_simplex(rows: Tensor) -> Tensor:
    rows = rows - rows.max(dim=1, keepdim=True).values
    totals = rows.sort(dim=1, descending=True).values.cumsum(dim=1)
    threshold = ((totals - 1) / torch.arange(1, rows.shape[1] + 1)).max(dim=1, keepdim=True).values
    return (rows - threshold).clamp(min=0)
