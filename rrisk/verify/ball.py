"""An aggregation question in numbers, and the dual lines in its transport ball, but for the knapsack's.

Any potentials h_i and any λ >= 0 bound the mean of f by Σ E h_i + E max_y [f(y) - Σ h_i(y_i) - λ c(X, y)] + λ x cost.
`transforms`, `lattice` and `grid` bound that maximum for three kinds of loss. Each function states its own proof.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import interpn

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, Audit, CannotRecheck, Scale, require_applies, require_digits
from rrisk.verify.functions import Function, function_of, position
from rrisk.verify.laws import (
    MASS_ROUNDING,
    Allowance,
    l1_transform,
    mean,
    same_masses,
    shortfall,
    tail_mass,
    upper_quantile,
)
from rrisk.verify.question import measure_named
from rrisk.verify.run import Array, Record, Run

_COSTS = {f"rrisk.functions.costs.{name}": name for name in ("L1", "Lp", "Euclidean", "Rank")}


@dataclass(frozen=True)
class TransportBall:
    """The scenarios of positive weight; `rows` are their numbers in the input. A block is a risk or a list of them.

    Beside the user's measures there is "reaches", P(loss >= threshold), by which a target for VaR is ruled out.
    """

    values: Array
    weights: Array
    rows: np.ndarray
    blocks: list[int | list[int]]
    loss: Function
    measure: str
    mass: float
    threshold: float
    cost_name: str
    cost_weights: Array
    power: float

    @cached_property
    def reference(self) -> float:
        return self.figure(self.values, self.weights)

    @cached_property
    def scale(self) -> Scale:
        if self.measure in ("exceedance", "reaches"):
            return Scale(1e-4)
        terms = self.weights @ np.abs(self.loss.values(self.values)) if self.measure == "mean" else abs(self.reference)
        return self.loss.scale(self.values, terms, self.reference)

    @cached_property
    def cutoffs(self) -> tuple[float, float]:
        """A loss up to the first does not exceed the threshold, as 0.1 + 0.2 does not 0.3. One past the second does.

        Between them a run may count it either way. Solvers forgive 1e-12 of the threshold, which must stay negligible.
        """
        scale = self.loss.scale(self.values, 0.0, self.threshold)
        forgiven = min(1e-12 * abs(self.threshold), 0.01 * scale.spread or np.inf)
        return self.threshold + 1e-15 * abs(self.threshold), self.threshold + forgiven + scale.allowed(self.threshold)

    @cached_property
    def largest_cost(self) -> float:
        """No coupling costs more, by the triangle inequality through the mean."""
        return 2**self.power * float(self.weights @ self.cost(self.places - self.weights @ self.places))

    @cached_property
    def places(self) -> Array:
        return self.place(self.values)

    @property
    def is_l1(self) -> bool:
        """Whether the cost is Σ w_i |x_i - y_i|."""
        return self.cost_name in ("L1", "Lp") and self.power == 1

    def figure(self, points: Array, weights: Array, stated: float = 0.0) -> float:
        """The measure of this law. If the `cutoffs` leave a range of probabilities, the nearest to the `stated` one."""
        losses = self.loss.values(points)
        if self.measure == "var":
            return upper_quantile(losses, weights, self.mass * (1 + MASS_ROUNDING))
        if self.measure == "reaches":
            return float(weights @ (losses >= self.threshold))
        if self.measure == "exceedance":
            most, least = (float(weights @ (losses > cutoff)) for cutoff in self.cutoffs)
            return min(max(stated, least), most)
        return shortfall(losses, weights, self.mass) if self.measure == "es" else mean(losses, weights)

    def joined(self, outside: Array, inside: Array) -> float:
        """The mean of the scenarios' suprema. For ES the tail gets those `inside` it, and the rest those `outside`."""
        if self.measure != "es":
            return mean(inside, self.weights)
        return mean(outside, self.weights) + self.mass * shortfall(inside - outside, self.weights, self.mass)

    def place(self, points: Array) -> Array:
        """The points in the cost's coordinates: w_i y_i from the median, or w_i F_i(y_i) for the cost on ranks."""
        if self.cost_name != "Rank":
            return (points - np.median(self.values, axis=0)) * self.cost_weights
        ranks = []
        for own, asked in zip(self.values.T, points.T, strict=True):
            order = np.argsort(own)
            ranks.append(np.append(0, np.cumsum(self.weights[order]))[np.searchsorted(own[order], asked, "right")])
        return np.column_stack(ranks) * self.cost_weights

    def cost(self, moves: Array) -> Array:
        if self.cost_name == "Euclidean":
            return np.sqrt((moves**2).sum(-1))
        return (np.abs(moves) ** self.power).sum(-1)


