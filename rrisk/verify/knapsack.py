"""Dual bounds in a ball of the cost Σ w_i |x_i - y_i|, for a loss G(Σ u_i(y_i)) with a rising G.

Let a scenario pay at most a curve of its sum, and call it a member if it pays more than τ. Take λ >= 0, potentials
h_i >= 0, and functions a_i with slopes within ±λ. The members' atoms are part of each marginal, so they carry at most
E h_i. The others must undo the members' change of each marginal, so λ x their cost is at least the members' total of
a_i(y_i) - a_i(x_i). Hence

    E (payment - τ)⁺ <= λ x cost + Σ E h_i + E (g - τ)⁺,
    g(x) = max_y curve(Σ u_i(y_i)) - Σ [h_i(y_i) + a_i(y_i) - a_i(x_i) + λ |y_i - x_i|].

τ plus that is a bound on the mean payment, and τ plus that over the tail's mass is one on its ES.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from rrisk.verify.audit import ROUNDING, Audit, CannotRecheck, require_applies, require_digits
from rrisk.verify.ball import BoundingLine, TransportBall
from rrisk.verify.functions import OuterOfSum
from rrisk.verify.laws import MASS_ROUNDING, Allowance, l1_transform, shortfall, snapped, spread
from rrisk.verify.run import Array, Record


def mean_or_worst_es(audit: Audit, ball: TransportBall, sign: int, dual: Record) -> BoundingLine:
    require_applies(ball.measure != "var" and (ball.measure != "es" or sign > 0))
    own = dual["duals"][0]
    share = ball.mass if ball.measure == "es" else 1.0
    return _line(audit, ball, _payment(ball, sign), own, share, ball.scale.allowed(sign * own["intercept"]))


def fixed(audit: Audit, ball: TransportBall, sign: int, dual: Record) -> BoundingLine:
    """The marginals fix the figure: one term varies, or the payment does not, or it is a linear mean."""
    form = _payment(ball, sign)
    terms = form.terms(ball.values)
    ends = _ends(terms)
    kinks = ends if form.kinks is None else form.kinks.clip(*ends)
    bends = form.outer(kinks) - np.interp(kinks, ends, form.outer(ends))
    linear = form.kinks is not None and np.abs(bends).max(initial=0) <= ball.scale.allowed(ball.reference)
    is_fixed = np.count_nonzero(np.ptp(terms, axis=0)) <= 1 or np.ptp(form.outer(ends)) == 0
    audit.require(is_fixed or (linear and ball.measure == "mean"), "the marginals alone fix the figure")
    return BoundingLine(0.0, sign * ball.reference)


def quantile(audit: Audit, ball: TransportBall, sign: int, dual: Record, allowance: Allowance) -> float:
    """A rising function has its quantile where its argument has it. That is at most a sum too seldom passed."""
    require_applies(ball.measure == "var" and allowance.radius is not None)
    form = _signed(ball, sign)
    total = dual["sum"]
    allowed = ball.mass * (1 + MASS_ROUNDING)
    needed = allowed if sign > 0 else 1 - allowed
    if dual["duals"]:
        step = OuterOfSum(form.terms, lambda sums: np.where(sums > total, 1.0, 0.0), None)
        chance = _line(audit, ball, step, dual["duals"][0], 1.0, MASS_ROUNDING * ball.mass / 100).bound(allowance)
        audit.require(
            chance < needed,
            f"sums beyond {sign * total:.10g} have at most {chance:.10g}, short of {needed:.10g}",
        )
    else:
        most = sum(shortfall(term, ball.weights, needed) for term in form.terms(ball.values).T)
        most = _flooring(form.terms(ball.values))(most)
        audit.at_most(
            "a quantile is at most the sum of the terms' own ES", most, total, replace(ball.scale, centre=most)
        )
    return float(form.outer(np.array([total]))[0])


def best_es(audit: Audit, ball: TransportBall, sign: int, dual: Record, allowance: Allowance) -> float:
    """ES is the least F(τ) = τ + E (loss - τ)⁺ / m. F is at least τ, and rises no faster than τ.

    So a bound at τ = b is one on [a, b], less b - a. No τ below the least loss is better than that loss.
    """
    require_applies(ball.measure == "es" and sign < 0)
    form = _signed(ball, sign)
    ends = _ends(form.terms(ball.values))
    thresholds = [own["shortfall_threshold"] for own in dual["duals"]]
    lowest = min(-form.outer(ends)[1], thresholds[0])
    bounds = [thresholds[-1]]

    def negated_integrand(threshold: float, sums: Array) -> Array:
        return -threshold - (-form.outer(sums) - threshold).clip(0) / ball.mass

    for (start, stop), own in zip(pairwise([lowest, *thresholds]), dual["duals"], strict=True):
        kinks = form.kinks
        if kinks is not None:  # The loss crosses τ at one more.
            corners = np.unique(np.append(kinks, ends).clip(*ends))
            kinks = np.append(kinks, np.interp(-stop, form.outer(corners), corners))
        negated = OuterOfSum(form.terms, partial(negated_integrand, stop), kinks)
        least = -_line(audit, ball, negated, own, 1.0, ball.scale.allowed(-own["intercept"])).bound(allowance)
        bounds.append(max(least - abs(stop - start), start))
    return -min(bounds)


def _signed(ball: TransportBall, sign: int) -> OuterOfSum:
    """sign x the loss, again as a rising function of a sum."""
    form = ball.loss.sum_form
    if form is None:
        raise CannotRecheck("the loss is not known to be a monotone function of a sum")
    require_applies(ball.cost_name != "Euclidean" and ball.power == 1)
    low, high = form.outer(_ends(form.terms(ball.values)))
    way = sign if low <= high and not form.falls else -sign
    kinks = None if form.kinks is None else way * form.kinks
    return OuterOfSum(lambda points: way * form.terms(points), lambda sums: sign * form.outer(way * sums), kinks)


def _payment(ball: TransportBall, sign: int) -> OuterOfSum:
    """What a scenario pays. A loss within rounding of a threshold is read in the way that asks least of the dual."""
    form = _signed(ball, sign)
    if ball.measure == "reaches":
        return OuterOfSum(form.terms, lambda sums: np.where(form.outer(sums) >= ball.threshold, 1.0, 0.0), None)
    if ball.measure != "exceedance":
        return form
    if sign < 0:
        return OuterOfSum(form.terms, lambda sums: np.where(-form.outer(sums) > ball.cutoffs[0], -1.0, 0.0), None)

    def lowered(points: Array) -> Array:
        """So that 0.1 + 0.2 - 0.3 does not exceed 0. Whole numbers and the like have no rounding."""
        terms = form.terms(points)
        return terms - 2 * ROUNDING * np.abs(terms) * (terms % 2.0**-10 != 0)

    return OuterOfSum(lowered, lambda sums: np.where(form.outer(sums) > ball.cutoffs[1], 1.0, 0.0), None)


def _ends(terms: Array) -> Array:
    return np.array([terms.min(0).sum(), terms.max(0).sum()])


def _line(
    audit: Audit, ball: TransportBall, payment: OuterOfSum, dual: Record, share: float, slack: float
) -> BoundingLine:
    """The stored line, if it is too low by no more than the `slack`. `share` is the mass on which the mean is taken.

    Potentials and displacements are first forced to keep to their limits, so the proof holds whatever was stored.
    """
    multiplier = dual["multiplier"]
    terms = payment.terms(ball.values)
    risks = []
    homes = []
    carried = 0.0
    floors = np.full(len(terms), float(dual["threshold"]))
    valid = []
    for index, column in enumerate(ball.values.T):
        atoms, first, home = np.unique(column, return_index=True, return_inverse=True)
        knots = np.searchsorted(atoms, snapped(dual["knots"][index], atoms))
        places = ball.places[first, index]
        on_atoms: Callable[[Array], Any] = partial(np.interp, places, places[knots])
        potential = on_atoms(dual["potentials"][index].clip(0))
        displacement = on_atoms(l1_transform(dual["displacements"][index], multiplier * places[knots]))
        ceiling = on_atoms(dual["terms"][index])
        true = terms[first, index]
        near = np.abs(ceiling - true) <= 10 * ROUNDING * (on_atoms(np.abs(dual["terms"][index])) + spread(true))
        valid += [
            (np.diff(knots) > 0).all(),
            knots[0] == 0,
            knots[-1] == len(atoms) - 1,
            (near | (ceiling > true)).all(),
        ]
        risks.append(PricedAtoms(places, np.where(near, true, ceiling), potential + displacement, knots))
        homes.append(home)
        carried += ball.weights @ potential[home]
        floors -= displacement[home]
        require_digits(ball.weights @ np.abs(displacement[home]) + abs(dual["threshold"]), slack)
    audit.require(valid, "the dual's knots span each risk's atoms, and its terms are nowhere below the loss's")
    sums = np.append(min(terms.min(0).sum(), dual["curve_sums"][0]), dual["curve_sums"])
    heights = np.append(dual["curve_heights"][0], dual["curve_heights"])
    audit.require(_covers(sums, heights + slack, payment, terms), "its curve is nowhere below what a scenario pays")
    allowed = (dual["intercept"] - dual["threshold"] + slack) * share - carried
    moves = BestMoves(risks, np.column_stack(homes), multiplier, sums, heights)
    holds = moves.excess_is_at_most(floors, ball.weights, allowed)
    audit.require(holds, "the scenarios' best moves, over all combinations of atoms, gain no more than it allows")
    return BoundingLine(multiplier / share, dual["intercept"])


def _covers(sums: Array, heights: Array, payment: OuterOfSum, terms: Array) -> bool:
    """At the kinks of both; or, for any rising payment, on intervals that are halved until each is plainly covered."""
    ends = _ends(terms)
    points = np.unique(np.concatenate([sums, ends, [] if payment.kinks is None else payment.kinks]).clip(*ends))
    floored = _flooring(terms)

    def above(at: Array, paid_at: Array) -> np.ndarray:
        paid = payment.outer(paid_at if payment.kinks is not None else floored(paid_at))
        return curve_at(sums, heights, at) >= paid - ROUNDING * np.abs(paid)

    if (np.diff(sums) < 0).any() or (np.diff(heights) < 0).any() or not above(points, points).all():
        return False
    starts = points[:-1]
    stops = np.nextafter(points[1:], -np.inf)
    if payment.kinks is not None:
        return bool(above(stops, stops).all())
    while (unsure := ~above(starts, stops)).any():
        starts, stops = starts[unsure], stops[unsure]
        middles = np.minimum(starts / 2 + stops / 2, np.nextafter(stops, -np.inf))
        if not above(starts, starts).all():
            return False
        if len(starts) > 2_000_000:
            raise CannotRecheck("the dual's curve runs too close to the loss to be compared with it")
        starts, stops = np.append(starts, np.nextafter(middles, np.inf)), np.append(middles, stops)
    return True


def _flooring(terms: Array) -> Callable[[Any], Any]:
    """Rounds down to a sum that can occur, if all terms are multiples of one power of 2, as whole numbers are."""
    step = 0.0
    for power in 2.0 ** np.arange(-10, 45):
        if (terms % power).any():
            break
        step = power
    return lambda sums: np.floor(sums / step) * step if step else sums


@dataclass(frozen=True)
class PricedAtoms:
    """A risk's atoms by rising `places`. `terms` (u) and `outlays` (H) are linear in the place between `knots`."""

    places: Array
    terms: Array
    outlays: Array
    knots: np.ndarray


