"""Dual bounds in a transport ball.

Each proof gives a number a such that every model Y with the reference's marginals has
sign x figure(Y) <= a + λ E c(X, Y), however it is coupled with the reference X. The budget does the rest.
"""

import numpy as np

from rrisk.verify.ball import Ball
from rrisk.verify.laws import shortfall
from rrisk.verify.run import Record


def closed_form(ball: Ball, sign: int, multiplier: float, dual: Record) -> float:
    """Worst ES of a sum, for the cost Σ w_i |x_i - y_i|. Let A be the model's tail, of mass m.

    Y_i and X_i have one mean, so E[Y_i | A] <= E[X_i | A] + E|Y_i - X_i| / 2m. Also E[Y_i | A] <= ES(X_i). Mix the two
    in the shares s_i = min(1, 2 m λ w_i) and 1 - s_i, and add: a = ES(Σ s_i X_i) + Σ (1 - s_i) ES(X_i).
    """
    pieces = ball.loss.pieces
    is_sum = pieces is not None and (pieces[0] == 1).all() and (pieces[1] == 0).all()
    _require(is_sum and sign == 1 and ball.measure == "es" and _is_l1(ball))
    shares = np.minimum(1, 2 * ball.mass * multiplier * ball.cost_weights)
    alone = np.array([shortfall(column, ball.weights, ball.mass) for column in ball.values.T])
    return shortfall(ball.values @ shares, ball.weights, ball.mass) + float((1 - shares) @ alone)


def _is_l1(ball: Ball) -> bool:
    return ball.cost_name in ("L1", "Lp") and ball.power == 1


def _require(applies: object) -> None:
    if not applies:
        raise ValueError("this kind of proof does not apply to the question")


PROOFS = {"closed_form": closed_form}
