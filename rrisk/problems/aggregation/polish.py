"""Polishing: a local search that raises a repaired model's figure. It is an aid, and no bound rests on it.

At a multiplier λ it raises the merit E f(Y) - λ x cost over rearrangements, for any loss, by two kinds of move:

- Sorting gives one risk its best order for the linearised loss. That is an assignment problem, which a sort solves
  under a squared cost, and a heap under an L1 cost.
- Swapping lets random pairs of atoms trade the values of one block, or of several.

The multiplier is searched for, from the learned one, until there are models on both sides of the budget.
"""

import heapq
import math
from dataclasses import dataclass, replace

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.compiled import compiled
from rrisk.functions.budgets import TransportPenalty
from rrisk.functions.tails import upper_tail
from rrisk.optimise.multiplier import MultiplierSearch, Vertex
from rrisk.problems.aggregation.integrand import Integrand, shared_gradient, shared_losses, whole_rows
from rrisk.problems.aggregation.repair import Arrangement, frontier_of, measured


@dataclass(frozen=True)
class PolishSettings:
    """An epoch is one sorting of every risk, and `rounds` or more batches of `pairs` swaps.

    Attributes:
        multipliers: The most that are tried.
        epochs: The most at one multiplier, for up to 8 risks. Each costs more with more risks, so they get fewer.
        close: No further search for less than this share of the loss's scale.
        stalled: An epoch that gains less than this share of the scale has stalled.
    """

    multipliers: int = 7
    epochs: int = 40
    rounds: int = 24
    pairs: int = 4096
    close: float = 2e-4
    stalled: float = 1e-5


POLISHING = PolishSettings()


