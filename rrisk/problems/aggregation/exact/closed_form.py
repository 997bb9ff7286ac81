"""The ES of a sum in a weighted L1 ball, with no search over scenarios.

ES is the largest mean over events of mass m = 1 - level. Given the event, raising risk i's mean on it by g costs
2 m w_i g, and can go on until the event holds that risk's own tail. So at the multiplier λ = κ / 2m, exactly the risks
with κ w_i < 1 move, and the best event is the tail of Σ min(1, κ w_i) X_i. That gives the worst case exactly, once the
search for the multiplier has mixed two such models. The best case gets only rough lines, from `best_es_lines`.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.functions.budgets import Ball, Budget, TransportPenalty
from rrisk.functions.tails import Tail, tail_mean, upper_tail
from rrisk.optimise.multiplier import Frontier, Mix, MultiplierSearch, Vertex
from rrisk.optimise.rearrangement import deal
from rrisk.problems.aggregation.brackets import Bracket, Shortcut
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.models import Attained, Found, Plan, mixture
from rrisk.problems.measures import DualLine


@dataclass(frozen=True, eq=False)
class Response:
    """The best model at one multiplier: the event is the tail of `direction` · X, and has the risks' means `means`.

    The tail starts at `threshold`, and `costs` are what moving each risk costs.
    """

    kappa: float
    direction: Array
    moved: np.ndarray
    means: Array
    threshold: float
    costs: Array


class ClosedForm:
    """The worst ES of the sum. All radii share the models found so far."""

    screen_from = 20_000  # With more scenarios, it pays to set aside those that cannot be in the tail.

    def __init__(self, discrete: DiscreteProblem) -> None:
        self.discrete = discrete
        self.mass = discrete.tail
        tails = [upper_tail(column, discrete.weights, self.mass) for column in discrete.values.T]
        self.quantiles = np.array([tail.threshold for tail in tails])
        self.excesses = np.array(list(map(_excess, tails, discrete.values.T, self.quantiles)))
        self._kinks = np.unique(1 / discrete.cost_weights)
        self._screens: dict[int, tuple[Array, Array]] = {}
        self._frontier = Frontier(self.respond(math.inf))

    def __call__(self, penalty: TransportPenalty, widest: float = 0.0) -> Found:
        """With the model built. The gap is always closed."""
        mix, response, line = self._searched(penalty)
        model = Attained.of(self.discrete, "worst", penalty, self._mixed(mix))
        return Found.below(replace(line, influence=self.influence(response)), penalty, model)

    def bracket(self, asked: Budget) -> Bracket:
        """With the model built only when it is exported."""
        discrete = self.discrete
        penalty = discrete.penalty(asked)
        mix, response, line = self._searched(penalty)
        left, right = mix.left.model, mix.right.model
        influence = partial(self.influence, response)
        return Bracket(
            at=asked.at,
            side="worst",
            attained=mix.score(penalty),
            dual=line.bound(penalty),
            stderr=discrete.stderr(influence()) if discrete.drawn else None,
            plan=partial(self._mixed, mix),
            tail_means=(1 - mix.share) * left.means + mix.share * right.means,
            extra={
                "transport_cost": mix.cost,
                "penalty": penalty(mix.cost),
                "lambda": response.kappa / (2 * self.mass),
            },
            influence=influence,
            shortcut=Shortcut(influence, (1 - mix.share) * left.costs + mix.share * right.costs),
            evidence=line.evidence,
        )

    def curve(self, most_responses: int = 32) -> pd.DataFrame:
        """Corners of the concave curve over all radii. The best model at any multiplier is the worst at its cost."""

        def size(piece: tuple[Vertex, Vertex]) -> float:
            left, right = piece
            return (math.sqrt(right.cost) - math.sqrt(left.cost)) * (right.score - left.score)

        corners = [self.respond(math.inf), self.respond(0.0)]
        straight: set[Vertex] = set()  # From these, the curve is known to run straight to the next corner.
        for _ in range(most_responses):
            pieces = [(a, b) for a, b in pairwise(corners) if a not in straight and b.cost > a.cost]
            if not pieces:
                break
            left, right = max(pieces, key=size)
            middle = self.respond(max(right.score - left.score, 0.0) / (right.cost - left.cost))
            if left.cost < middle.cost < right.cost:
                corners.insert(corners.index(right), middle)
            else:
                straight.add(left)
        radii = [*(corner.cost for corner in corners), math.inf]
        figures = [corner.score for corner in [*corners, corners[-1]]]
        return pd.DataFrame({"side": "worst", "radius": radii, "lower": figures, "upper": figures})

    def respond(self, multiplier: float) -> Vertex:
        """The model that maximises ES - multiplier x cost."""
        discrete, kappa = self.discrete, min(2 * self.mass * multiplier, self._kinks[-1])
        direction = self._direction(kappa)
        values, weights = self._candidates(kappa)
        tail = upper_tail(values @ direction, weights, self.mass)
        excesses = np.array([_excess(tail, *pair) for pair in zip(values.T, self.quantiles, strict=True)])
        moved = (kappa < 1 / discrete.cost_weights) & (discrete.deviations > 0)
        gains = np.where(moved, np.maximum(self.excesses - excesses, 0), 0)
        means = self.quantiles + excesses + gains
        costs = 2 * self.mass * discrete.cost_weights * gains
        response = Response(kappa, direction, moved, means, tail.threshold, costs)
        return Vertex(float(costs.sum()), float(means.sum()), response)

    def plan(self, response: Response) -> Plan:
        """The model itself. Only values that are on the wrong side of their risk's quantile change hands."""
        discrete = self.discrete
        event = upper_tail(discrete.values @ response.direction, discrete.weights, self.mass)
        outside = discrete.weights.copy()
        outside[event.rows] -= event.masses
        sources, weights = np.append(np.arange(len(discrete)), event.rows), np.append(outside, event.masses)
        inside = (np.arange(len(sources)) >= len(discrete))[weights > 0]
        sources, weights = sources[weights > 0], weights[weights > 0]
        queues = []
        for column, quantile, moves in zip(discrete.values.T, self.quantiles, response.moved, strict=True):
            own = column[sources]
            movers = np.flatnonzero(moves & np.where(inside, own <= quantile, own >= quantile))
            givers = movers[np.lexsort((inside[movers], own[movers]))]
            queues.append((givers[np.argsort(inside[givers], kind="stable")], givers))
        masses, rows, donors = deal(weights, queues)
        return Plan(sources[rows], masses, sources.astype(np.int32)[donors])

    def influence(self, response: Response, values: Array | None = None) -> Array:
        """Each scenario's part in the value, up to a constant. `values` are some of the scenarios, by default all."""
        values = self.discrete.values if values is None else values
        shares = np.minimum(1, response.kappa * self.discrete.cost_weights)
        length = min(response.kappa / self._kinks[0], 1.0)  # Of the shares, as a multiple of the direction.
        total = length * np.maximum(values @ response.direction - response.threshold, 0)
        for column, share, quantile in zip(values.T, shares, self.quantiles, strict=True):
            total += (1 - share) * np.maximum(column - quantile, 0)
        return total / self.mass

    def _searched(self, penalty: TransportPenalty) -> tuple[Mix, Response, DualLine]:
        """The best mixture, and the response and line of the best multiplier."""
        if isinstance(penalty, Ball) and penalty.radius == 0:
            vertex = self._frontier.vertices[0]
            multiplier = vertex.model.kappa / (2 * self.mass)
        else:
            search = MultiplierSearch(self.respond, self._frontier, penalty, rtol=1e-14, most_trials=200).run()
            multiplier = search.multiplier
            vertex = search.trials[multiplier]
        evidence = {"kind": "closed_form", "multiplier": float(multiplier)}
        line = DualLine(multiplier, vertex.score - multiplier * vertex.cost, None, evidence)
        return self._frontier.best(penalty), vertex.model, line

    def _mixed(self, mix: Mix) -> Plan:
        shares = ((1 - mix.share, mix.left), (mix.share, mix.right))
        return mixture(*((share, self.plan(vertex.model)) for share, vertex in shares if share > 0))

    def _direction(self, kappa: float) -> Array:
        # Below the first kink only its length changes, so that this also serves κ = 0.
        return np.minimum(1, max(kappa, self._kinks[0]) * self.discrete.cost_weights)

    def _aligned_scores(self, kappa: float) -> Array:
        """Shifting and scaling keep the tails of the mixtures of two scores, and bring the two close together."""
        scores = self.discrete.values @ self._direction(kappa)
        threshold = upper_tail(scores, self.discrete.weights, self.mass).threshold
        scores -= threshold
        # The second term keeps rounding far below the screen's margin.
        scores /= max(float(self.discrete.weights @ np.maximum(scores, 0)) / self.mass, 1e-6 * abs(threshold)) or 1.0
        return scores

    def _candidates(self, kappa: float) -> tuple[Array, Array]:
        """The scenarios that can be in the tail between the two kinks around κ, where the scores are linear in κ."""
        discrete = self.discrete
        if len(discrete) < self.screen_from or len(self._kinks) == 1 or self.mass > 0.25:
            return discrete.values, discrete.weights
        piece = int(np.searchsorted(self._kinks, kappa).clip(1, len(self._kinks) - 1))
        if piece not in self._screens:
            first, second = map(self._aligned_scores, self._kinks[piece - 1 : piece + 1])
            floor = upper_tail(np.minimum(first, second), discrete.weights, self.mass * (1 + 1e-9)).threshold
            rows = np.flatnonzero(np.maximum(first, second, out=first) >= floor - 1e-6)
            if len(self._screens) == 8:  # Each holds a copy of its scenarios.
                del self._screens[next(iter(self._screens))]
            self._screens[piece] = discrete.values.T.take(rows, axis=1).T, discrete.weights[rows]
        return self._screens[piece]


