"""How far each rival model lies from the reference, in the problem's own cost, and what figure it gives.

Only a rival's dependence counts: it deals out the reference's own values by its ranks, so it has the same marginals.
A block of several risks is ranked by its sum. The `distance` is the cost of an explicit coupling of that law with the
reference, so a ball of that radius is certain to hold it. `distance_lower` is a radius below which none does. The
`sampling_floor` is the distance between two samples of one law. A distance under the floor shows only that this
distance cannot tell the two apart: their figures may still differ much.
"""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from rrisk.core.checks import Array, require_memory
from rrisk.core.result_tables import LazyTable, TableSource
from rrisk.distributions.copulas import Copula, Joint
from rrisk.distributions.couplings import Cloud, Coupling, closest_coupling, dealt_anew, good_coupling, in_step, traded
from rrisk.distributions.sample import Sample, rival_sample
from rrisk.functions.costs import Cost
from rrisk.optimise.rearrangement import deal
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.models import Plan
from rrisk.problems.aggregation.problem import STANDARD, Aggregation, Rival

# A standard rival of more numbers than this is measured only on request, since it would take over a few seconds.
_MOST_NUMBERS = {"independent": 2_000_000, "student_t": 2_000_000, "comonotone": 10_000_000}


class RivalTable:
    """The problem's rivals. Measuring them waits until their table is read."""

    def __init__(self, problem: Aggregation, discrete: DiscreteProblem) -> None:
        self.discrete = discrete
        self.given = problem.rivals is not None
        self.joint = problem.reference if type(problem.reference) is Joint else None
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.models: dict[str, Rival] = {}
        for name, rival in (cast(dict[str, Rival], problem.rivals) if self.given else self._standard()).items():
            if isinstance(rival, Joint):
                rival = rival_sample(rival.sample(rival.scenarios or len(discrete), discrete.seed), discrete.names)
            if isinstance(rival, Sample):
                self._compare_marginals(name, rival)
            numbers = self._numbers(rival.weights if isinstance(rival, Sample) else discrete.weights)
            require_memory(80.0 * numbers, f"Measuring the rival {name!r}", "Give it fewer rows, or drop it.")
            self.models[name] = rival

    def sources(self) -> dict[str, TableSource]:
        return {"rivals": LazyTable(self._table)} if self.models else {}

    def _standard(self) -> dict[str, Rival]:
        if len(self.discrete.blocks) < 2:
            return {}
        numbers = self._numbers(self.discrete.weights)
        cheap: dict[str, Rival] = {name: kind for kind, name in STANDARD.items() if numbers <= _MOST_NUMBERS[kind]}
        if len(cheap) < len(STANDARD):
            self.notes.append(
                "The sample is large, so not every standard rival model was measured. For all of them, add "
                f"'problem.rivals=[{','.join(STANDARD)}]'."
            )
        return cheap

    def _numbers(self, weights: Array) -> int:
        """The size of a rival on the reference's values. Unequal masses split its rows once for each block."""
        discrete = self.discrete
        alike = len(weights) == len(discrete) and np.ptp(weights) == np.ptp(discrete.weights) == 0
        rows = len(discrete) if alike else (len(discrete) + len(weights)) * len(discrete.blocks)
        return rows * discrete.dimension

    def _compare_marginals(self, name: str, rival: Sample, false_alarms: float = 1e-3) -> None:
        """By Kolmogorov and Smirnov's test for two samples."""
        discrete = self.discrete
        self.warnings += [f"The rival {name}: {warning}" for warning in rival.warnings]
        columns = zip(discrete.values.T, rival.values.T, strict=True)
        gaps = np.array([_largest_gap(own, discrete.weights, other, rival.weights) for own, other in columns])
        variance = discrete.weights @ discrete.weights + rival.weights @ rival.weights
        critical = math.sqrt(variance * math.log(2 * len(gaps) / false_alarms) / 2)
        consequence = "No radius covers other marginals, so only its dependence is measured, on the reference's values."
        if risks := ", ".join(risk for risk, gap in zip(discrete.names, gaps, strict=True) if gap > critical):
            self.warnings.append(f"The rival {name} has other marginals than the reference, in {risks}. {consequence}")
        elif gaps.max() > 1e-9:
            self.notes.append(
                f"The marginals of the rival {name} differ within sampling error, by a test that sees little of the "
                f"tails: compare its figure on its own marginals. {consequence}"
            )

    def _table(self) -> pd.DataFrame:
        rows = []
        for name, rival in self.models.items():
            # Each rival has the same random numbers, so that its figures do not depend on the others.
            measurement = RivalMeasurement(self.discrete, self.joint, thorough=self.given)
            rows.append({"rival": name, **measurement.of(rival, with_floor=self.given or rival == "student_t")})
        table = pd.DataFrame(rows).astype({"sampling_floor": float, "own_marginals": float})
        if not self.given:  # To save time, the t copula's floor serves for independence too.
            table.loc[table["rival"] == STANDARD["independent"], "sampling_floor"] = table["sampling_floor"].max()
        return table


