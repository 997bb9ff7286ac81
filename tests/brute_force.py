"""Answers to tiny problems by enumeration and plain linear programmes. Nothing here uses rrisk."""

from itertools import product

import numpy as np
from scipy import optimize, sparse

SIGNS = {"worst": 1, "best": -1}


def largest(gains, equal, wanted, at_most=None, limits=None):
    """The maximum of gains · x over x >= 0 with equal @ x = wanted and at_most @ x <= limits."""
    solution = optimize.linprog(-np.ravel(gains), at_most, limits, equal, wanted)
    assert solution.success, solution.message
    return -solution.fun


class Couplings:
    """All laws on combinations of the columns' values that keep their marginals, within a mean `cost` of `radius`."""

    def __init__(self, table, weights, cost=None, radius=None):
        rows, risks = table.shape
        # A cell is a source row, and for each risk the row that gives its value. Without a radius the source is idle.
        cells = np.array(list(product(range(rows), repeat=1 + risks)))
        self.points = np.take_along_axis(table, cells[:, 1:], 0)
        self.equal = sparse.csr_array(np.concatenate([np.eye(rows)[column].T for column in cells.T]))
        self.wanted = np.tile(weights, 1 + risks)
        self.costs = np.zeros((1, len(cells))) if cost is None else cost(self.points - table[cells[:, 0]])[None]
        self.radius = radius or 0.0

    def mean(self, losses, side):
        return SIGNS[side] * largest(SIGNS[side] * losses, self.equal, self.wanted, self.costs, [self.radius])

    def es(self, losses, level, side):
        if side == "best":
            return min(low + self.mean((losses - low).clip(0), side) / (1 - level) for low in np.unique(losses))
        # The law is split into its tail and the rest.
        in_tail = np.repeat([1.0, 0.0], len(losses))
        equal = sparse.vstack([sparse.hstack([self.equal, self.equal]), sparse.csr_array(in_tail[None])])
        gains = in_tail * np.tile(losses, 2) / (1 - level)
        return largest(gains, equal, np.append(self.wanted, 1 - level), np.tile(self.costs, 2), [self.radius])

    def var(self, losses, level, side):
        """The lower quantile: the least value that is passed with a chance of at most 1 - level."""
        return next(low for low in np.unique(losses) if self.mean(1.0 * (losses > low), side) <= 1 - level + 1e-9)


def moved_on_a_line(function, starts, weights, rate, kinks, martingale):
    """The largest mean of function(end) - rate (end - start)², where a martingale's ends average to their start."""
    total = 0.0
    for start, weight in zip(starts, weights, strict=True):
        reach = 4 / rate + 4 / rate**0.5  # No move of a function with slopes and jumps of at most 2 goes further.
        ends = np.union1d(start + reach * np.linspace(-1, 1, 801), np.add.outer(kinks, [-1e-9, 0, 1e-9]))
        gains = function(ends) - rate * (ends - start) ** 2
        best = gains.max()
        if martingale:
            below = start - ends[ends < start, None]
            above = ends[ends >= start] - start
            best = ((above * gains[ends < start, None] + below * gains[ends >= start]) / (above + below)).max()
        total += weight * best
    return total


def price_within_quotes(function, strikes, bids, asks, forward, kinks, side):
    """Calls and the payoff are linear between the strikes and kinks, so a law on those and one far price will do."""
    prices = np.union1d([0, *strikes, 1e6], np.add.outer(kinks, [-1e-7, 0, 1e-7]))
    calls = (prices - strikes[:, None]).clip(0)
    gains = SIGNS[side] * function(prices)
    moments = np.array([np.ones(len(prices)), prices])
    return SIGNS[side] * largest(gains, moments, [1, forward], np.vstack([calls, -calls]), np.append(asks, -bids))


def transport(losses, row_masses, column_masses, side):
    rows, columns = losses.shape
    equal = np.vstack([np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))])
    return SIGNS[side] * largest(SIGNS[side] * losses, equal, np.append(row_masses, column_masses))
