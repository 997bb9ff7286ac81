"""The loss for each path and outcome, handed to the solvers a block of paths at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rrisk.core.checks import Array, require_memory
from rrisk.core.errors import InputError
from rrisk.problems.cva.copula import gaussian_copula
from rrisk.problems.cva.exposures import EXPOSURE, LossGrid, Variables
from rrisk.problems.cva.problem import CVA

NEGLIGIBLE = 1e-15  # an outcome less likely than this gets no mass in a tempered law
_BYTES_A_PATH = 300  # the plans and the solver's indices
_BYTES_A_CELL = 32  # the blocks, the linear programme's copy and its trees


class Block(NamedTuple):
    """Some paths. They run along the last axis, where NumPy is fastest."""

    weights: Array
    losses: Array  # (outcome, path)
    features: Array  # (constraint, outcome, path), in units of each constraint's scale
    log_reference: Array  # log P(outcome | path): (outcome, path), or (outcome, 1) under independence

    def of_outcomes(self, chosen: Any) -> "Block":
        return Block(self.weights, self.losses[chosen], self.features[:, chosen], self.log_reference[chosen])


@dataclass(frozen=True, eq=False)
class Table:
    """A problem in numbers. The constraints' figures are in units of their `feature_scales`."""

    blocks: Callable[[], Iterable[Block]]
    paths: int
    probabilities: Array
    is_independent: bool
    mean_losses: Array  # by outcome, under independence
    independent_cva: float
    reference_cva: float
    scale: float  # the standard deviation of the loss at default
    loss_limits: tuple[float, float]
    names: tuple[str, ...]
    targets: Array
    tolerances: Array
    estimated_targets: np.ndarray  # whether each was taken from these paths
    feature_scales: Array
    feature_sizes: Array  # E|Z| under independence, against which a constraint's error is judged
    reference_means: Array

    @property
    def live(self) -> np.ndarray:
        return self.probabilities > NEGLIGIBLE

    @property
    def loss_range(self) -> float:
        return self.loss_limits[1] - self.loss_limits[0] or 1.0

    @property
    def reference_is_admissible(self) -> bool:
        return self.admits(self.reference_means, 1e-12)

    def admits(self, means: Array, precision: float = 1e-9) -> bool:
        return bool((np.abs(means - self.targets) <= self.tolerances + precision * self.feature_sizes).all())

    def live_blocks(self) -> Iterable[Block]:
        live = self.live
        return self.blocks() if live.all() else (block.of_outcomes(live) for block in self.blocks())

    def yardstick(self, value: float) -> float:
        """What a gap in this value is compared with: a best case may well be 0."""
        return max(abs(value), abs(self.independent_cva), 1e-6 * self.scale)

    def weights(self) -> Array:
        return np.concatenate([block.weights for block in self.blocks()])

    def with_independence(self) -> "Table":
        """The same, for the linear programme, which may put mass where the reference law has none."""
        blocks, logs = self.blocks, _log(self.probabilities)[:, None]
        return replace(self, blocks=lambda: (b._replace(log_reference=logs) for b in blocks()), is_independent=True)

    def thinned(self, stride: int) -> "Table":
        """Every so many paths, under independence and with no constraints."""
        blocks = list(self.blocks())
        weights = np.concatenate([block.weights[stride // 2 :: stride] for block in blocks])
        losses = np.concatenate([block.losses[:, stride // 2 :: stride] for block in blocks], axis=1)
        if not weights.any():
            return self
        weights, size = weights / weights.sum(), len(blocks[0].weights)
        parts = [
            Block(weights[start : start + size], part := losses[:, start : start + size].copy(), part[None][:0], logs)
            for logs in [blocks[0].log_reference]
            for start in range(0, len(weights), size)
        ]
        return replace(self, blocks=lambda: parts, paths=len(weights))


def needed_bytes(problem: CVA) -> float:
    """The memory for solving with the table held whole."""
    a_cell = _BYTES_A_CELL + 8 * len(problem.constraints) + 32 * (problem.reference is not None)
    return problem.source.count * (len(problem.outcomes) * a_cell + _BYTES_A_PATH)


def build(problem: CVA, seed: int, in_memory: bool = True) -> Table:
    """The problem's table. Unless it is `in_memory`, each pass reads or simulates the paths again."""
    probabilities = problem.outcomes["probability"].to_numpy()
    if in_memory or problem.reference is not None:
        require_memory(
            needed_bytes(problem),
            f"A table of {problem.source.count:,} paths by {len(probabilities)} outcomes",
            "Use solver=neural with the independent reference, which streams the paths.",
        )
    reference = _log_reference(problem, seed)

    def stream(feature_scales: Array) -> Iterator[Block]:
        for rows, variables in problem.source.batches(seed):
            logs = _log(probabilities)[:, None] if reference is None else reference[:, rows]
            yield Block(problem.source.shares(rows), *losses_and_features(problem, variables, feature_scales), logs)

    unscaled = partial(stream, np.ones(len(problem.constraints)))
    if not in_memory:
        table = _measured(problem, unscaled, probabilities)
        return replace(table, blocks=partial(stream, table.feature_scales))
    blocks = list(unscaled())
    table = _measured(problem, lambda: blocks, probabilities)
    for block in blocks:
        block.features[:] /= table.feature_scales[:, None, None]
    return table


def losses_and_features(problem: CVA, variables: Variables, feature_scales: Array) -> tuple[Array, Array]:
    """The loss and each constraint's variable, by outcome and path."""
    values = variables[EXPOSURE].T
    dates, outcomes = len(values), len(problem.outcomes)
    losses = np.zeros((outcomes, values.shape[1]))
    features = np.zeros((len(problem.constraints), *losses.shape))
    if isinstance(problem.exposures, LossGrid):
        return np.ascontiguousarray(values), features
    losses[:dates] = (1 - problem.recovery) * np.maximum(values, 0)
    if problem.own_default is not None:
        losses[dates:-1] = (1 - problem.own_recovery) * np.minimum(values, 0)
    for feature, constraint, name in zip(features, problem.constraints, problem.variables.values(), strict=True):
        feature[:-1] = np.tile(variables[name].T, ((outcomes - 1) // dates, 1))
        if constraint.stopped:
            feature[-1] = variables[name][:, -1]
    return losses, features / feature_scales[:, None, None]


def copula_law(problem: CVA, seed: int, correlation: float) -> Array:
    """The Gaussian copula's joint law of paths and outcomes. Paths are ranked by their mean exposure over time."""
    source = problem.source
    if isinstance(problem.exposures, LossGrid):
        scores = -problem.exposures.x
    else:
        widths = np.diff(problem.times, prepend=0)
        scores = np.concatenate([np.maximum(batch[EXPOSURE], 0) @ widths for _, batch in source.batches(seed)])
    law = gaussian_copula(scores, source.shares(slice(0, source.count)), problem.curve, correlation)
    return law if problem.own_default is None else law @ problem.outcome_given_date


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _log_reference(problem: CVA, seed: int) -> Array | None:
    """log P(outcome | path) under a dependent reference law, with the rounding in its marginals taken out."""
    if problem.reference is None:
        return None
    law = copula_law(problem, seed, problem.reference) if isinstance(problem.reference, float) else problem.reference
    probabilities, weights = problem.outcomes["probability"].to_numpy(), problem.source.shares(slice(0, len(law)))
    live = probabilities > NEGLIGIBLE
    given_path = np.where((law[:, live].sum(1) > 0)[:, None], law * live, probabilities * live)
    for _ in range(1000):
        given_path /= given_path.sum(1, keepdims=True)
        masses = weights @ given_path
        if (np.abs(masses - probabilities) <= 1e-12 * probabilities + 1e-13).all():
            return np.ascontiguousarray(_log(given_path).T)
        given_path *= np.divide(probabilities, masses, out=np.ones(len(masses)), where=masses > 0)
    raise InputError("No rescaling of the reference law meets both marginals. Give its masses with more digits.")


def _measured(problem: CVA, blocks: Callable[[], Iterable[Block]], probabilities: Array) -> Table:
    """A table with the moments of the loss (index 0 below) and of each constraint's variable."""
    means, squares, sizes, under_reference = np.zeros((4, 1 + len(problem.constraints), len(probabilities)))
    low, high, origin = np.inf, -np.inf, np.zeros_like(means)
    for index, block in enumerate(blocks()):
        figures = np.concatenate([block.losses[None], block.features])
        if index == 0:  # Squares about a typical value lose no digits to a large mean.
            origin[:] = figures[:, :, np.argmax(block.weights)]
        low, high = min(low, block.losses.min()), max(high, block.losses.max())
        if max(-low, high, np.abs(block.features).max(initial=0)) > 1e100:
            raise InputError("The exposures or a constraint's values pass 1e100. Check them for placeholders.")
        means += figures @ block.weights
        squares += (figures - origin[:, :, None]) ** 2 @ block.weights
        sizes[1:] += np.abs(block.features) @ block.weights
        if problem.reference is not None:
            under_reference += (figures * np.exp(block.log_reference)) @ block.weights
    independent = means @ probabilities
    reference = independent if problem.reference is None else under_reference.sum(1)
    at_default = probabilities if isinstance(problem.exposures, LossGrid) else np.append(probabilities[:-1], 0)
    at_default = at_default / (at_default.sum() or 1)
    scales = np.sqrt(np.maximum(squares - (means - origin) ** 2, 0) @ at_default)
    scales[1:] = np.maximum(scales[1:], 1e-6 * sizes[1:].max(1))
    scales[scales == 0] = 1.0
    given = [(each.target, mean) for each, mean in zip(problem.constraints, reference[1:], strict=True)]
    return Table(
        blocks=blocks,
        paths=problem.source.count,
        probabilities=probabilities,
        is_independent=problem.reference is None,
        mean_losses=means[0],
        independent_cva=float(independent[0]),
        reference_cva=float(reference[0]),
        scale=float(scales[0]),
        loss_limits=(float(low), float(high)),
        names=tuple(problem.variables),
        targets=np.array([mean if target is None else target for target, mean in given]) / scales[1:],
        tolerances=np.array([each.tolerance for each in problem.constraints]) / scales[1:],
        estimated_targets=np.array([target is None for target, _ in given], dtype=bool),
        feature_scales=scales[1:],
        feature_sizes=np.maximum(sizes[1:] @ probabilities / scales[1:], 1e-12),
        reference_means=reference[1:] / scales[1:],
    )
