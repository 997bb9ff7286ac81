"""The loss for each outcome and path, handed to the solvers a block of paths at a time.

An outcome is a party that defaults first and its date, or no default, which comes last. The loss is
(1 - recovery) x max(exposure, 0) if the counterparty defaults, and (1 - own recovery) x min(exposure, 0) if we do.
A table is held in memory, or else read or simulated again on each pass. It also has the reference law, and the usual
sizes of its numbers, which come from quantiles so that no outlier sets the tolerance for other paths.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from rrisk.core.checks import Array, require_memory
from rrisk.core.compiled import compiled
from rrisk.core.errors import InputError
from rrisk.distributions.couplings import north_west_corner
from rrisk.problems.cva.exposures import EXPOSURE, LossGrid, Variables
from rrisk.problems.cva.problem import CVA

ROUNDING = 4e-16  # of a sum, as a share of the sum of its terms' sizes
MODEST_BYTES = 128e6  # less than the imports take, and not worth asking the system about
_NEGLIGIBLE = 1e-15  # an outcome less likely than this gets no mass in a tempered law


class PathBlock(NamedTuple):
    """Some paths. They run along the last axis, where NumPy is fastest."""

    rows: slice
    weights: Array
    losses: Array  # (outcome, path)
    features: Array  # (constraint, outcome, path), in units of each constraint's scale
    log_reference: Array  # log P(outcome | path): (outcome, path), or (outcome, 1) under independence
    reference_means: Array  # of the features, under the problem's own reference law: (constraint, path)

    def of_outcomes(self, chosen: Any) -> "PathBlock":
        return self._replace(
            losses=self.losses[chosen], features=self.features[:, chosen], log_reference=self.log_reference[chosen]
        )

    def expansion(self, coefficients: Array) -> Array:
        """A coefficient for each outcome, plus one for each constraint times its variable."""
        outcomes = len(self.losses)
        if not len(self.features):
            return coefficients[:, None]
        cells = np.einsum("k,kjn->jn", coefficients[outcomes:], self.features)
        cells += coefficients[:outcomes, None]
        return cells


@dataclass(frozen=True, eq=False)
class CvaTable:
    """A problem in numbers. The constraints' figures are in units of their `feature_scales`."""

    blocks: Callable[[], Iterable[PathBlock]]
    shares: Callable[[slice], Array]  # the weights of some paths
    in_memory: bool
    paths: int
    given_paths: bool  # whether they are the user's sample, and not a simulator's draws or a grid
    probabilities: Array
    is_independent: bool
    mean_losses: Array  # by outcome, under independence
    independent_cva: float
    reference_cva: float
    scale: float  # the standard deviation of the loss at default
    loss_limits: tuple[float, float]
    small_loss: float  # the lower decile of the losses other than 0, which no outlier moves
    large_loss: float  # their upper quartile
    small_cva: float  # the CVA of such small losses
    exposed_paths: int  # those with a loss other than 0
    names: tuple[str, ...]
    targets: Array
    tolerances: Array
    estimated_targets: np.ndarray  # whether each was taken from these paths
    feature_scales: Array
    feature_sizes: Array  # E|Z| under independence without its outliers: the unit of a constraint's error
    reference_means: Array  # of the constraints' variables
    independent_means: Array

    @property
    def live(self) -> np.ndarray:
        return self.probabilities > _NEGLIGIBLE

    @property
    def loss_range(self) -> float:
        return self.loss_limits[1] - self.loss_limits[0] or 1.0

    @property
    def reference_is_admissible(self) -> bool:
        return self.admits(self.reference_means, 1e-12)

    def largest_gain(self, sign: int) -> float:
        return max(sign * loss for loss in self.loss_limits)

    def admits(self, means: Array, precision: float = 1e-9) -> bool:
        return bool((np.abs(means - self.targets) <= self.tolerances + precision * self.feature_sizes).all())

    def live_blocks(self) -> Iterable[PathBlock]:
        live = self.live
        return self.blocks() if live.all() else (block.of_outcomes(live) for block in self.blocks())

    def gap_scale(self, gross: float) -> float:
        """What a gap is compared with, for a law whose mean absolute loss is `gross`. A best case may well be 0."""
        return max(abs(gross), self.small_cva)

    def weights(self) -> Array:
        return self.shares(slice(0, self.paths))

    def by_path(self, figure: Callable[[PathBlock], Array]) -> Array:
        """A figure of each block, (outcome, path), as one matrix of shape (path, outcome)."""
        matrix = np.empty((self.paths, len(self.probabilities)))
        for block in self.blocks():
            matrix[block.rows] = figure(block).T
        return matrix

    def in_own_units(self, coefficients: Array) -> Array:
        """Coefficients for the live outcomes, then for each unit of a constraint's variable as the user gave it."""
        return coefficients / np.append(np.ones(self.live.sum()), self.feature_scales)

    def with_independence(self) -> "CvaTable":
        """The same, for the linear programme, which may put mass where the reference law has none."""
        logs = _log(self.probabilities)[:, None]

        def blocks() -> Iterator[PathBlock]:
            return (block._replace(log_reference=logs) for block in self.blocks())

        return replace(
            self,
            blocks=blocks,
            is_independent=True,
            reference_cva=self.independent_cva,
            reference_means=self.independent_means,
        )

    def first_block(self) -> "CvaTable":
        """The first paths that have any weight, as a table of their own."""
        block = next(block for block in self.blocks() if block.weights.any())
        block = block._replace(rows=slice(0, len(block.weights)), weights=block.weights / block.weights.sum())
        return replace(self, blocks=partial(iter, [block]), shares=block.weights.__getitem__, paths=len(block.weights))