def _excess(tail: Tail, column: Array, quantile: float) -> float:
    """The column's mean on the tail, over the quantile. Taking that off first keeps a large offset out of the costs."""
    return float(tail.masses @ (column[tail.rows] - quantile) / tail.masses.sum())


def best_es_lines(discrete: DiscreteProblem) -> list[DualLine]:
    """Lines for the negated ES. The list is empty for a loss of unknown steepness."""
    lines = []
    pieces = discrete.structure.pieces
    linear = pieces is not None and len(pieces[0]) == 1
    steepness = discrete.structure.steepness(*discrete.extremes)
    weighted_l1 = discrete.cost.separable and discrete.cost.exponent == 1 and not discrete.cost.on_ranks
    if steepness is not None and weighted_l1:
        # With the marginals fixed, half of each risk's movement is downward, and only that half lowers a linear loss.
        multiplier = float((steepness / discrete.cost_weights)[discrete.deviations > 0].max(initial=0)) / discrete.tail
        lines.append(_line("steepness", multiplier / 2 if linear else multiplier, -discrete.reference))
    if pieces is not None and linear:
        (slopes,), (intercept,) = pieces
        lines.append(_line("mean", 0.0, -float(discrete.weights @ discrete.losses)))  # ES is at least the mean.
        with np.errstate(divide="ignore"):
            weights = discrete.cost_weights / np.abs(slopes) if weighted_l1 else None
        found = _anchored_lines(discrete, discrete.values * slopes, weights)
        lines += [replace(line, intercept=line.intercept - intercept) for line in found]
    return lines


