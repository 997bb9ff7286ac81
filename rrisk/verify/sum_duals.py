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
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from rrisk.verify.audit import TOLERANCE, Audit, CannotRecheck
from rrisk.verify.ball import MASS_ROUNDING, Ball, Budget, Line, require_applies
from rrisk.verify.built_in import SumForm
from rrisk.verify.knapsack import Knapsack, Risk, curve_at
from rrisk.verify.laws import shortfall
from rrisk.verify.run import Array, Record


def mean_or_worst_es(audit: Audit, ball: Ball, sign: int, dual: Record) -> Line:
    require_applies(ball.measure in ("mean", "exceedance") or (ball.measure == "es" and sign > 0))
    return _line(
        audit, ball, _payment(ball, sign), dual["duals"][0], ball.mass if ball.measure == "es" else 1.0, ball.unit
    )


def fixed(audit: Audit, ball: Ball, sign: int, dual: Record) -> Line:
    """The marginals fix the figure: one term varies, or the payment does not, or it is a linear mean."""
    form = _payment(ball, sign)
    terms = form.terms(ball.values)
    ends = np.array([terms.min(0).sum(), terms.max(0).sum()])
    kinks = ends if form.kinks is None else form.kinks.clip(*ends)
    bent = np.abs(form.outer(kinks) - np.interp(kinks, ends, form.outer(ends))) > 1e-13 * np.abs(form.outer(ends)).max()
    linear = form.kinks is not None and not bent.any()
    is_fixed = np.count_nonzero(np.ptp(terms, axis=0)) <= 1 or np.ptp(form.outer(ends)) == 0
    audit.require(is_fixed or (linear and ball.measure == "mean"), "the marginals alone fix the figure")
    return Line(0.0, sign * ball.figure(ball.values, ball.weights))


def quantile(audit: Audit, ball: Ball, sign: int, dual: Record, budget: Budget) -> float:
    """A rising function has its quantile where its argument has it. That is at most a sum too seldom passed."""
    require_applies(ball.measure == "var" and budget.radius is not None)
    form = _signed(ball, sign)
    total = dual["sum"]
    allowed = ball.mass * (1 + MASS_ROUNDING)
    needed = allowed if sign > 0 else 1 - allowed
    if dual["duals"]:
        step = SumForm(form.terms, lambda sums: np.where(sums > total, 1.0, 0.0), None)
        chance = _line(audit, ball, step, dual["duals"][0], 1.0, 1e-3 * ball.mass).bound(budget)
        audit.require(
            chance < needed,
            f"sums beyond {sign * total:.10g} have at most {chance:.10g}, short of {needed:.10g}",
        )
    else:
        most = sum(shortfall(term, ball.weights, needed) for term in form.terms(ball.values).T)
        audit.at_most(
            "a quantile is at most the sum of the terms' own ES", _flooring(form.terms(ball.values))(most), total
        )
    return float(form.outer(np.array([total]))[0])


def best_es(audit: Audit, ball: Ball, sign: int, dual: Record, budget: Budget) -> float:
    """ES is the least F(τ) = τ + E (loss - τ)⁺ / m. F is at least τ, and rises no faster than τ.

    So a bound at τ = b is one on [a, b], less b - a. No τ below the least loss is better than that loss.
    """
    require_applies(ball.measure == "es" and sign < 0)
    form = _signed(ball, sign)
    terms = form.terms(ball.values)
    ends = np.array([terms.min(0).sum(), terms.max(0).sum()])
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
        negated = SumForm(form.terms, partial(negated_integrand, stop), kinks)
        least = -_line(audit, ball, negated, own, 1.0, ball.unit).bound(budget)
        bounds.append(max(least - abs(stop - start), start))
    return -min(bounds)


