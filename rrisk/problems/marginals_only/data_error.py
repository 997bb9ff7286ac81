"""The error of a bound from the marginals alone that comes from having only samples of them.

Each figure is, or is close to, a sum of means of the risks' quantiles over windows of levels: its proof says which.
A value's influence on such a mean is the value held between the window's ends, over the window's width.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.data_error import DataError
from rrisk.core.influence import Spread, effective_rows, quantile_window, tail_shape
from rrisk.core.result import Point
from rrisk.distributions.marginals import Empirical
from rrisk.functions.tails import tail_mass
from rrisk.problems.marginals_only.certificate import convolution_bound, event_bound
from rrisk.problems.marginals_only.columns import TableMarginals
from rrisk.problems.marginals_only.laws import Ends
from rrisk.problems.marginals_only.problem import MarginalsOnly


def data_error(problem: MarginalsOnly, point: Point) -> DataError | None:
    """None unless some marginal is the user's sample.

    Values at the same place in their samples count as one row. That is right for a table's columns, and does no harm
    to samples that are independent.
    """
    laws = problem.laws
    samples = {
        risk: law
        for risk, law in enumerate(laws.values())
        if isinstance(law, Empirical) and not law.drawn and len(law.values) > 1
    }
    if not samples or (isinstance(laws, TableMarginals) and laws.origin.drawn):
        return None
    influences = _influences(problem, point)
    terms = np.zeros(max(law.rows.max() for law in samples.values()) + 1)
    unseen = Spread()
    for risk, law in samples.items():
        known = 1 - law.known_from
        influence = influences[risk](law)
        # The rows below a tail that was given alone all count as its lowest one does.
        influence = influence - (known * (law.weights @ influence) + law.known_from * influence[0])
        terms[law.rows] += known * law.weights * influence
        if law.known_from:
            unseen += Spread.of_terms(known / len(influence) * influence[:1], len(influence) * law.known_from / known)
    in_tail = min(_in_tail(law, tail_mass(point.at["level"])) for law in samples.values())
    # Only ES feels how far the largest values lie.
    shape = _shape(samples.values(), len(terms)) if point.at["measure"] == "es" else None
    return DataError(Spread.of_terms(terms) + unseen, None, in_tail, shape)


def _influences(problem: MarginalsOnly, point: Point) -> list[Callable[[Empirical], Array]]:
    """For each risk, the influence of its sample's values, in ascending order."""
    level = point.at["level"]
    mass = tail_mass(level)
    proof = (point.evidence or {}).get("proof", {})
    if point.at["measure"] == "var":
        ends = Ends(problem.laws.values(), 1 if point.side == "worst" else -1)
        if proof.get("kind") != "convolution":
            proof = convolution_bound(ends, mass if point.side == "worst" else level).evidence
        return [partial(_of_window, ends, depth, proof["window"]) for depth in proof["depths"]]
    if point.side == "worst":
        return [partial(_of_event, mass, mass)] * len(problem.laws)
    if proof.get("kind") != "event":
        proof = event_bound(Ends(problem.laws.values()), mass).evidence
    return [partial(_of_event, proof["event"], depth) for depth in proof["depths"]]


def _of_window(ends: Ends, depth: float, width: float, law: Empirical) -> Array:
    known = 1 - law.known_from
    start, stop = quantile_window(depth, width, effective_rows(law.weights) / known)
    stop = min(stop, known)
    return law.values.clip(*np.sort(ends.sign * ends.value(law, np.array([start, stop])))) / (stop - start)


def _of_event(event: float, top: float, law: Empirical) -> Array:
    """For the mean on an event that holds the risk's `top`, and for the rest its lowest values."""
    above = np.maximum(law.values - law.top_quantile(top), 0)
    below = np.minimum(law.values - law.quantile(event - top), 0) if event > top else 0.0
    return (above + below) / event


def _in_tail(law: Empirical, mass: float) -> float:
    """The tail's mass over the mean weight of the rows that reach into it."""
    reaching = law.weights[law.values >= law.top_quantile(mass)]
    return mass / (1 - law.known_from) * float(reaching.sum() / (reaching @ reaching))


def _shape(samples: Iterable[Empirical], rows: int) -> tuple[float, float] | None:
    """Of the sum of a row's values."""
    totals = np.zeros(rows)
    for law in samples:
        totals[law.rows] += law.values - law.values[len(law.values) // 2]
    return tail_shape(totals)
