"""VaR from probabilities and ES from means, for any kind of doubt.

A family brackets the extreme probability or mean at one threshold, as a `Trial`. The searches here choose the
thresholds. They stop at the time limit with the bracket so far. With m = 1 - level, for a loss L:

    worst VaR = the largest t with  max P(L >= t) > m            `QuantileSearch`
    best VaR  = - the largest t with  max P(-L >= t) >= 1 - m    `QuantileSearch`, on the negated loss
    worst ES  = min over τ of  max F(τ)                          `WorstShortfallSearch`
    best ES   = min over τ of  min F(τ)                          `BestShortfallSearch`

where F(τ) = τ + E (L - τ)⁺ / m (Rockafellar and Uryasev, 2000), and the inner extreme is over the admissible models.
Aggregation has τ inside its LP, so `WorstShortfallSearch` is for a kind of doubt that can only maximise a mean.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time, progress
from rrisk.functions.budgets import TransportPenalty
from rrisk.functions.tails import reached_quantile, tail_mean, upper_tail
from rrisk.optimise.highs import NoSolutionError


@dataclass(frozen=True, eq=False)
class DualLine:
    """No model scores more than `intercept` + `multiplier` x its cost.

    `influence` is each scenario's part in that, and `evidence` the dual solution from which it can be rechecked.
    """

    multiplier: float
    intercept: float
    influence: Array | None = None
    evidence: Mapping[str, Any] | None = None

    def bound(self, penalty: TransportPenalty) -> float:
        return float(penalty.conjugate(self.multiplier)) + self.intercept


@dataclass(frozen=True, eq=False)
class Trial:
    """What a family found at one threshold.

    `value` is the probability or mean that it reached, and only steers the search. No model passes `bound`, which is
    None without a proof. `law` holds the losses and weights of an admissible model, if one was built, and `penalty`
    what that model is charged. `found` is the family's own: its model, or its proof.
    """

    value: float
    bound: float | None = None
    law: tuple[Array, Array] | None = None
    found: Any = None
    penalty: float = 0.0


@dataclass
class QuantileSearch:
    """The largest t at which some model has P(L >= t) > `needed`. It lies from `low` to `high`, which may be inf.

    `probability(t, precision)` maximises P(L >= t). It need only show on which side of `needed` that lies, unless it
    is within `precision`. The odds of that event fall about geometrically, by the factor e as t rises by `scale`, so
    the next threshold is a secant's root. All losses are multiples of `spacing`, unless that is 0.

    After `run`, the trial `attaining` has the model that reaches `low`, and `excluding` the proof of `high`. Either is
    None if the first end still stands.
    """

    probability: Callable[[float, float], Trial]
    needed: float
    low: float
    high: float
    scale: float
    spacing: float = 0.0
    attaining: Trial | None = field(default=None, init=False)
    excluding: Trial | None = field(default=None, init=False)

    def run(self, tolerance: Callable[[float, float], float], most_trials: int = 60, start: float = math.nan) -> Self:
        """Until the ends are within `tolerance(low, high)`, or no trial can decide. `start` is a first guess."""
        tried: list[tuple[float, Trial]] = []
        widths: list[float] = []
        root = self.low + self.scale / 2 if math.isnan(start) else start
        with suppress(NoSolutionError):
            while len(tried) < most_trials and not out_of_time():
                step = tolerance(self.low, self.high)
                if self.high - self.low <= step or (threshold := self._next(tried, widths, root, step)) is None:
                    break
                precision = 0.3 * min(self.needed, 1 - self.needed) * min(step / self.scale, 0.1)
                trial = self.probability(threshold, precision)
                tried.append((threshold, trial))
                self._take(threshold, trial)
                root = self._root(tried)
                progress(f"VaR: tried {len(tried)} thresholds, with a gap of {self.high - self.low:.4g}")
        return self

    def _take(self, threshold: float, trial: Trial) -> None:
        if trial.law is not None and (reached := reached_quantile(*trial.law, self.needed)) > self.low:
            self.low, self.attaining = reached, trial
        if trial.bound is not None and trial.bound < self.needed:
            self.high, self.excluding = min(threshold - self.spacing, math.nextafter(threshold, -math.inf)), trial

    def _next(self, tried: list[tuple[float, Trial]], widths: list[float], root: float, step: float) -> float | None:
        """Just past the root, on the side that closes more. Trials that decided nothing split the bracket in two."""
        undecided = [threshold for threshold, _ in tried if self.low < threshold <= self.high]
        below = (self.low, min(undecided, default=self.high))
        above = (max(undecided, default=self.low), self.high)
        has_proofs = math.isfinite(self.high) and all(trial.bound is not None for _, trial in tried)
        upward = has_proofs and above[1] - max(root, above[0]) > min(root, below[1]) - below[0]
        start, stop = above if upward else below
        near = 0.6 * step * len(undecided) if has_proofs else step / 2  # A proof that decides nothing is slow to mend.
        if undecided and stop - start <= max(near, self.spacing):
            return None
        widths.append(below[1] - below[0] + (above[1] - above[0] if has_proofs else 0.0))
        is_slow = len(widths) > 3 and widths[-4] / 2 < widths[-1] < math.inf
        aim = (start + stop) / 2 if is_slow else root + 0.4 * step * (1 if upward else -1)
        margin = min(step / 2 * max(len(undecided), 1), (stop - start) / 2)
        threshold = max(min(aim, stop - margin), start + margin, math.nextafter(start, math.inf))
        return min(math.ceil(threshold / self.spacing) * self.spacing, self.high) if self.spacing else threshold

    def _root(self, tried: list[tuple[float, Trial]]) -> float:
        """By the secant through the two nearest of the last three trials, which also renews the scale."""
        (near, miss), *others = sorted(((at, self._miss(trial)) for at, trial in tried[-3:]), key=lambda x: abs(x[1]))
        for other, other_miss in others[:1]:
            falls = (other_miss - miss) * (other - near) < 0
            secant = (other - near) / (miss - other_miss) if falls else math.inf
            self.scale = min(secant, 4 * self.scale)  # The probability is level between the atoms of a small table.
        return near + miss * self.scale

    def _miss(self, trial: Trial) -> float:
        """The logarithm of the trial's odds over those needed."""
        chance = trial.value if trial.bound is None else (trial.value + min(trial.bound, 1.0)) / 2
        return math.log(max(chance / self.needed, 0.01) / max((1 - chance) / (1 - self.needed), 0.01))