class BoundingLine(NamedTuple):
    """In no model with the reference's marginals is sign x the figure above `intercept` + `multiplier` x the cost."""

    multiplier: float
    intercept: float

    def bound(self, allowance: Allowance) -> float:
        return self.intercept + allowance.conjugate(self.multiplier)


def ball_of(run: Run) -> TransportBall:
    keys = run.group("problem")
    risks = run.result["details"]["risks"]
    if (sample := inputs.given_scenarios(run)) is None:
        table = run.table("reference")
        sample = inputs.InputScenarios(table.iloc[:, 1:].to_numpy(float), table["weight"].to_numpy(), risks)
        run.audit.say(GIVEN, f"the reference is the {len(table):,} drawn scenarios in reference.csv, not their model")
        run.audit.require(same_masses(sample.weights, 1 / len(table)), "they are equally likely")
    run.audit.require(risks == sample.names, "the result names these risks")
    rows = np.flatnonzero(sample.weights)
    values = sample.values[rows]
    weights = sample.weights[rows]
    cost = run.group("cost")
    if cost["_target_"] not in _COSTS:
        raise CannotRecheck(f"the cost {cost['_target_']!r} is the user's own code")
    cost_name = _COSTS[cost["_target_"]]
    return TransportBall(
        values=values,
        weights=weights,
        rows=rows,
        blocks=[*range(len(risks)), *([position(risk, risks) for risk in block] for block in keys["blocks"] or [])],
        loss=function_of(run, "loss", values, weights, risks),
        measure=measure_named(keys["measure"]),
        mass=tail_mass(keys["level"]),
        threshold=keys.get("threshold") or 0.0,
        cost_name=cost_name,
        cost_weights=_cost_weights(run, cost_name, values, weights),
        power=float(cost.get("power", 2 if cost_name == "Lp" else 1)),
    )


def _cost_weights(run: Run, cost_name: str, values: Array, weights: Array) -> Array:
    details = run.result["details"]
    stated = np.array(details["cost_weights"], dtype=float)
    shown = f"the cost is {cost_name}, with the weights {', '.join(f'{w:.6g}' for w in stated)}"
    asked: Any = run.settings.get("cost.weights")
    if by_name := run.group("cost.weights"):
        asked = [by_name[name] for name in details["risks"]]
    elif asked is None and cost_name == "Rank":
        asked = 1.0
    elif asked is None and "reference" in run.result["tables"]:
        run.audit.say(GIVEN, f"{shown}: 1 / the standard deviations of the reference's model")
        asked = np.abs(stated)
    elif asked is None:
        deviations = np.sqrt(weights @ (values - weights @ values) ** 2)
        asked = 1 / np.where(np.ptp(values, axis=0) > 0, deviations, 1.0)
    run.audit.require(details["cost"] == cost_name and Scale(share=1e-6).agrees(stated, np.array(asked, float)), shown)
    return stated


def closed_form(audit: Audit, ball: TransportBall, sign: int, dual: Record) -> BoundingLine:
    """Worst ES of a sum, for the cost Σ w_i |x_i - y_i|. Let A be the model's tail, of mass m.

    Y_i and X_i have one mean, so E[Y_i | A] <= E[X_i | A] + E|Y_i - X_i| / 2m. Also E[Y_i | A] <= ES(X_i). Mix the two
    in the shares s_i = min(1, 2 m λ w_i) and 1 - s_i, and add: the intercept is ES(Σ s_i X_i) + Σ (1 - s_i) ES(X_i).
    """
    pieces = ball.loss.pieces
    is_sum = pieces is not None and (pieces[0] == 1).all() and (pieces[1] == 0).all()
    require_applies(is_sum and sign > 0 and ball.measure == "es" and ball.is_l1)
    shares = np.minimum(1, 2 * ball.mass * dual["multiplier"] * ball.cost_weights)
    alone = np.array([shortfall(column, ball.weights, ball.mass) for column in ball.values.T])
    return BoundingLine(
        dual["multiplier"], shortfall(ball.values @ shares, ball.weights, ball.mass) + (1 - shares) @ alone
    )