def needed_bytes(problem: CVA) -> float:
    """The memory for solving with the table held whole."""
    a_cell = 32 + 8 * len(problem.constraints) + 32 * (problem.reference is not None)  # with the solvers' copies
    return problem.source.count * (len(problem.outcomes) * a_cell + 300)


def build(problem: CVA, seed: int, in_memory: bool = True) -> CvaTable:
    """The problem's table. Unless it is `in_memory`, each pass reads or simulates the paths again."""
    probabilities = problem.outcomes["probability"].to_numpy()
    if (in_memory or problem.reference is not None) and needed_bytes(problem) > MODEST_BYTES:
        require_memory(
            needed_bytes(problem),
            f"A table of {problem.source.count:,} paths by {len(probabilities)} outcomes",
            "Use solver=neural with the independent reference, which streams the paths.",
        )
    stream = partial(_stream, problem, seed, _log_reference(problem, seed), in_memory)
    unscaled = stream(np.ones(len(problem.constraints)))
    if not in_memory:
        table = _measured(problem, unscaled, probabilities)
        return replace(table, blocks=partial(stream, table.feature_scales))
    blocks = list(unscaled)
    table = _measured(problem, blocks, probabilities)
    for block in blocks:
        block.features[:] /= table.feature_scales[:, None, None]
        block.reference_means[:] /= table.feature_scales[:, None]
    return replace(table, blocks=partial(iter, blocks), in_memory=True)


def room_for_blocks(outcomes: int, paths: int) -> Callable[[slice], Array]:
    """Gives some paths a contiguous (outcome, path) array. One allocation for all spares most of the page faults."""
    cells = np.empty(outcomes * paths)
    return lambda rows: cells[outcomes * rows.start : outcomes * rows.stop].reshape(outcomes, -1)


def _stream(
    problem: CVA, seed: int, log_reference: Array | None, is_kept: bool, feature_scales: Array
) -> Iterator[PathBlock]:
    independent = _log(problem.outcomes["probability"].to_numpy())[:, None]
    room = room_for_blocks(len(independent), problem.source.count if is_kept else 0)
    for rows, variables in problem.source.batches(seed):
        losses, features = losses_and_features(problem, variables, feature_scales, room(rows) if is_kept else None)
        logs = independent if log_reference is None else log_reference[:, rows]
        means = (features * np.exp(logs)).sum(1) if problem.constraints else features[:, 0]
        yield PathBlock(rows, problem.source.shares(rows), losses, features, logs, means)