def _anchored_lines(discrete: DiscreteProblem, terms: Array, cost_weights: Array | None) -> list[DualLine]:
    """ES is at least the sum's mean on the event that one risk, the anchor, is in its own tail.

    The smallest such mean plus λ x cost has a closed form like that of the worst case: every other risk is either
    left alone or given its lowest values on the event, and the anchor pays for moving its tail there.
    """
    mass, weights = discrete.tail, discrete.weights
    highs = np.array([tail_mean(term, weights, mass) for term in terms.T])
    lows = np.array([-tail_mean(-term, weights, mass) for term in terms.T])
    lines = []
    for anchor in np.argsort(lows - highs)[:3]:
        lines.append(_line("anchor", 0.0, -math.fsum([highs[anchor], *np.delete(lows, anchor)]), anchor=anchor))
        if cost_weights is None or not np.isfinite(cost_weights[anchor]):
            continue
        kinks = 1 / cost_weights[np.isfinite(cost_weights)]
        for kappa in np.append(np.geomspace(kinks.min() / 8, kinks.max() * 4, 24), np.sort(kinks)[-12:]):
            shares = np.minimum(1, kappa * cost_weights)
            shares[anchor] = -kappa * cost_weights[anchor]
            moved = (1 - shares) * np.where(np.arange(discrete.dimension) == anchor, highs, lows)
            kept = tail_mean(-terms @ shares, weights, mass)
            rounding = 1e-15 * (abs(kept) + float(np.abs(moved).sum()))  # A huge cell may cancel between the two.
            intercept = kept - float(moved.sum()) + rounding
            lines.append(_line("anchor", kappa / (2 * mass), intercept, anchor=anchor))
    return lines


def _line(kind: str, multiplier: float, intercept: float, **more: int) -> DualLine:
    return DualLine(multiplier, intercept, evidence={"kind": kind, "multiplier": multiplier, **more})