def transforms(audit: Audit, ball: TransportBall, sign: int, dual: Record) -> BoundingLine:
    """For a maximum of affine pieces, and a cost that is a sum over the risks.

    For one piece, the maximum over y is a sum too. The learned
    potentials are lowered to the least ones that leave all of these maxima as they are.
    """
    require_applies(sign > 0 and ball.measure in ("es", "mean") and ball.cost_name != "Euclidean")
    slopes, intercepts = ball.loss.affine_pieces()
    middles = np.median(ball.values, axis=0)
    is_es = ball.measure == "es"
    if is_es:  # The first piece is what a scenario outside the tail pays.
        slopes = np.vstack([0 * middles, slopes / ball.mass])
        intercepts = np.append(0, intercepts / ball.mass)
    suprema = np.add.outer(intercepts + slopes @ middles, 0 * ball.weights)
    paid = 0.0
    for risk, places in enumerate(ball.places.T):
        order = np.argsort(places)
        transform = partial(_transform, places=places[order], multiplier=dual["multiplier"], power=ball.power)
        least = np.full(len(order), -np.inf)
        for slope in np.unique(slopes[:, risk]):
            term = slope * (ball.values[order, risk] - middles[risk])
            best = transform(term - dual["potentials"][order, risk])
            suprema[np.ix_(slopes[:, risk] == slope, order)] += best
            least = np.maximum(least, term + transform(-best))
        paid += ball.weights[order] @ least
        require_digits(ball.weights[order] @ np.abs(least), ball.scale.allowed(ball.reference))
    return BoundingLine(dual["multiplier"], paid + ball.joined(suprema[0], suprema[int(is_es) :].max(0)))


def _transform(gains: Array, places: Array, multiplier: float, power: float) -> Array:
    """For each i, the largest gains[j] - multiplier |places[i] - places[j]| ** power, for rising places.

    The cost is convex, so the best j never falls as i rises. Each round solves the i midway between the solved ones.
    """
    size = len(gains)
    best = np.empty(size)
    where = np.full(2 * size + 2, size - 1)  # The best j of i stands at i + 1.
    where[0] = 0
    for step in 2 ** np.arange(size.bit_length())[::-1]:
        rows = np.arange(step, size + 1, 2 * step)
        lengths = where[rows + step] - where[rows - step] + 1
        starts = np.cumsum(lengths) - lengths
        tried = np.arange(lengths.sum()) + np.repeat(where[rows - step] - starts, lengths)
        values = gains[tried] - multiplier * np.abs(places[tried] - np.repeat(places[rows - 1], lengths)) ** power
        best[rows - 1] = np.maximum.reduceat(values, starts)
        where[rows] = np.minimum.reduceat(np.where(values < np.repeat(best[rows - 1], lengths), size, tried), starts)
    return best


def steepness(audit: Audit, ball: TransportBall, sign: int, dual: Record) -> BoundingLine:
    """Best ES is at least the reference's less steepness x mean move / m. Half of the moves lower a linear loss."""
    is_linear = ball.loss.pieces is not None and len(ball.loss.pieces[1]) == 1
    rates = (_slopes(ball) / ball.cost_weights)[np.ptp(ball.values, axis=0) > 0]
    least = rates.max(initial=0) / ball.mass / (1 + is_linear)
    require_applies(sign < 0 and ball.measure == "es" and ball.is_l1)
    audit.at_most("the multiplier that the loss's steepness asks for", least, dual["multiplier"])
    return BoundingLine(dual["multiplier"], -ball.reference)


def _slopes(ball: TransportBall) -> Array:
    if (slopes := ball.loss.steepness(ball.values.min(0), ball.values.max(0))) is None:
        raise CannotRecheck("the loss has no Lipschitz constant")
    return slopes