class RivalMeasurement:
    """One rival's law, as a `Plan` whose sources are the rival's own rows, and its coupling with the reference."""

    def __init__(self, discrete: DiscreteProblem, joint: Joint | None, thorough: bool) -> None:
        self.discrete = discrete
        self.joint = joint
        self.thorough = thorough
        self.rng = np.random.default_rng([discrete.seed, 1])  # Apart from the stream that drew the reference.
        self.own_orders = _ascending_blocks(discrete)

    def of(self, rival: Rival, with_floor: bool) -> dict[str, Any]:
        discrete = self.discrete
        is_table = isinstance(rival, Sample)
        is_sample = is_table or (rival != "comonotone" and self.joint is None)
        law = self.law(rival)
        reference, cloud = Cloud(discrete.places, discrete.weights), self._cloud(law)
        # A table with the reference's weights may well hold its scenarios, run through another model.
        row_by_row = Coupling(law.sources, np.arange(len(law.sources)), law.weights)
        coupling = self._coupled(reference, cloud, row_by_row if not is_sample or self._has_same_rows(rival) else None)
        distance = coupling.cost(reference, cloud, discrete.cost.of)
        least = distance if coupling.optimal else _least_distance(reference, cloud, discrete.cost)
        own = discrete.risk(discrete.losses_at(rival.values), rival.weights) if isinstance(rival, Sample) else None
        return {
            "distance": distance,
            "distance_lower": min(least, distance),
            "sampling_floor": self._floor(rival, cloud) if is_sample and with_floor else None,
            "figure": law.risk(discrete),
            "own_marginals": own,
        }

    def law(self, rival: Rival) -> Plan:
        """A copula is drawn afresh at each call."""
        discrete = self.discrete
        if isinstance(rival, Sample):
            return self._ranked_like(_block_sums(discrete, rival.values), rival.weights)
        if rival == "comonotone":
            return comonotone(discrete)
        if isinstance(rival, Copula):
            scores = _block_sums(discrete, np.asarray(rival.couple(self._uniforms(rival.extra))))
        else:
            uniforms = self._uniforms(1)[:, [0, *(1 + block[0] for block in discrete.blocks)]]
            scores = self._student_t(uniforms) if rival == "student_t" else uniforms[:, 1:]
        return self._ranked_like(scores, np.full(len(scores), 1 / len(scores)))

    def _ranked_like(self, scores: Array, weights: Array) -> Plan:
        queues = list(zip(map(self._order, scores.T), self.own_orders, strict=True))
        masses, rows, donors = deal(weights, queues, self.discrete.weights)
        return Plan(rows, masses, donors)

    def _order(self, column: Array) -> np.ndarray:
        """Ties fall at random: the order of the rows would pass for a dependence between tied columns."""
        order = np.argsort(column)
        if np.diff(column[order]).all():
            return order
        shuffled = self.rng.permutation(len(column))
        return shuffled[np.argsort(column[shuffled], kind="stable")]

    def _cloud(self, law: Plan) -> Cloud:
        return Cloud(self.discrete.combined(self.discrete.places, law.donors), law.weights)

    def _has_same_rows(self, rival: Rival) -> bool:
        weights = self.discrete.weights
        is_as_long = isinstance(rival, Sample) and len(rival) == len(weights)
        return is_as_long and np.allclose(cast(Sample, rival).weights, weights, rtol=1e-13, atol=0)

    def _coupled(self, first: Cloud, second: Cloud, start: Coupling | None = None, sweeps: int = 64) -> Coupling:
        """Every run pays for the standard rivals, so they get only a few sweeps."""
        cost_of = self.discrete.cost.of
        if self.thorough:
            return closest_coupling(first, second, cost_of, self.rng, start)
        if start is not None:
            return traded(start, first, second, cost_of, self.rng, sweeps)
        return good_coupling(first, second, cost_of, self.rng, sweeps)

    def _uniforms(self, extra: int) -> Array:
        """For a drawn reference they are its own, so that the same copula is at distance zero."""
        size, dimension = self.discrete.values.shape
        uniforms = self.rng.random((extra + dimension, size)).T
        if self.joint is not None:
            own = np.concatenate(list(self.joint.uniforms(size, self.discrete.seed)))
            shared = min(extra, self.joint.copula.extra)
            uniforms[:, :shared] = own[:, :shared]
            uniforms[:, extra:] = own[:, -dimension:]
        return uniforms.clip(2**-53, 1 - 2**-53)

    def _student_t(self, uniforms: Array, fitted_rows: int = 8192) -> Array:
        """Scores of a t copula with 4 degrees of freedom, from a uniform for its mixing and one for each block.

        Its matrix is adjusted until the dealt values have the reference's Spearman correlations, ties included.
        """
        mixing = np.sort(self.rng.chisquare(4, len(uniforms)))[uniforms[:, 0].argsort().argsort()]
        uncorrelated = special.ndtri(uniforms[:, 1:]) / np.sqrt(mixing)[:, None]
        weights = self.discrete.weights
        rows = np.arange(len(weights))
        if len(rows) > fitted_rows:
            rows = self.rng.choice(rows, fitted_rows, p=weights, replace=bool(np.ptp(weights)))
            weights = np.full(fitted_rows, 1 / fitted_rows)
        scores = _block_sums(self.discrete, self.discrete.values[rows])
        ranks = np.column_stack([_mid_ranks(column, weights) for column in scores.T])
        even = (np.arange(len(rows)) + 0.5) / len(rows)
        quantiles = np.quantile(ranks, even, axis=0, weights=weights, method="inverted_cdf")
        draws = uncorrelated[rows if np.ptp(self.discrete.weights) == 0 else slice(len(rows))]
        matrix = wanted = _correlation(ranks, weights)
        for _ in range(5):
            root = _root(matrix)
            places = (draws @ root).argsort(0).argsort(0)
            matrix = root.T @ root + wanted - _correlation(np.take_along_axis(quantiles, places, 0), None)
        return uncorrelated @ _root(matrix)

    def _floor(self, rival: Rival, first: Cloud) -> float:
        """Between two draws of a copula. For a table, its rows and the reference's are pooled and dealt anew."""
        discrete = self.discrete
        if isinstance(rival, Sample):
            pool = np.concatenate([self._levels(table.values, table.weights) for table in (discrete, rival)])
            hands = dealt_anew(discrete.weights, rival.weights, self.rng)
            first, second = (self._cloud(self._ranked_like(pool[rows], masses)) for rows, masses in hands)
        else:
            second = self._cloud(self.law(rival))
        return self._coupled(first, second).cost(first, second, discrete.cost.of)

    def _levels(self, values: Array, weights: Array) -> Array:
        """Each block's ranks, between 0 and 1."""
        scores = _block_sums(self.discrete, values)
        levels = np.empty(scores.shape, order="F")
        for order, level in zip(map(self._order, scores.T), levels.T, strict=True):
            level[order] = np.cumsum(weights[order]) - weights[order] / 2
        return levels