def _signed(ball: Ball, sign: int) -> SumForm:
    """sign x the loss, again as a rising function of a sum."""
    form = ball.loss.sum_form
    if form is None:
        raise CannotRecheck("the loss is not known to be a monotone function of a sum")
    require_applies(ball.cost_name != "Euclidean" and ball.power == 1)
    terms = form.terms(ball.values)
    low, high = form.outer(np.array([terms.min(0).sum(), terms.max(0).sum()]))
    way = sign if low <= high and not form.falls else -sign
    kinks = None if form.kinks is None else way * form.kinks
    return SumForm(lambda points: way * form.terms(points), lambda sums: sign * form.outer(way * sums), kinks)


def _payment(ball: Ball, sign: int) -> SumForm:
    form = _signed(ball, sign)
    if ball.measure != "exceedance":
        return form
    return SumForm(form.terms, lambda sums: sign * np.where(sign * form.outer(sums) > ball.cutoff, 1.0, 0.0), None)


def _line(audit: Audit, ball: Ball, payment: SumForm, dual: Record, share: float, unit: float) -> Line:
    multiplier = dual["multiplier"]
    terms = payment.terms(ball.values)
    places = ball.place(ball.values)
    risks = []
    homes = []
    carried = 0.0
    floors = np.full(len(terms), float(dual["threshold"]))
    valid = [multiplier >= 0]
    for index, column in enumerate(ball.values.T):
        atoms, first, home = np.unique(column, return_index=True, return_inverse=True)
        knots = np.searchsorted(atoms, dual["knots"][index] - 1e-13 * np.abs(dual["knots"][index]))
        own = places[first, index]
        potential, displacement, ceiling = (
            np.interp(own, own[knots], dual[name][index]) for name in ("potentials", "displacements", "terms")
        )
        rounding = 1e-12 * (np.abs(displacement).max() + multiplier * np.abs(own).max())
        valid += [(np.diff(knots) > 0).all(), knots[0] == 0, knots[-1] == len(atoms) - 1, (potential >= 0).all()]
        valid.append((np.abs(np.diff(displacement[knots])) <= multiplier * np.diff(own[knots]) + rounding).all())
        true = terms[first, index]
        near = np.abs(ceiling - true) <= 1e-12 * np.abs(true).max()
        valid.append((near | (ceiling >= true)).all())
        risks.append(Risk(own, np.where(near, true, ceiling), potential + displacement, knots))
        homes.append(home)
        carried += ball.weights @ potential[home]
        floors -= displacement[home]
    audit.require(valid, "the dual's potentials are not negative, and its displacements no steeper than its multiplier")
    sums = np.append(min(terms.min(0).sum(), dual["curve_sums"][0]), dual["curve_sums"])
    heights = np.append(dual["curve_heights"][0], dual["curve_heights"])
    audit.require(_covers(sums, heights, payment, terms), "its curve is nowhere below what a scenario pays")
    allowed = (dual["intercept"] - dual["threshold"] + TOLERANCE * unit) * share - carried
    knapsack = Knapsack(risks, np.column_stack(homes), multiplier, sums, heights)
    holds = knapsack.excess_is_at_most(floors, ball.weights, allowed)
    audit.require(holds, "the scenarios' best moves, over all combinations of atoms, gain no more than it allows")
    return Line(multiplier / share, dual["intercept"])


def _covers(sums: Array, heights: Array, payment: SumForm, terms: Array) -> bool:
    """At the kinks of both; or, for any rising payment, on intervals that are halved until each is plainly covered."""
    ends = terms.min(0).sum(), terms.max(0).sum()
    points = np.unique(np.concatenate([sums, ends, [] if payment.kinks is None else payment.kinks]).clip(*ends))
    rounding = 1e-11 * np.abs(heights).max()
    floored = _flooring(terms)

    def above(at: Array, paid_at: Array) -> np.ndarray:
        return (
            curve_at(sums, heights, at)
            >= payment.outer(paid_at if payment.kinks is not None else floored(paid_at)) - rounding
        )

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


LINES: dict[str, Callable[..., Line]] = {"knapsack": mean_or_worst_es, "fixed": fixed}
BOUNDS: dict[str, Callable[..., float]] = {"knapsack_var": quantile, "knapsack_best_es": best_es}