def anchor(audit: Audit, ball: TransportBall, sign: int, dual: Record) -> BoundingLine:
    """ES of a sum of terms T_i is at least its mean on the event A that one term, the anchor, is in its own tail.

    On A the anchor has its own ES, and another term has at least its lowest mean; and each has its mean from
    before the move, within E|move| / 2m. Mix these as in the closed form. With no anchor, ES is at least the mean.
    """
    (slopes,), (intercept,) = ball.loss.affine_pieces()
    require_applies(sign < 0 and ball.measure == "es")
    terms = ball.values * slopes
    if (held := dual.get("anchor")) is None:
        return BoundingLine(0.0, -mean(terms.sum(1), ball.weights) - intercept)
    require_applies(dual["multiplier"] == 0 or ball.is_l1)
    rates = np.nan_to_num(2 * ball.mass * dual["multiplier"] * ball.cost_weights / np.abs(slopes))
    shares = np.minimum(rates, 1)
    shares[held] = -rates[held]
    ends = np.array([-shortfall(-term, ball.weights, ball.mass) for term in terms.T])
    ends[held] = shortfall(terms[:, held], ball.weights, ball.mass)
    return BoundingLine(
        dual["multiplier"], shortfall(-terms @ shares, ball.weights, ball.mass) - (1 - shares) @ ends - intercept
    )


def lattice(audit: Audit, ball: TransportBall, sign: int, dual: Record) -> BoundingLine:
    """For a smooth loss under a weighted L1 cost, from potentials that are linear between some nodes.

    Between nodes the loss passes its multilinear interpolant by at most its downward curvature times width² / 8 for
    each risk. With that added, a scenario's supremum is convex between nodes, so its own interpolant bounds it.
    """
    if (sag := ball.loss.sag(sign)) == np.inf:
        raise CannotRecheck("the loss has no bound on its curvature")
    require_applies(ball.is_l1)
    parts = [dual["risks"] == risk for risk in range(ball.values.shape[1])]
    nodes = [ball.values[dual["rows"][part], risk] for risk, part in enumerate(parts)]
    require_applies(all((np.diff(axis) > 0).all() for axis in nodes))
    ceilings = sign * _on_grid(ball, nodes) + sag / 8 * reduce(np.add.outer, map(_squared_widths, nodes, ball.values.T))
    potentials = reduce(np.add.outer, [dual["potentials"][part] for part in parts])

    def suprema(payments: Array) -> Array:
        best = payments - potentials
        for axis, weight in zip(nodes, ball.cost_weights, strict=True):  # Each round turns the axes by one.
            best = l1_transform(np.moveaxis(best, 0, -1), dual["multiplier"] * weight * (axis - np.median(axis)))
        return interpn(nodes, best + potentials, ball.values)

    return BoundingLine(dual["multiplier"], _mean_supremum(ball, sign, dual, suprema, ceilings))


def _mean_supremum(
    ball: TransportBall, sign: int, dual: Record, suprema: Callable[[Array], Array], ceilings: Array
) -> float:
    """`suprema` gives each scenario's best net gain from payments on a grid, where the loss is below the `ceilings`."""
    require_digits(np.abs(ceilings).max() + np.abs(dual["potentials"]).max(), ball.scale.allowed(ball.reference))
    if ball.measure == "mean":
        return mean(suprema(ceilings), ball.weights)
    require_applies(ball.measure == "es" and sign > 0)
    return ball.joined(suprema(0 * ceilings), suprema(ceilings / ball.mass))


def _on_grid(ball: TransportBall, axes: list[Array]) -> Array:
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    return ball.loss.values(points.reshape(-1, len(axes))).reshape(points.shape[:-1])


def _squared_widths(nodes: Array, values: Array) -> Array:
    """For each node, that of the wider cell beside it. A cell with no value inside does not count."""
    inside = np.searchsorted(np.sort(values), nodes[1:]) > np.searchsorted(np.sort(values), nodes[:-1], side="right")
    squares = np.diff(nodes) ** 2 * inside
    return np.maximum(np.append(squares, 0), np.append(0, squares))


class RiskCells(NamedTuple):
    """One risk's cells in rising order. `lows` and `highs` are their ends in the cost's coordinate."""

    of_row: np.ndarray
    centres: Array
    radii: Array
    lows: Array
    highs: Array
    potentials: Array