def comonotone(discrete: DiscreteProblem) -> Plan:
    """The exact comonotone law. The larger a scenario, the higher the quantiles that it takes."""
    by_size = np.argsort(discrete.places.sum(1))
    masses, rows, donors = deal(discrete.weights, [(by_size, order) for order in _ascending_blocks(discrete)])
    return Plan(rows, masses, donors)


def _ascending_blocks(discrete: DiscreteProblem) -> Sequence[np.ndarray]:
    return list(discrete.orders if discrete.univariate else np.argsort(_block_sums(discrete, discrete.values).T))


def _block_sums(discrete: DiscreteProblem, values: Array) -> Array:
    if discrete.univariate:
        return values
    # The slight tilt tells apart different rows with the same sum.
    tilted = values * (1 + 1e-9 * np.sqrt(np.arange(values.shape[1]) + 2))
    return np.column_stack([tilted[:, list(block)].sum(1) for block in discrete.blocks])


def _least_distance(first: Cloud, second: Cloud, cost: Cost) -> float:
    """The best lower bound from signed sums of the risks, whose laws on the line are compared exactly.

    For signs s and a move δ of d risks, Hölder's inequality gives Σ |δ_i| ** p >= |s · δ| ** p / d ** (p - 1), and the
    Euclidean length is at least |s · δ| / √d. The signs are those in which the covariances differ most.
    """
    if not (cost.separable or cost.euclidean):
        return 0.0
    dimension = first.points.shape[1]
    changes, axes = np.linalg.eigh(
        _covariance(second.points, second.weights) - _covariance(first.points, first.weights)
    )
    leading = np.where(axes[:, np.abs(changes).argmax()] < 0, -1.0, 1.0)
    gaps = []
    for signs in np.unique([np.ones(dimension), leading * leading[0]], axis=0):
        sums = [cloud.points @ signs for cloud in (first, second)]
        masses, rows = in_step([first.weights, second.weights], [np.argsort(each) for each in sums])
        gaps.append(float(masses @ np.abs(sums[0][rows[:, 0]] - sums[1][rows[:, 1]]) ** cost.exponent))
    return max(gaps) / (dimension**0.5 if cost.euclidean else dimension ** (cost.exponent - 1))