@dataclass
class WorstShortfallSearch:
    """The worst ES on a tail of `mass`. The models must be closed under mixing, and their losses from `low` to `high`.

    `mean(τ)` maximises F(τ), net of any penalty, and always gives its model. Each trial bounds ES. F is convex, so the
    next τ is where the tangents of two models cross, one falling and one rising. The mixture of those two whose
    tangent is level has at least that height as its ES. After `run`, `mixture` holds the shares and trials of the best
    such model, which reaches `attained`, and `proof` is the trial that gives `bound`.
    """

    mean: Callable[[float], Trial]
    mass: float
    low: float
    high: float
    attained: float = field(default=-math.inf, init=False)
    bound: float = field(default=math.inf, init=False)
    mixture: list[tuple[float, Trial]] = field(default_factory=list, init=False)
    proof: Trial | None = field(default=None, init=False)

    def run(self, tolerance: Callable[[float], float], start: float, most_trials: int = 40) -> Self:
        """Until the gap is within `tolerance(attained)`. `start` is a first τ, such as the reference's VaR."""
        tangents: dict[bool, tuple[float, float, Trial]] = {}  # By whether it rises: intercept, slope and trial.
        threshold = start
        with suppress(NoSolutionError):
            for _ in range(most_trials * (not out_of_time())):
                trial = self.mean(threshold)
                if trial.law is None:
                    raise ValueError("A trial of the worst ES must give its model's law.")
                losses, weights = trial.law
                if trial.bound is not None and trial.bound < self.bound:
                    self.bound, self.proof = trial.bound, trial
                beyond = weights * (losses > threshold) / self.mass
                rises = bool(beyond.sum() < 1)
                tangents[rises] = float(beyond @ losses) - trial.penalty, 1 - float(beyond.sum()), trial
                self.low, self.high = (self.low, threshold) if rises else (threshold, self.high)
                self._offer([(1.0, trial)], tail_mean(losses, weights, self.mass) - trial.penalty)
                threshold = (
                    self._crossing(tangents) if len(tangents) == 2 else upper_tail(*trial.law, self.mass).threshold
                )
                if not self.low < threshold < self.high:
                    threshold = (self.low + self.high) / 2
                progress(f"Worst ES: at least {self.attained:.6g}")
                if self.bound - self.attained <= tolerance(self.attained) or out_of_time():
                    break
        return self

    def _crossing(self, tangents: dict[bool, tuple[float, float, Trial]]) -> float:
        (first, down, falling), (second, up, rising) = tangents[False], tangents[True]
        share = up / (up - down)
        self._offer([(share, falling), (1 - share, rising)], share * first + (1 - share) * second)
        return (first - second) / (up - down)

    def _offer(self, mixture: list[tuple[float, Trial]], figure: float) -> None:
        if figure > self.attained:
            self.attained, self.mixture = figure, mixture


