"""A dependence as scores, and the law that it gives on the reference's own values."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rrisk.core.checks import Array
from rrisk.distributions.couplings import Cloud, Coupling, in_step
from rrisk.problems.aggregation.discrete import DiscreteProblem

DEGREES_OF_FREEDOM = 4
_FITTED_ROWS = 8192
_FITTING_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A law with exactly the reference's marginals.

    Its row r has the probability `weights[r]`, takes its block b from the scenario `donors[r, b]`, and stands for the
    row `origins[r]` of the scores that it was made from.
    """

    weights: Array
    donors: np.ndarray
    origins: np.ndarray

    def of(self, table: Array, discrete: DiscreteProblem) -> Array:
        """The law's rows of `discrete.values` or of `discrete.places`."""
        return np.array(
            [column[self.donors[:, block]] for column, block in zip(table.T, discrete.block_of, strict=True)]
        ).T

    def cloud(self, discrete: DiscreteProblem) -> Cloud:
        return Cloud(self.of(discrete.places, discrete), self.weights)

    def risk(self, discrete: DiscreteProblem) -> float:
        return discrete.risk(discrete.loss.values(self.of(discrete.values, discrete)), self.weights)

    def row_by_row(self) -> Coupling:
        """The coupling with the reference, if the scores had the reference's rows and weights."""
        return Coupling(self.origins, np.arange(len(self.origins)), self.weights)


class Arranger:
    """Deals out each block's values by the ranks of a score. A block of several risks is ranked by its sum."""

    def __init__(self, discrete: DiscreteProblem, rng: np.random.Generator) -> None:
        self.discrete = discrete
        self.rng = rng
        self.scores = self.block_scores(discrete.values)
        self.orders = list(discrete.orders if discrete.univariate else np.argsort(self.scores.T, axis=1))

    def block_scores(self, values: Array) -> Array:
        if self.discrete.univariate:
            return values
        # The slight tilt tells apart different rows with the same sum.
        tilted = values * (1 + 1e-9 * np.sqrt(np.arange(values.shape[1]) + 2))
        return np.column_stack([tilted[:, list(block)].sum(1) for block in self.discrete.blocks])

    def comonotone(self) -> Arrangement:
        """The exact comonotone law. The larger a scenario, the higher the quantiles that it stands for."""
        weights = self.discrete.weights
        by_size = np.argsort(self.discrete.places.sum(1))
        masses, rows = in_step([weights] * (1 + len(self.orders)), [by_size, *self.orders])
        return Arrangement(masses, rows[:, 1:], rows[:, 0])

    def arranged(self, scores: Array, weights: Array) -> Arrangement:
        """The law whose blocks are ranked as the columns of `scores` are. Rows are split where the masses differ."""
        own = self.discrete.weights
        ranked = [self._order(column) for column in scores.T]
        if len(weights) == len(own) and np.ptp(weights) == np.ptp(own) == 0:
            donors = np.empty(scores.shape, dtype=np.int32, order="F")
            for column, takers, givers in zip(donors.T, ranked, self.orders, strict=True):
                column[takers] = givers
            return Arrangement(own, donors, np.arange(len(own)))
        shares = []
        for takers, givers in zip(ranked, self.orders, strict=True):
            masses, rows = in_step([weights, own], [takers, givers])
            shares.append((masses, rows, np.argsort(rows[:, 0], kind="stable")))
        masses, steps = in_step([masses for masses, _, _ in shares], [order for _, _, order in shares])
        donors = np.column_stack([rows[step, 1] for (_, rows, _), step in zip(shares, steps.T, strict=True)])
        return Arrangement(masses, donors, shares[0][1][steps[:, 0], 0])

    def levels(self, scores: Array, weights: Array) -> Array:
        """The scores as ranks between 0 and 1."""
        levels = np.empty(scores.shape, order="F")
        for column, level in zip(scores.T, levels.T, strict=True):
            order = self._order(column)
            level[order] = np.cumsum(weights[order]) - weights[order] / 2
        return levels

    def student_t(self, uniforms: Array) -> Array:
        """Scores of a t copula, from a uniform for its mixing and one for each block.

        Its matrix is adjusted until the arranged values have the reference's Spearman correlations, ties included.
        """
        mixing = np.sort(self.rng.chisquare(DEGREES_OF_FREEDOM, len(uniforms)))[_places(uniforms[:, 0])]
        uncorrelated = special.ndtri(uniforms[:, 1:]) / np.sqrt(mixing)[:, None]
        weights = self.discrete.weights
        rows = np.arange(len(weights))
        if len(rows) > _FITTED_ROWS:
            rows = self.rng.choice(rows, _FITTED_ROWS, p=weights, replace=bool(np.ptp(weights)))
            weights = np.full(_FITTED_ROWS, 1 / _FITTED_ROWS)
        ranks = np.column_stack([_mid_ranks(column, weights) for column in self.scores[rows].T])
        wanted = _correlation(ranks, weights)
        even = (np.arange(len(rows)) + 0.5) / len(rows)
        quantiles = np.column_stack(
            [np.sort(column)[np.searchsorted(np.cumsum(weights[np.argsort(column)]), even)] for column in ranks.T]
        )
        draws = uncorrelated[rows if np.ptp(self.discrete.weights) == 0 else slice(len(rows))]
        matrix = wanted.copy()
        for _ in range(_FITTING_ROUNDS):
            root = _root(matrix)
            places = (draws @ root).argsort(0).argsort(0)
            matrix = root.T @ root + wanted - _correlation(np.take_along_axis(quantiles, places, 0), None)
        return uncorrelated @ _root(matrix)

    def _order(self, column: Array) -> np.ndarray:
        """Ties fall at random: the order of the rows would pass for a dependence between tied columns."""
        order = np.argsort(column)
        if np.diff(column[order]).all():
            return order
        shuffled = self.rng.permutation(len(column))
        return shuffled[np.argsort(column[shuffled], kind="stable")]


def _places(column: Array) -> np.ndarray:
    places = np.empty(len(column), dtype=int)
    places[np.argsort(column)] = np.arange(len(column))
    return places


def _mid_ranks(column: Array, weights: Array) -> Array:
    atoms = np.unique(column, return_inverse=True)[1]
    masses = np.bincount(atoms, weights)
    return (np.cumsum(masses) - masses / 2)[atoms]


def _correlation(columns: Array, weights: Array | None) -> Array:
    """A constant column is uncorrelated with the others."""
    centred = (columns - np.average(columns, axis=0, weights=weights)) * (np.ptp(columns, axis=0) > 0)
    covariance = centred.T @ (centred if weights is None else centred * weights[:, None])
    deviations = np.sqrt(np.diag(covariance)).clip(1e-150)
    matrix = covariance / np.outer(deviations, deviations)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _root(matrix: Array) -> Array:
    """R with unit columns, such that R'R is a correlation matrix near `matrix`."""
    variances, axes = np.linalg.eigh(matrix)
    root = axes * np.sqrt(variances.clip(0)) @ axes.T
    return root / np.linalg.norm(root, axis=0)
