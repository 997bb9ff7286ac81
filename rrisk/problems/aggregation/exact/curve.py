"""The worst ES of a sum over all radii, from the closed form."""

import math
from itertools import pairwise

import pandas as pd

from rrisk.optimise.frontier import Vertex
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.exact.closed_form import ClosedForm

_MOST_RESPONSES = 32


def closed_form_curve(discrete: DiscreteProblem) -> pd.DataFrame:
    """Corners of the concave curve. The best model at any multiplier is the worst case at its own cost."""
    formula = ClosedForm(discrete)
    corners = [formula.respond(math.inf), formula.respond(0.0)]
    straight: set[Vertex] = set()  # From these, the curve is known to run straight to the next corner.
    for _ in range(_MOST_RESPONSES):
        pieces = [(left, right) for left, right in pairwise(corners) if left not in straight and right.cost > left.cost]
        if not pieces:
            break
        left, right = max(pieces, key=_size)
        middle = formula.respond(max(right.score - left.score, 0.0) / (right.cost - left.cost))
        if left.cost < middle.cost < right.cost:
            corners.insert(corners.index(right), middle)
        else:
            straight.add(left)
    radii = [*(corner.cost for corner in corners), math.inf]
    figures = [corner.score for corner in [*corners, corners[-1]]]
    return pd.DataFrame({"side": "worst", "radius": radii, "lower": figures, "upper": figures})


def _size(piece: tuple[Vertex, Vertex]) -> float:
    left, right = piece
    return (math.sqrt(right.cost) - math.sqrt(left.cost)) * (right.score - left.score)
