"""The quotes as constraints of a linear program.

Options see a law only through each asset's masses at zero and at the strikes, where a point in between counts for both
neighbours, and through its mean excess over the last strike. These are second differences of call prices, which keeps
the program sparse. Inside it, each asset's prices are in units of its forward.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import OptimizeResult, linprog

from rrisk.core.checks import Array
from rrisk.core.errors import InputError

TOLERANCE = 1e-10
FAR = 1e3  # forwards; a point further out counts by the mean that it carries, since its mass is next to nothing


class Book:
    """One asset's quotes. Each of the `offers` is a trade on offer: `way` is 1 to buy at `price`, and -1 to sell."""

    def __init__(self, name: str, quotes: pd.DataFrame, forward: float, discount: float) -> None:
        self.name = name
        self.quotes = quotes
        self.forward = forward
        self.discount = discount
        self.knots = np.unique(np.r_[0.0, quotes["strike"]])
        self.size = len(self.knots) + 1
        # An ask above all that the option can be worth, such as a placeholder, constrains nothing.
        ceiling = discount * quotes["strike"].where(quotes["kind"] == "put", forward)
        asks = quotes[quotes["ask"] <= 2 * ceiling]
        bids = quotes[quotes["bid"] > 0]
        self.offers = pd.concat([asks.assign(way=1.0, price=asks["ask"]), bids.assign(way=-1.0, price=bids["bid"])])
        self.slack = 0.0  # by which every spread is widened, to forgive rounding in the quotes

    def without(self, labels: pd.Index) -> Book:
        """The book less some of its quotes."""
        return Book(self.name, self.quotes.drop(labels), self.forward, self.discount)

    def limits(self) -> tuple[sparse.csr_array, Array]:
        """A matrix on the call prices at the knots, and what it must not exceed. A put is call - forward + strike."""
        way, strike, price = (self.offers[name].to_numpy() for name in ("way", "strike", "price"))
        put = (self.offers["kind"] == "put").to_numpy()
        rows = np.arange(len(way))
        places = (np.r_[rows, rows], np.r_[np.searchsorted(self.knots, strike), 0 * rows])
        matrix = sparse.csr_array((np.r_[way, -way * put], places), shape=(len(way), len(self.knots)))
        limits = way * (price / self.discount - put * strike) / self.forward
        return matrix, limits.clip(-FAR, FAR) + self.slack

    def differences(self) -> sparse.sparray:
        """From call prices to the masses (that at zero less one) and the excess."""
        size = len(self.knots)
        widths = np.diff(self.knots) / self.forward
        steps = sparse.csr_array(sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size))
        return sparse.vstack([-steps.T @ (steps / widths[:, None]), sparse.eye_array(1, size, k=size - 1)])

    def cells(self, prices: Array) -> np.ndarray:
        return np.searchsorted(self.knots, prices, side="right") - 1

    def of_points(self, prices: Array) -> sparse.csc_array:
        """A column for a unit of mass at each price."""
        cell = self.cells(prices)
        share = (prices - self.knots[cell]) / np.r_[np.diff(self.knots), self.forward][cell]
        entries = np.stack([np.where(cell < len(self.knots) - 1, 1 - share, 1.0), share], 1).ravel()
        rows = np.stack([cell, cell + 1], 1).ravel().astype(np.int32)
        starts = np.arange(0, len(rows) + 1, 2, dtype=np.int32)
        return sparse.csc_array((entries, rows, starts), shape=(self.size, len(prices)))

    def of_rays(self, lengths: Array) -> sparse.csc_array:
        """A column for a vanishing mass that carries so much of the mean off to infinity."""
        places = (np.full(len(lengths), self.size - 1), np.arange(len(lengths)))
        return sparse.csc_array((lengths / self.forward, places), shape=(self.size, len(lengths)))


@dataclass(frozen=True)
class Optimum:
    """The columns' `weights`, and the dual: each row's multiplier, and each book's trades and forwards."""

    weights: Array
    multipliers: Array
    trades: list[Array]
    forwards: Array


class Market:
    def __init__(self, books: Sequence[Book]) -> None:
        self.books = list(books)
        self.forwards = np.array([book.forward for book in books])
        matrices, limits = zip(*(book.limits() for book in books), strict=True)
        self._offers = sparse.block_diag(matrices)
        self._limits = np.concatenate(limits)
        self._differences = sparse.block_diag([book.differences() for book in books])
        self._means = sparse.block_diag([sparse.eye_array(1, len(book.knots)) for book in books])
        self._totals = np.concatenate([np.arange(book.size) == 0 for book in books])

    def columns(self, points: Array, rays: Array) -> sparse.csc_array:
        blocks = [[book.of_points(points[:, i]), book.of_rays(rays[:, i])] for i, book in enumerate(self.books)]
        return sparse.block_array(blocks, format="csc")

    def maximise(
        self, values: Array, columns: sparse.sparray, ties: sparse.sparray | None = None, fee: float = 0.0
    ) -> Optimum:
        """The best weights >= 0 for the columns. `ties` are further rows on the weights, which must come to zero.

        Each option traded costs a further `fee`, in units of its forward.
        """
        size = len(values)
        calls = self._means.shape[1]
        ties = sparse.csr_array((0, size)) if ties is None else ties
        found = run(
            np.r_[-values, np.zeros(calls)],
            A_ub=sparse.hstack([sparse.csr_array((len(self._limits), size)), self._offers]),
            b_ub=self._limits + fee,
            A_eq=sparse.block_array([[columns, -self._differences], [None, self._means], [ties, None]]),
            b_eq=np.r_[self._totals, np.ones(len(self.books)), np.zeros(ties.shape[0])],
            bounds=np.c_[np.r_[np.zeros(size), np.full(calls, -np.inf)], np.full(size + calls, np.inf)],
        )
        multipliers, means = np.split(-found.eqlin.marginals, [len(self._totals)])
        trades = np.split((-found.ineqlin.marginals).clip(0), np.cumsum([len(book.offers) for book in self.books])[:-1])
        trades = [amounts / book.forward for amounts, book in zip(trades, self.books, strict=True)]
        return Optimum(found.x[:size].clip(0), multipliers, trades, means[: len(self.books)] / self.forwards)


def run(costs: Array, **constraints: Any) -> OptimizeResult:
    """Minimise by HiGHS. Its presolve can lose the last digits and then call a tight program infeasible."""
    tight = {"primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE, "presolve": False}
    for method, options in (("highs-ds", tight), ("highs-ipm", {"presolve": False})):
        found = linprog(costs, method=method, options=options, **constraints)
        if found.status == 0:
            return found
    raise InputError(
        f"The linear program of these quotes could not be solved: {found.message} Look for strikes that almost "
        "coincide or lie orders of magnitude from the forward, and leave them out."
    )


def comonotone(prices: Sequence[Array], masses: Sequence[Array]) -> tuple[Array, Array]:
    """The points and weights of the law that has these marginals, of equal total, and moves them together."""
    levels = [np.cumsum(mass) for mass in masses]
    edges = np.unique(np.concatenate([[0.0], *levels]).clip(max=min(level[-1] for level in levels)))
    cells = [np.searchsorted(level, edges[:-1], side="right") for level in levels]
    return np.stack([price[cell] for price, cell in zip(prices, cells, strict=True)], 1), np.diff(edges)