@dataclass
class BestShortfallSearch:
    """The best ES on a tail of `mass`, by branch and bound on τ. No loss is below `lowest`.

    `mean(τ)` minimises F(τ), plus any penalty, with a bound. F is at least τ, and rises no faster than τ, so a bound at
    τ = b is also one on [a, b], less b - a. Some model is known to have the ES `attained`, and the VaR `threshold`.
    After `run`, `attaining` is the trial with a better model, if any, and the `proofs` together give `bound`.
    """

    mean: Callable[[float], Trial]
    mass: float
    lowest: float
    attained: float
    threshold: float
    attaining: Trial | None = field(default=None, init=False)
    proofs: dict[float, Trial] = field(default_factory=dict, init=False)
    _bounds: dict[float, float] = field(default_factory=dict, init=False)

    @property
    def bound(self) -> float:
        return self._weakest()[0] if self._bounds else self.lowest

    def run(self, tolerance: Callable[[float], float], most_trials: int = 1500) -> Self:
        """Until the gap is within `tolerance(attained)`, or trying the weakest τ again brings nothing."""
        threshold = self.threshold
        idle = 0
        with suppress(NoSolutionError):
            for _ in range(most_trials * (not out_of_time())):
                idle = 0 if self._take(threshold, self.mean(threshold)) else idle + 1
                progress(f"Best ES: from {self.bound:.6g} to {self.attained:.6g}")
                goal = tolerance(self.attained)
                if self.attained - self.bound <= goal or idle == 3 or out_of_time():
                    break
                threshold = self._next(goal)
        return self

    def _take(self, threshold: float, trial: Trial) -> bool:
        """Whether the trial improves on what was known."""
        known = self.attained, self._bounds.get(threshold)
        bound = -math.inf if trial.bound is None else trial.bound
        if bound >= self._bounds.get(threshold, -math.inf):
            self._bounds[threshold], self.proofs[threshold] = bound, trial
        if trial.law is not None and (figure := tail_mean(*trial.law, self.mass) + trial.penalty) < self.attained:
            self.attained, self.attaining = figure, trial
            self.threshold = upper_tail(*trial.law, self.mass).threshold
        return known != (self.attained, self._bounds[threshold])

    def _weakest(self) -> tuple[float, float, float]:
        """The least bound on ES, and the ends of the stretch of thresholds that has it."""
        ends = sorted(self._bounds)
        starts = [min(self.lowest, ends[0]), *ends[:-1]]
        stretches = [(max(self._bounds[b] - (b - a), a), a, b) for a, b in zip(starts, ends, strict=True)]
        return min([*stretches, (ends[-1], ends[-1], self.attained)])

    def _next(self, goal: float) -> float:
        if np.abs(np.array(list(self._bounds)) - self.threshold).min() > goal:
            return self.threshold  # The best model's own VaR, at which F can only be lower.
        _, start, end = self._weakest()
        if end not in self._bounds:
            return end
        reach = self._bounds[end] - (self.attained - 0.95 * goal)  # How far down the bound at `end` is good enough.
        if reach < goal / 3 and end - start < goal:
            return end
        return end - reach if goal / 3 < reach < end - start else (start + end) / 2