@dataclass(frozen=True)
class BestMoves:
    """Bounds g for each scenario, by branch and bound. With H = h + a, the scenario chooses atoms y to maximise
    curve(Σ u_i(y_i)) - Σ [H_i(y_i) + λ |y_i - x_i|]. On a box of atoms and a concave stretch of the curve, and for any
    θ >= 0, that is at most

        max_s [curve(s) - θ s] + Σ max_{y_i} [θ u_i(y_i) - H_i(y_i) - λ |y_i - x_i|].

    Every bound here is such a sum. The choice of θ and of the boxes to split decides only how soon it is low enough.

    `homes` (scenarios, risks) are each scenario's own atoms. The curve joins (`sums`, `heights`), and never falls.

    A box is a row: its scenario, then the first and the last index of each risk's atoms and of the curve's points.
    """

    risks: list[PricedAtoms]
    homes: np.ndarray
    multiplier: float
    sums: Array
    heights: Array
    most_boxes: int = 3_000_000

    @np.errstate(divide="ignore", invalid="ignore")
    def excess_is_at_most(self, floors: Array, weights: Array, allowed: float) -> bool:
        """Whether the mean of (g - floor)⁺ is at most `allowed`."""
        reached = np.maximum(self._value(self.homes, self.homes), floors)
        ceilings = self._screen(floors)
        settled = ceilings <= reached
        reached[settled] = np.maximum(ceilings, floors)[settled]
        fresh = self._whole_boxes(np.flatnonzero(~settled))
        boxes = fresh[:0]
        bounds = np.zeros(0)
        splits = np.zeros((0, 2), dtype=int)
        visited = 0
        while weights @ (ceilings - floors).clip(0) > allowed:
            if weights @ (reached - floors) > allowed:
                return False
            if (visited := visited + len(fresh)) > self.most_boxes or not len(fresh):
                raise CannotRecheck("the search neither proved nor refuted the dual's value")
            step = max(2**18 // max(len(risk.knots) for risk in self.risks), 1)
            parts = [self._relax(fresh[start : start + step]) for start in range(0, len(fresh), step)]
            new_bounds, values, new_splits = map(np.concatenate, zip(*parts, strict=True))
            np.maximum.at(reached, fresh[:, 0], values)
            boxes = np.concatenate([boxes, fresh])
            bounds = np.minimum(np.append(bounds, new_bounds), ceilings[boxes[:, 0]])
            splits = np.concatenate([splits, new_splits])
            ceilings = reached.copy()
            np.maximum.at(ceilings, boxes[:, 0], bounds)
            # Split the boxes that would have to fall if each open scenario did twice its share of what is missing.
            missing = weights @ (ceilings - floors) - allowed
            aim = np.maximum(ceilings - 2 * missing / (weights @ (ceilings > reached)), (ceilings + reached) / 2)
            chosen = (bounds >= aim[boxes[:, 0]]) & (bounds > reached[boxes[:, 0]]) & (splits[:, 0] >= 0)
            fresh = _halves(boxes[chosen], splits[chosen])
            kept = ~chosen & (bounds > reached[boxes[:, 0]])
            boxes, bounds, splits = boxes[kept], bounds[kept], splits[kept]
        return True

    def _value(self, homes: np.ndarray, atoms: np.ndarray) -> Array:
        total, outlay = self._totals(homes, atoms)
        return curve_at(self.sums, self.heights, total) - outlay

    def _totals(self, homes: np.ndarray, atoms: np.ndarray) -> tuple[Array, Array]:
        """Σ u_i(y_i), and Σ H_i(y_i) + λ |y_i - x_i|."""
        total, outlay = np.zeros((2, len(homes)))
        for risk, home, atom in zip(self.risks, homes.T, atoms.T, strict=False):
            total += risk.terms[atom]
            outlay += risk.outlays[atom] + self.multiplier * np.abs(risk.places[atom] - risk.places[home])
        return total, outlay

    def _stretches(self) -> np.ndarray:
        """The first and the last point of each stretch on which the curve is concave."""
        slopes = np.nan_to_num(np.diff(self.heights) / np.diff(self.sums), posinf=np.inf)
        ends = np.concatenate([[0], 1 + np.flatnonzero(slopes[1:] > slopes[:-1]), [len(slopes)]])
        return np.column_stack([ends[:-1], ends[1:]])

    def _screen(self, floors: Array) -> Array:
        """A first bound for all scenarios at once, from a few θ. Each maximum over y_i is then a running maximum."""
        rates = [self.multiplier * np.ptp(risk.places) / np.ptp(risk.terms) for risk in self.risks]
        rates += [np.ptp(risk.outlays) / np.ptp(risk.terms) for risk in self.risks]
        usual = np.median([float(rate) for rate in rates if 0 < rate < np.inf] or [0.0])
        stretches = self._stretches()
        bounds = np.full((len(stretches), len(floors)), np.inf)
        for theta in (0.0, *(usual * np.geomspace(1 / 32, 32, 31))):
            total = np.zeros(len(floors))
            for risk, home in zip(self.risks, self.homes.T, strict=True):
                total += l1_transform(theta * risk.terms - risk.outlays, self.multiplier * risk.places)[home]
            tops = [(self.heights - theta * self.sums)[first : last + 1].max() for first, last in stretches]
            bounds = np.minimum(bounds, np.add.outer(tops, total))
        return bounds.max(0)

    def _whole_boxes(self, scenarios: np.ndarray) -> np.ndarray:
        stretches = self._stretches()
        atoms = np.tile([end for risk in self.risks for end in (0, len(risk.places) - 1)], (len(stretches), 1))
        ends = np.tile(np.column_stack([atoms, stretches]), (len(scenarios), 1))
        return np.column_stack([np.repeat(scenarios, len(stretches)), ends])

    def _choose(self, boxes: np.ndarray, theta: Array, weight: float = 1.0) -> tuple[np.ndarray, Array, Array]:
        """The atoms and the point that maximise weight x value + θ x slack, where the slack is Σ u_i - s."""
        homes = self.homes[boxes[:, 0]]
        rows = np.arange(len(boxes))
        choice = []
        for index, risk in enumerate(self.risks):
            low, high = boxes[:, 1 + 2 * index, None], boxes[:, 2 + 2 * index, None]
            # What is linear between these atoms peaks at one of them.
            atoms = np.column_stack([np.tile(risk.knots, (len(boxes), 1)), homes[:, index]]).clip(low, high)
            distances = np.abs(risk.places[atoms] - risk.places[homes[:, index], None])
            gains = theta[:, None] * risk.terms[atoms] - weight * (risk.outlays[atoms] + self.multiplier * distances)
            choice.append(atoms[rows, gains.argmax(1)])
        points = np.minimum(boxes[:, -2:-1] + np.arange(np.ptp(boxes[:, -2:], axis=1).max() + 1), boxes[:, -1:])
        point = points[rows, (weight * self.heights[points] - theta[:, None] * self.sums[points]).argmax(1)]
        total, outlay = self._totals(homes, np.column_stack(choice))
        return np.column_stack([*choice, point]), self.heights[point] - outlay, total - self.sums[point]

    def _relax(self, boxes: np.ndarray) -> tuple[Array, Array, np.ndarray]:
        """For each box a bound, a value that is reached in it, and the risk and the atom at which to split it.

        One choice falls short of its point on the curve, and one does not. The next θ makes the two equally good.
        """
        short, short_value, short_slack = self._choose(boxes, np.zeros(len(boxes)))
        ample, ample_value, ample_slack = self._choose(boxes, np.ones(len(boxes)), 0.0)
        bounds = np.where(ample_slack < 0, -np.inf, short_value)
        mixed = (short_slack < 0) & (ample_slack >= 0)
        rows = np.flatnonzero(mixed)
        for _ in range(40):
            if not len(rows):
                break
            theta = ((short_value - ample_value)[rows] / (ample_slack - short_slack)[rows]).clip(0, 1e100)
            choice, value, slack = self._choose(boxes[rows], theta)
            bounds[rows] = np.minimum(bounds[rows], value + theta * slack)
            expected = (short_value[rows] + theta * short_slack[rows], ample_value[rows] + theta * ample_slack[rows])
            better = value + theta * slack > np.maximum(*expected) + 1e-13 * (np.abs(value) + theta * np.abs(slack))
            for held, side in (
                ((short, short_value, short_slack), slack < 0),
                ((ample, ample_value, ample_slack), slack >= 0),
            ):
                for array, new in zip(held, (choice, value, slack), strict=True):
                    array[rows[better & side]] = new[better & side]
            rows = rows[better]
        homes = self.homes[boxes[:, 0]]
        values = np.maximum(self._value(homes, short), self._value(homes, ample))
        return (
            bounds,
            values,
            np.where(mixed[:, None], self._split(short, ample, short_slack / (short_slack - ample_slack)), -1),
        )

    def _split(self, short: np.ndarray, ample: np.ndarray, share: Array) -> np.ndarray:
        """The risk whose term differs most between the two choices, and the atom below their mixture."""
        gaps = np.column_stack([risk.terms[ample[:, i]] - risk.terms[short[:, i]] for i, risk in enumerate(self.risks)])
        splits = np.column_stack([np.where(gaps.max(1) > 0, gaps.argmax(1), -1), 0 * short[:, 0]])
        for index, risk in enumerate(self.risks):
            rows = np.flatnonzero(splits[:, 0] == index)
            below, above = short[rows, index], ample[rows, index]
            wanted = risk.terms[below] + share[rows] * gaps[rows, index]
            while (apart := np.abs(above - below) > 1).any():
                middle = (below + above) // 2
                enough = risk.terms[middle] >= wanted
                above = np.where(apart & enough, middle, above)
                below = np.where(apart & ~enough, middle, below)
            splits[rows, 1] = np.minimum(below, above)
        return splits


def _halves(boxes: np.ndarray, splits: np.ndarray) -> np.ndarray:
    lower = boxes.copy()
    upper = boxes.copy()
    lower[np.arange(len(boxes)), 2 + 2 * splits[:, 0]] = splits[:, 1]
    upper[np.arange(len(boxes)), 1 + 2 * splits[:, 0]] = splits[:, 1] + 1
    return np.concatenate([lower, upper])


def curve_at(sums: Array, heights: Array, points: Array) -> Array:
    """The broken line, level beyond its ends. A repeated sum is a jump, and has the higher value."""
    left = (np.searchsorted(sums, points, side="right") - 1).clip(0)
    slopes = np.append(np.diff(heights) / np.where(np.diff(sums) > 0, np.diff(sums), np.inf), 0)
    return heights[left] + slopes[left] * (points - sums[left]).clip(0)


LINES: dict[str, Callable[..., BoundingLine]] = {"knapsack": mean_or_worst_es, "fixed": fixed}


BOUNDS: dict[str, Callable[..., float]] = {"knapsack_var": quantile, "knapsack_best_es": best_es}
