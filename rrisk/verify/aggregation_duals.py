"""Dual lines in a transport ball: a closed form, learned potentials, and some for best-case ES."""

from collections.abc import Callable

import numpy as np

from rrisk.verify.audit import Audit, CannotRecheck
from rrisk.verify.ball import Ball, Line, require_applies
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

    For one affine piece of the loss and a cost that is a sum over the risks, that maximum is a sum too.
    """
    if ball.loss.pieces is None:
        raise CannotRecheck("the loss is not known to be a maximum of affine pieces")
    require_applies(sign > 0 and ball.measure in ("es", "mean") and ball.cost_name != "Euclidean")
    slopes, intercepts = ball.loss.pieces
    means = ball.weights @ ball.values
    share = ball.mass if ball.measure == "es" else 1.0
    # The first piece is 0: what a scenario outside the tail pays.
    slopes = np.vstack([0 * means, slopes]) / share
    suprema = np.add.outer(np.append(0, intercepts) / share + slopes @ means, 0 * ball.weights)
    for risk, places in enumerate(ball.place(ball.values).T):
        order = np.argsort(places)
        for slope in np.unique(slopes[:, risk]):
            gains = slope * (ball.values[order, risk] - means[risk]) - dual["potentials"][order, risk]
            suprema[np.ix_(slopes[:, risk] == slope, order)] += _transform(
                gains, places[order], dual["multiplier"], ball.power
            )
    return Line(
        dual["multiplier"], ball.weights @ dual["potentials"].sum(1) + _joined(ball, suprema[0], suprema[1:].max(0))
    )


def _joined(ball: Ball, outside: Array, inside: Array) -> float:
    """The mean supremum. For ES, scenarios of the tail's mass get their supremum `inside` it, and the rest `outside`."""
    if ball.measure != "es":
        return float(ball.weights @ inside)
    return float(ball.weights @ outside) + ball.mass * shortfall(inside - outside, ball.weights, ball.mass)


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


LINES: dict[str, Callable[..., Line]] = {"closed_form": closed_form, "transforms": transforms}