def polished(
    start: Arrangement, side: str, multiplier: float, penalty: TransportPenalty, ceiling: float, seed: int
) -> list[Vertex]:
    """Models near the budget. No model scores more than `ceiling`, so the search stops there."""
    discrete = start.discrete
    rng = np.random.default_rng([seed, 1])
    tolerance = POLISHING.close * discrete.scale
    epochs = min(POLISHING.epochs, max(POLISHING.epochs * 8 // discrete.dimension, 4))

    def improved(queues: np.ndarray, multiplier: float, cap: float = math.inf, enough: float = math.inf) -> Vertex:
        """Its model is its queues, which take less memory than a plan."""
        queues = SwapSearch(start.with_queues(queues), side, multiplier, rng, cap).run(epochs, enough)
        return replace(measured(discrete, side, start.plan(queues)), model=queues.astype(np.int32))

    def respond(multiplier: float) -> Vertex:
        # A model that spends too little may have lost the learned shape, so start from one that spends too much.
        dear = [vertex for vertex in search.trials.values() if vertex.cost > penalty.budget(multiplier)]
        queues = min(dear, key=lambda vertex: vertex.cost).model if dear else start.queues
        return improved(queues, multiplier, enough=ceiling - float(penalty.conjugate(multiplier)) - tolerance / 2)

    frontier = frontier_of(discrete, side)
    frontier.vertices[0] = replace(frontier.vertices[0], model=start.sorted_atoms)
    search = MultiplierSearch(
        respond, frontier, penalty, atol=tolerance / 4, most_trials=POLISHING.multipliers, ceiling=ceiling - tolerance
    )
    mix = search.run(multiplier, step=1.06).mix
    found = frontier.vertices[1:]
    if ceiling - mix.score(penalty) >= tolerance and penalty.fixed_multiplier is None:
        # A local search may stop short, and mixing loses something in the best ES. So also lower the multiplier
        # until one model spends the whole budget.
        single, budget = mix.left, penalty.budget(mix.multiplier)
        for factor in (0.9, 0.7, 0.4):
            single = improved(single.model, factor * mix.multiplier, cap=budget * (1 - 1e-9))
            if single.cost > 0.99 * budget or mix.multiplier == 0:
                break
        found.append(single)
    return [replace(vertex, model=start.plan(vertex.model)) for vertex in found]


class SwapSearch:
    """Works on `state` in place. No move takes the cost above `cap`."""

    def __init__(
        self, state: Arrangement, side: str, multiplier: float, rng: np.random.Generator, cap: float = math.inf
    ):
        self.state, self.discrete, self.multiplier, self.rng, self.cap = state, state.discrete, multiplier, rng, cap
        self.integrand = Integrand(state.discrete, side)
        self._refresh()

    def run(self, epochs: int, enough: float = math.inf, rounds: int = POLISHING.rounds) -> np.ndarray:
        """The queues of the best arrangement met. Stops when progress stalls, or the merit is `enough`."""
        best, queues, stalls = self.merit, self.state.queues.copy(), 0
        sorting = self.discrete.cost.separable and self.discrete.cost.exponent in (1, 2)
        for _ in range(epochs):
            before = best
            sorting = sorting and self._sort_sweep()
            if self.merit < enough:
                self._swap_epoch(rounds)
            if self.merit > best:
                best, queues = self.merit, self.state.queues.copy()
            stalls = stalls + 1 if best - before < POLISHING.stalled * self.discrete.scale else 0
            if stalls == 2 or best >= enough:
                break
        return queues

    def _sort_sweep(self) -> bool:
        """Give each single risk its best order for the linearised loss, and keep that if it is truly better.

        For a convex integrand the linearisation is a floor, so it always is.
        """
        state, start = self.state, self.merit
        for block, columns in enumerate(self.discrete.blocks):
            if len(columns) > 1 or self.discrete.deviations[columns[0]] == 0:
                continue
            before, queue = self.merit, state.queues[block].copy()
            state.line_up(block, self._best_queue(block, columns[0], self._slopes(columns[0])))
            self._refresh()
            if self.merit < before or self.cost > self.cap:
                state.line_up(block, queue)
                self._refresh()
        return self.merit - start > POLISHING.stalled * self.discrete.scale

    def _refresh(self) -> None:
        state, weights, mass = self.state, self.state.weights, self.discrete.mass
        self.losses = shared_losses(self.discrete.loss, state.risks)
        self.costs = self.discrete.cost.of(state.places - state.origins)
        self.tail = None if mass is None else upper_tail(self.losses, weights, mass)
        risk = weights @ self.losses if self.tail is None else self.tail.mean(self.losses)
        self.cost = float(weights @ self.costs)
        self.merit = self.integrand.sign * float(risk) - self.multiplier * self.cost

    def _slopes(self, column: int) -> Array:
        state, tail = self.state, self.tail
        if tail is None:
            return self.integrand.sign * shared_gradient(self.discrete.loss, state.risks)[:, column]
        slopes = np.zeros(len(state))
        gradients = shared_gradient(self.discrete.loss, state.risks[tail.rows])[:, column]
        slopes[tail.rows] = gradients * whole_rows(tail, state.weights) / tail.masses.sum()
        return self.integrand.sign * slopes

    def _best_queue(self, block: int, column: int, slopes: Array) -> np.ndarray:
        state, weight = self.state, self.discrete.cost_weights[column]
        atoms = state.sorted_atoms[block]
        if self.discrete.cost.exponent == 2:
            keys = slopes[atoms] + 2 * self.multiplier * weight * state.origins[atoms, column]
            return atoms[np.argsort(keys, kind="stable")]
        stretch = np.full(len(state), weight)
        if self.discrete.cost.on_ranks:
            reach, index = math.isqrt(len(state)) // 2, np.arange(len(state))
            above, below = atoms[np.minimum(index + reach, len(state) - 1)], atoms[np.maximum(index - reach, 0)]
            rise = state.own_risks[above, column] - state.own_risks[below, column]
            stretch = (state.origins[above, column] - state.origins[below, column]) / np.where(rise > 0, rise, np.inf)
        own = slopes[atoms]
        return atoms[_l1_queue(own, np.argsort(own, kind="stable"), state.weights[atoms], self.multiplier * stretch)]

    def _swap_epoch(self, rounds: int) -> None:
        state, rng, blocks = self.state, self.rng, len(self.discrete.blocks)
        focus = np.arange(len(state))
        if self.tail is not None:  # Only swaps with a tail atom change ES; the others can only save cost.
            moved = np.flatnonzero(self.costs)
            spare = moved if len(moved) else focus
            focus = np.append(self.tail.rows, rng.choice(spare, len(self.tail.rows) // 2 + 1))
        threshold = 0.0 if self.tail is None else self.tail.threshold
        size = min(POLISHING.pairs, len(state))
        for _ in range(max(rounds, rounds * min(blocks, 16) // 8) * max(1, min(len(focus) // (2 * size), 16))):
            block, first = int(rng.integers(blocks)), focus[rng.integers(len(focus), size=size)]
            near = state.positions[block, first] + rng.choice((-1, 1), size) * (len(state) ** rng.random(size) ** 0.5)
            second = state.queues[block, near.astype(int) % len(state)]
            kind = rng.random()
            chosen = np.arange(blocks) == block if kind < 0.7 else rng.random(blocks) < (0.5 if kind < 0.8 else 1)
            if chosen.any():
                self._try_swaps(chosen, first, second, threshold)
        if not state.even:
            for block in range(blocks):
                state.line_up(block, state.queues[block].copy())
        self._refresh()

    def _try_swaps(self, blocks: np.ndarray, first: np.ndarray, second: np.ndarray, threshold: float) -> None:
        state, size, columns = self.state, len(first), np.flatnonzero(blocks[self.discrete.block_of])
        rows = np.append(first, second)
        risks, places = state.risks.take(rows, 0), state.places.take(rows, 0)
        for table in (risks, places):
            table[:, columns] = np.roll(table[:, columns], size, axis=0)
        losses = shared_losses(self.discrete.loss, risks)
        costs = self.discrete.cost.of(places - state.origins.take(rows, 0))
        spent = (costs - self.costs[rows]).reshape(2, size).sum(0)
        gained = self.integrand.of(losses, threshold) - self.integrand.of(self.losses[rows], threshold)
        gains = gained.reshape(2, size).sum(0) - self.multiplier * spent
        good = np.flatnonzero(gains > 1e-12 * self.discrete.scale)
        if not state.even:  # A swap trades equal masses only roughly.
            good = good[np.abs(np.log(state.weights[first[good]] / state.weights[second[good]])) < 0.7]
        good = good[np.argsort(-gains[good])]
        good = good[_disjoint(first[good], second[good], len(state))]
        spending = np.cumsum(spent[good] * state.weights[first[good]])
        good = good[: np.searchsorted(np.maximum.accumulate(spending), self.cap - self.cost, side="right")]
        if len(good):
            self.cost += spending[len(good) - 1]
            state.swap(np.flatnonzero(blocks), first[good], second[good])
            taken = np.append(good, good + size)
            self.losses[rows[taken]], self.costs[rows[taken]] = losses[taken], costs[taken]


@compiled
def _disjoint(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """Which pairs share no atom with an earlier kept one."""
    used, kept = np.zeros(size, dtype=np.bool_), np.zeros(len(first), dtype=np.bool_)
    for pair in range(len(first)):
        if not (used[first[pair]] or used[second[pair]]):
            kept[pair] = used[first[pair]] = used[second[pair]] = True
    return kept


@compiled
def _l1_queue(slopes: Array, by_slope: np.ndarray, weights: Array, multipliers: Array) -> np.ndarray:
    """The queue that maximises Σ slope x value - multiplier x distance moved, for atoms given in ascending order.

    Deal the values from the top, each to the waiting atom that gains most from a higher one. That gain is slope +
    multiplier for an atom whose own value has been passed, and slope - multiplier for the others.
    """
    size = len(slopes)
    queue, served = np.empty(size, dtype=np.int64), np.zeros(size, dtype=np.bool_)
    passed = [(0.0, 0) for _ in range(0)]
    owner, keenest, dealt, reached = size, size - 1, 0.0, 0.0
    for place in range(size - 1, -1, -1):
        while owner > 0 and reached <= dealt + weights[owner - 1] * 0.5:
            owner -= 1
            reached += weights[owner]
            if not served[owner]:
                heapq.heappush(passed, (-slopes[owner], owner))
        while keenest >= 0 and (served[by_slope[keenest]] or by_slope[keenest] >= owner):
            keenest -= 1
        if passed and (
            keenest < 0 or slopes[by_slope[keenest]] + passed[0][0] <= 2 * multipliers[min(owner, size - 1)]
        ):
            atom = heapq.heappop(passed)[1]
        else:
            atom = by_slope[keenest]
        queue[place], served[atom] = atom, True
        dealt += weights[atom]
    return queue