def _largest_gap(first: Array, first_weights: Array, second: Array, second_weights: Array) -> float:
    """Between two distribution functions. Values that agree to ten digits, as after a trip through a file, are one."""
    values = np.append(first, second)
    order = np.argsort(values)
    ascending = values[order]
    gaps = np.cumsum(np.append(first_weights, -second_weights)[order])
    steps = np.diff(ascending) > 1e-10 * np.abs(ascending[1:])
    return float(np.abs(gaps[:-1][steps]).max(initial=0.0))


def _mid_ranks(column: Array, weights: Array) -> Array:
    atoms = np.unique(column, return_inverse=True)[1]
    masses = np.bincount(atoms, weights)
    return (np.cumsum(masses) - masses / 2)[atoms]


def _covariance(columns: Array, weights: Array | None) -> Array:
    return np.atleast_2d(np.cov(columns.T, aweights=weights, bias=True))


def _correlation(columns: Array, weights: Array | None) -> Array:
    """A constant column is uncorrelated with the others."""
    covariance = _covariance(columns, weights)
    deviations = np.where(np.ptp(columns, axis=0) > 0, np.sqrt(np.diag(covariance)), np.inf)
    matrix = covariance / np.outer(deviations, deviations)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _root(matrix: Array) -> Array:
    """R with unit columns, such that R'R is a correlation matrix near `matrix`."""
    variances, axes = np.linalg.eigh(matrix)
    root = axes * np.sqrt(variances.clip(0)) @ axes.T
    return root / np.linalg.norm(root, axis=0)