def losses_and_features(
    problem: CVA, variables: Variables, feature_scales: Array, out: Array | None = None
) -> tuple[Array, Array]:
    """The loss and each constraint's variable, by outcome and path. The losses are written to `out`, if given."""
    values = variables[EXPOSURE].T
    dates = len(values)
    outcomes = len(problem.outcomes)
    losses = np.empty((outcomes, values.shape[1])) if out is None else out
    features = np.zeros((len(problem.constraints), *losses.shape))
    if isinstance(problem.exposures, LossGrid):
        return np.ascontiguousarray(values), features
    np.multiply(values, 1 - problem.recovery, out=losses[:dates])
    losses[-1] = 0
    np.maximum(losses[:dates], losses[-1], out=losses[:dates])
    if problem.own_default is not None:
        losses[dates:-1] = (1 - problem.own_recovery) * np.minimum(values, 0)
    for feature, constraint, name in zip(features, problem.constraints, problem.variables.values(), strict=True):
        feature[:-1] = np.tile(variables[name].T, ((outcomes - 1) // dates, 1))
        if constraint.stopped:
            feature[-1] = variables[name][:, -1]
    return losses, features / feature_scales[:, None, None]


def copula_laws(problem: CVA, seed: int, correlations: Iterable[float]) -> Iterator[Array]:
    """Gaussian copulas' joint laws of paths and outcomes.

    Paths are ranked by their mean positive exposure over time. Glasserman and Yang credit the approach to Rosen and
    Saunders, and do not state their own ranking.
    """
    source = problem.source
    if isinstance(problem.exposures, LossGrid):
        scores = -problem.exposures.x
    else:
        widths = np.diff(problem.times, prepend=0)
        scores = np.concatenate([np.maximum(batch[EXPOSURE], 0) @ widths for _, batch in source.batches(seed)])
    for law in gaussian_copulas(scores, source.shares(slice(0, source.count)), problem.curve, correlations):
        yield law if problem.own_default is None else law @ problem.outcome_given_date


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _log_reference(problem: CVA, seed: int) -> Array | None:
    """log P(outcome | path) under a dependent reference law, with the rounding in its marginals taken out."""
    if problem.reference is None:
        return None
    reference = problem.reference
    law = next(copula_laws(problem, seed, [reference])) if isinstance(reference, float) else np.asarray(reference)
    probabilities = problem.outcomes["probability"].to_numpy()
    weights = problem.source.shares(slice(0, len(law)))
    live = probabilities > _NEGLIGIBLE
    given_path = np.where((law[:, live].sum(1) > 0)[:, None], law * live, probabilities * live)
    for _ in range(1000):
        given_path /= given_path.sum(1, keepdims=True)
        masses = weights @ given_path
        if (np.abs(masses - probabilities) <= 1e-12 * probabilities + 1e-13).all():
            return np.ascontiguousarray(_log(given_path).T)
        given_path *= np.divide(probabilities, masses, out=np.ones(len(masses)), where=masses > 0)
    raise InputError("No rescaling of the reference law meets both marginals. Give its masses with more digits.")


@compiled(fastmath={"reassoc"})
def _add_moments(figures: Array, weights: Array, origin: Array, sums: Array) -> None:
    """Add up each figure, its absolute value and its square about the `origin`, over the paths."""
    for cell in np.ndindex(origin.shape):
        values = figures[cell]
        mean = size = square = 0.0
        for path in range(len(weights)):
            mean += weights[path] * values[path]
            size += weights[path] * abs(values[path])
            square += weights[path] * (values[path] - origin[cell]) ** 2
        sums[:, cell[0], cell[1]] += np.array([mean, size, square])


def _measured(problem: CVA, blocks: Iterable[PathBlock], probabilities: Array) -> CvaTable:
    """A table without its blocks, from the moments of the loss (index 0 below) and of each constraint's variable."""
    live = probabilities > _NEGLIGIBLE
    shape = (1 + len(problem.constraints), len(live))
    means, absolute, squares = sums = np.zeros((3, *shape))
    under_reference, origin = np.zeros((2, *shape))
    low, high = np.inf, -np.inf
    exposed_paths = 0
    probes = [np.zeros(0)] * shape[0]  # some absolute values other than 0
    for block in blocks:
        figures = np.concatenate([block.losses[None], block.features]) if problem.constraints else block.losses[None]
        low = min(low, float(block.losses.min()))
        high = max(high, float(block.losses.max()))
        cells = np.abs(figures) if problem.constraints or low < 0 else figures
        if max(-low, high, cells[1:].max(initial=0)) > 1e100:
            raise InputError("The exposures or a constraint's values pass 1e100. Check them for placeholders.")
        if block.rows.start == 0:  # Squares about a typical value lose no digits to a large mean.
            origin[:] = figures[:, :, np.argmax(block.weights)]
        _add_moments(figures, block.weights, origin, sums)
        exposed_paths += int(np.count_nonzero((live @ cells[0]) * block.weights))
        if problem.reference is not None:
            under_reference += (figures * np.exp(block.log_reference)) @ block.weights
        for variable, probe in enumerate(probes):
            if len(probe) < 20_000:
                possible = cells[variable][live].compress(block.weights > 0, axis=1)
                probes[variable] = np.append(probe, possible[possible > 0])

    variances = np.maximum(squares - (means - origin) ** 2, 0)
    independent = means @ probabilities
    reference = independent if problem.reference is None else under_reference.sum(1)
    at_default = probabilities if isinstance(problem.exposures, LossGrid) else np.append(probabilities[:-1], 0)
    scales = np.sqrt(variances @ at_default / (at_default.sum() or 1))
    scales[1:] = np.maximum(scales[1:], 1e-6 * absolute[1:].max(1))
    scales[scales == 0] = 1.0
    sizes = absolute @ probabilities
    quantiles = [np.quantile(probe if len(probe) else 0.0, [0.1, 0.5, 0.75], method="lower") for probe in probes]
    deciles, medians, quartiles = np.transpose(quantiles)
    small_loss = float(deciles[0])

    estimated = np.array([each.target is None for each in problem.constraints], dtype=bool)
    targets = np.where(estimated, reference[1:], [each.target or 0.0 for each in problem.constraints])
    tolerances = np.array([each.tolerance for each in problem.constraints])
    usual = medians[1:] * ((absolute[1:] > 0) @ probabilities) + np.abs(targets) + tolerances
    for name, size, usual_size in zip(problem.variables, sizes[1:], usual, strict=True):
        if size > 1e7 * usual_size > 0:
            raise InputError(
                f"The constraint {name!r} has a few values so large that a rounding error in their probability would "
                "meet it or break it. Check them for placeholders, or cap them."
            )
    return CvaTable(
        blocks=list,
        shares=problem.source.shares,
        in_memory=False,
        paths=problem.source.count,
        given_paths=problem.source.simulator is None and not isinstance(problem.exposures, LossGrid),
        probabilities=probabilities,
        is_independent=problem.reference is None,
        mean_losses=means[0],
        independent_cva=float(independent[0]),
        reference_cva=float(reference[0]),
        scale=float(scales[0]),
        loss_limits=(low, high),
        small_loss=small_loss,
        large_loss=float(quartiles[0]),
        small_cva=float(min(small_loss * at_default.sum(), sizes[0])),
        exposed_paths=exposed_paths,
        names=tuple(problem.variables),
        targets=targets / scales[1:],
        tolerances=tolerances / scales[1:],
        estimated_targets=estimated,
        feature_scales=scales[1:],
        feature_sizes=np.maximum(np.minimum(sizes[1:], 1e3 * usual) / scales[1:], 1e-12),
        reference_means=reference[1:] / scales[1:],
        independent_means=independent[1:] / scales[1:],
    )


def gaussian_copulas(scores: Array, weights: Array, curve: Array, correlations: Iterable[float]) -> Iterator[Array]:
    """The joint law, paths by dates, for each correlation. With a positive one, paths of high score default early."""
    are_even = weights.min() == weights.max()
    last = None
    for correlation in correlations:
        order = np.argsort(-np.sign(correlation) * scores, kind="stable")
        if not (are_even and abs(correlation) == last):  # The opposite correlation only reverses the ranks.
            by_rank = _ranked_law(weights[order], curve, abs(correlation))
        last = abs(correlation)
        yield by_rank[np.argsort(order)]


def _ranked_law(weights: Array, curve: Array, correlation: float) -> Array:
    """For paths in the order in which they tend to default."""
    law = np.zeros((len(weights), len(curve)))
    if correlation == 1:
        masses, rows, columns = north_west_corner(weights, curve)
        law[rows, columns] = masses
        return law
    path_edges, date_edges = (np.clip(np.append(0, np.cumsum(each)), 0, 1) for each in (weights, curve))
    path_edges[-1] = date_edges[-1] = 1
    resolved = 1e-14  # A difference of distribution functions loses any mass below this.
    step = 8192
    for start in range(0, len(weights), step):
        part = slice(start, start + step)
        edges = path_edges[start : start + step + 1, None]
        masses = np.diff(np.diff(_copula(edges, date_edges, correlation), axis=0), axis=1)
        tails = weights[part, None] * _given_path((edges[1:] + edges[:-1]) / 2, date_edges, correlation)
        law[part] = np.where(masses > resolved, masses, np.minimum(tails, resolved))
    law[:, curve <= 0] = 0
    return law


def _score(level: Array) -> Array:
    """The normal quantile, kept finite and away from 0, where Owen's formula divides by it."""
    score = np.clip(ndtri(level), -38, 38)
    return np.where(score == 0, 1e-100, score)


def _copula(u: Array, v: Array, correlation: float) -> Array:
    """The bivariate normal distribution function at two levels, by Owen's formula."""
    h = _score(u)
    k = _score(v)
    rest = np.sqrt(1 - correlation**2)
    wedges = owens_t(h, (k / h - correlation) / rest) + owens_t(k, (h / k - correlation) / rest)
    return (u + v - (h * k < 0)) / 2 - wedges


def _given_path(level: Array, date_edges: Array, correlation: float) -> Array:
    """The law of the date for a path at this level, accurate far into the tails and never quite 0."""
    edges = (_score(date_edges) - correlation * _score(level)) / np.sqrt(1 - correlation**2)
    return np.maximum(np.where(edges[:, :-1] > 0, -np.diff(ndtr(-edges)), np.diff(ndtr(edges))), 1e-250)