def grid(audit: Audit, ball: TransportBall, sign: int, dual: Record) -> BoundingLine:
    """For a Lipschitz loss of two risks, from potentials that are constant on runs of each risk's values.

    On a pair of such cells the loss is at most its value at the centre plus its steepness times the half-widths. One
    of known curvature passes its highest corner by no more than that allows. A move costs at least the cells' gap.
    """
    first, second = map(_cells, ball.values.T, ball.places.T, dual["cells"].T, dual["potentials"].T)
    if (sag := ball.loss.sag(sign)) < np.inf:
        ends = [(cells.centres - cells.radii, cells.centres + cells.radii) for cells in (first, second)]
        ceilings = np.max([sign * _on_grid(ball, list(corner)) for corner in product(*ends)], axis=0)
        ceilings += sag * np.add.outer(first.radii**2, second.radii**2) / 2
    else:
        slopes = _slopes(ball)
        ceilings = sign * _on_grid(ball, [first.centres, second.centres])
        ceilings += np.add.outer(slopes[0] * first.radii, slopes[1] * second.radii)
    charges = np.add.outer(first.potentials, second.potentials)

    def suprema(payments: Array) -> Array:
        gains = payments - charges
        own = (first.of_row, second.of_row)
        if ball.cost_name == "Euclidean":
            parts = np.array_split(ball.places, len(ball.places) // 256 + 1)
            best = [_nearby_best(gains, first, second, part, dual["multiplier"]) for part in parts]
            return np.concatenate(best) + charges[own]
        for cells in (first, second):
            gaps = _gaps(cells.lows[:, None], cells.highs[:, None], cells.lows, cells.highs)
            gains = np.column_stack([(gains - row[:, None]).max(0) for row in dual["multiplier"] * gaps**ball.power])
        return (gains + charges)[own]

    require_applies(ball.values.shape[1] == 2)
    return BoundingLine(dual["multiplier"], _mean_supremum(ball, sign, dual, suprema, ceilings))


def _cells(values: Array, places: Array, labels: np.ndarray, potentials: Array) -> RiskCells:
    order = np.lexsort((labels, values))
    is_first = np.diff(labels[order], prepend=-1) != 0
    starts = np.flatnonzero(is_first)
    low = order[starts]
    high = order[np.append(starts[1:], len(order)) - 1]
    of_row = np.empty(len(order), dtype=int)
    of_row[order] = np.cumsum(is_first) - 1
    least = np.minimum.reduceat(potentials[order], starts)
    return RiskCells(
        of_row, (values[high] + values[low]) / 2, (values[high] - values[low]) / 2, places[low], places[high], least
    )


def _gaps(lows: Array, highs: Array, other_lows: Array, other_highs: Array) -> Array:
    return np.maximum(lows - other_highs, other_lows - highs).clip(0)


def _nearby_best(gains: Array, first: RiskCells, second: RiskCells, places: Array, multiplier: float) -> Array:
    """Each place's largest gain less multiplier x Euclidean distance, by quartering the squares that may hold it."""
    depth = (max(gains.shape) - 1).bit_length()
    padded = np.full((2**depth, 2**depth), -np.inf)
    padded[: len(gains), : gains.shape[1]] = gains
    best = np.full(len(places), -np.inf)
    rows = np.arange(len(places))
    squares = np.zeros((len(places), 2), dtype=int)
    for side in 2 ** np.arange(depth, -1, -1):
        tops = padded.reshape(-1, side, len(padded) // side, side).max((1, 3))[squares[:, 0], squares[:, 1]]
        near, far = np.zeros((2, len(rows)))
        for cells, square, place in zip((first, second), squares.T, places[rows].T, strict=True):
            low = cells.lows.take(square * side, mode="clip")
            high = cells.highs.take((square + 1) * side - 1, mode="clip")
            near += _gaps(low, high, place, place) ** 2
            far += np.maximum(high - place, place - low) ** 2
        bounds = tops - multiplier * np.sqrt(near)
        np.maximum.at(best, rows, tops - multiplier * np.sqrt(far) if side > 1 else bounds)
        kept = bounds >= best[rows]
        rows = np.repeat(rows[kept], 4)
        squares = (2 * squares[kept, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]).reshape(-1, 2)
    return best


LINES: dict[str, Callable[..., BoundingLine]] = {
    "closed_form": closed_form,
    "transforms": transforms,
    "grid": grid,
    "lattice": lattice,
    "steepness": steepness,
    "anchor": anchor,
    "mean": anchor,
}
