"""Dual lines in a transport ball: a closed form, learned potentials, and some for best-case ES."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rrisk.verify.audit import Audit, CannotRecheck
from rrisk.verify.ball import Ball, Line, require_applies
from rrisk.verify.cells import grid
from rrisk.verify.lattice import lattice
from rrisk.verify.laws import shortfall
from rrisk.verify.run import Array, Record


def closed_form(audit: Audit, ball: Ball, sign: int, dual: Record) -> Line:
    """Worst ES of a sum, for the cost Σ w_i |x_i - y_i|. Let A be the model's tail, of mass m.

    Y_i and X_i have one mean, so E[Y_i | A] <= E[X_i | A] + E|Y_i - X_i| / 2m. Also E[Y_i | A] <= ES(X_i). Mix the two
    in the shares s_i = min(1, 2 m λ w_i) and 1 - s_i, and add: the intercept is ES(Σ s_i X_i) + Σ (1 - s_i) ES(X_i).
    """
    pieces = ball.loss.pieces
    is_sum = pieces is not None and (pieces[0] == 1).all() and (pieces[1] == 0).all()
    require_applies(is_sum and sign > 0 and ball.measure == "es" and ball.is_l1 and dual["multiplier"] >= 0)
    shares = np.minimum(1, 2 * ball.mass * dual["multiplier"] * ball.cost_weights)
    alone = np.array([shortfall(column, ball.weights, ball.mass) for column in ball.values.T])
    return Line(dual["multiplier"], shortfall(ball.values @ shares, ball.weights, ball.mass) + (1 - shares) @ alone)


def transforms(audit: Audit, ball: Ball, sign: int, dual: Record) -> Line:
    """Any potentials h_i give the intercept Σ E h_i + E max_y [f(y) - Σ h_i(y_i) - λ c(X, y)].

    For one affine piece of the loss and a cost that is a sum over the risks, that maximum is a sum too. The learned
    potentials are lowered to the least ones that leave all of these maxima as they are.
    """
    if ball.loss.pieces is None:
        raise CannotRecheck("the loss is not known to be a maximum of affine pieces")
    require_applies(sign > 0 and ball.measure in ("es", "mean") and ball.cost_name != "Euclidean")
    slopes, intercepts = ball.loss.pieces
    means = ball.weights @ ball.values
    is_es = ball.measure == "es"
    if is_es:  # The first piece is what a scenario outside the tail pays.
        slopes = np.vstack([0 * means, slopes / ball.mass])
        intercepts = np.append(0, intercepts / ball.mass)
    suprema = np.add.outer(intercepts + slopes @ means, 0 * ball.weights)
    paid = 0.0
    for risk, places in enumerate(ball.place(ball.values).T):
        order = np.argsort(places)
        transform = partial(_transform, places=places[order], multiplier=dual["multiplier"], power=ball.power)
        least = np.full(len(order), -np.inf)
        for slope in np.unique(slopes[:, risk]):
            term = slope * (ball.values[order, risk] - means[risk])
            best = transform(term - dual["potentials"][order, risk])
            suprema[np.ix_(slopes[:, risk] == slope, order)] += best
            least = np.maximum(least, term + transform(-best))
        paid += ball.weights[order] @ least
    return Line(dual["multiplier"], paid + ball.joined(suprema[0], suprema[int(is_es) :].max(0)))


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


def steepness(audit: Audit, ball: Ball, sign: int, dual: Record) -> Line:
    """Best ES is at least the reference's less steepness x mean move / m. Half of the moves lower a linear loss."""
    slopes = ball.loss.steepness(ball.values.min(0), ball.values.max(0))
    if slopes is None:
        raise CannotRecheck("the loss has no Lipschitz constant")
    is_linear = ball.loss.pieces is not None and len(ball.loss.pieces[1]) == 1
    least = (slopes / ball.cost_weights)[np.ptp(ball.values, axis=0) > 0].max(initial=0) / ball.mass / (1 + is_linear)
    require_applies(sign < 0 and ball.measure == "es" and ball.is_l1)
    audit.at_most("the multiplier that the loss's steepness asks for", least, dual["multiplier"])
    return Line(dual["multiplier"], -ball.figure(ball.values, ball.weights))


def anchor(audit: Audit, ball: Ball, sign: int, dual: Record) -> Line:
    """ES of a sum of terms T_i is at least its mean on the event A that one term, the anchor, is in its own tail.

    On A the anchor has its own ES, and another term has at least its lowest mean; and each has its mean from
    before the move, within E|move| / 2m. Mix these as in the closed form. With no anchor, ES is at least the mean.
    """
    pieces = ball.loss.pieces
    require_applies(sign < 0 and ball.measure == "es" and pieces is not None and len(pieces[1]) == 1)
    assert pieces is not None
    terms = ball.values * pieces[0][0]
    if (held := dual.get("anchor")) is None:
        return Line(0.0, -float(ball.weights @ terms.sum(1) + pieces[1][0]))
    require_applies(dual["multiplier"] == 0 or (dual["multiplier"] > 0 and ball.is_l1))
    rates = np.nan_to_num(2 * ball.mass * dual["multiplier"] * ball.cost_weights / np.abs(pieces[0][0]))
    shares = np.minimum(rates, 1)
    shares[held] = -rates[held]
    ends = np.array([-shortfall(-term, ball.weights, ball.mass) for term in terms.T])
    ends[held] = shortfall(terms[:, held], ball.weights, ball.mass)
    return Line(
        dual["multiplier"], shortfall(-terms @ shares, ball.weights, ball.mass) - (1 - shares) @ ends - pieces[1][0]
    )


LINES: dict[str, Callable[..., Line]] = {
    "closed_form": closed_form,
    "transforms": transforms,
    "grid": grid,
    "lattice": lattice,
    "steepness": steepness,
    "anchor": anchor,
    "mean": anchor,
}
