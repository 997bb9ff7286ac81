"""The extreme VaR: the largest sum that is reached with more than the tail's mass.

A monotone function of the sum has its quantile where the sum has it. So each trial sum asks for the largest
probability of reaching it. A proof that this is too small bounds VaR, and a model in which it is not attains it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, TransportPenalty
from rrisk.problems.aggregation.discrete import SIGNS
from rrisk.problems.aggregation.knapsack.curve import Curve
from rrisk.problems.aggregation.knapsack.dual import Multipliers, Proof
from rrisk.problems.aggregation.knapsack.queues import UNIT, Rows
from rrisk.problems.aggregation.knapsack.repair import Repair
from rrisk.problems.aggregation.knapsack.side import Side
from rrisk.problems.aggregation.models import Attained, Found

_MOST_REFINEMENTS = 12
_MOST_TRIALS = 60
_MOST_AIMS = 2
_MOST_THRESHOLDS = 8
_MOST_WINDOWS = 3
_WINDOW = 3.0  # Standard errors of the probability.


@dataclass(frozen=True, eq=False)
class _Claim:
    """If only the working set moves, these multipliers rule out the sum `trial`, with `room` in the probability."""

    trial: float
    multipliers: Multipliers
    room: float


class QuantileSearch:
    """Radii share the columns and the knots."""

    def __init__(self, side: Side) -> None:
        assert side.discrete.mass is not None
        self.side = side
        self.mass = side.discrete.mass
        self.needed = side.needed_mass
        # A model must pass any recheck, however that treats a tail of exactly 1 - level.
        self._enough = self.needed if side.name == "worst" else 1 - self.mass - 1e-14
        self.start = self.side.quantile(side.atoms.sums, side.atoms.weights)
        self.generation = side.generation(Curve.step(self.start))
        self.generation.units = replace(self.generation.units, payment=1.0)
        self._slope = math.nan
        self._proves_at_once = self.generation.most_count

    def bracket(self, penalty: TransportPenalty, best: Attained) -> Found:
        """Search, repair, and add knots where the repair lost most, until the bracket is close."""
        assert isinstance(penalty, Ball)
        side = self.side
        generation = self.generation
        self._high = self.side.ceiling
        self._proof: Proof | None = None
        self._claim: _Claim | None = None
        guess = math.nan
        loss = 0.0 if generation.knots.complete else 4 * side.goal(side.reference)
        for level in range(_MOST_REFINEMENTS):
            low = self._sum_in(best)
            guess, members = self._search(penalty, low, guess, loss)
            former_loss = loss
            loss = 0.0
            if members is not None:
                repair = Repair(side.atoms, Curve.step(guess), *members)
                model = self._realised(repair, penalty, guess, low)
                best = best.better(model)
                loss = max(self._figure(guess) - best.score, 0.0)
            goal = side.goal(best.score)
            due = level == 0 or self._figure(self._claimed) - best.score <= goal or loss <= goal / 4
            if due and not self._upheld(penalty) and not generation.exhausted:
                continue
            if self._bound() - best.score <= goal or generation.exhausted:
                break
            if not (loss > goal / 4 and generation.refine(repair)):
                loss = 0.0
                if former_loss <= goal:
                    break
        self._upheld(penalty)
        duals: list[dict] = [] if self._proof is None else [self._proof.solution]
        evidence = {"kind": "knapsack_var", "sum": float(self._high), "lattice": side.atoms.lattice, "duals": duals}
        return Found(best, self._bound(), *self._sensitivities(penalty, best), evidence)

    @property
    def _claimed(self) -> float:
        """The largest sum that the working set may reach."""
        return self._high if self._claim is None else self._claim.trial - self.side.atoms.lattice

    def _upheld(self, penalty: Ball) -> bool:
        """Put the claim to all scenarios, which costs more than a trial. If it fails, the working set grows."""
        claim = self._claim
        self._claim = None
        if claim is None:
            return True
        proof = self.generation.proof(claim.multipliers, Curve.step(claim.trial), penalty, claim.room)
        if proof.line.bound(penalty) < self.needed:
            self._high = claim.trial - self.side.atoms.lattice
            self._proof = proof
            return True
        self.generation.grow(proof, claim.room)
        self._proves_at_once = True
        return False

    def _sensitivities(self, penalty: Ball, model: Attained) -> tuple[float | None, Array]:
        """λ and the influence: those of the probability of reaching VaR, over the rate at which it falls."""
        proof = self._proof
        unmoved = SIGNS[self.side.name] * self.side.discrete.reference_influence()
        if proof is None or self._bound() - self.side.reference <= self.side.goal(model.score):
            return None, unmoved
        influence = proof.line.influence
        assert influence is not None
        weights = self.side.atoms.weights
        error = math.sqrt(weights @ (influence - weights @ influence) ** 2 * (weights @ weights))
        if error <= 1e-9 * self.mass:  # Nothing reaches a larger sum, and such a proof does not tell the rows apart.
            return None, unmoved
        rate = self._sparsity(penalty, min(_WINDOW * error, self.mass, 1 - self.mass))
        return proof.line.multiplier * rate, influence * rate

    def _sparsity(self, penalty: Ball, window: float) -> float:
        """How far VaR moves for each unit of probability, over about this much of it, as VaR itself moves in steps.

        The programme is solved again at both ends. The proof's multipliers are no guide there: their bound may jump.
        Where that would be slow, as in a large best case, the reference's density stands in.
        """
        side = self.side
        generation = self.generation
        weights = side.atoms.weights
        slope = side.discrete.sparsity(SIGNS[side.name] * side.atoms.sums, weights)
        step = max(slope * window / 2 or abs(self._high - self.start) / 4, side.atoms.lattice)
        rate = self._rise(step) / window
        if generation.most_count and not generation.exact:
            return rate
        for _ in range(_MOST_WINDOWS):
            ends = (self._high - step, self._high + step)
            below, above = (generation.converge(Curve.step(end), penalty, lambda _: 0.15 * window)[0] for end in ends)
            if generation.exhausted:
                break
            fall = max(below - above, window / 4)
            rate = self._rise(step) / fall
            if fall > window / 2:
                break
            step *= window / fall
        return rate

    def _rise(self, step: float) -> float:
        return self._figure(self._high + step) - self._figure(self._high - step)

    def _search(self, penalty: Ball, low: float, guess: float, loss: float) -> tuple[float, tuple | None]:
        """Lower the proven ceiling, and return the largest sum that the LP reaches, with its members."""
        generation = self.generation
        members = None
        trials: list[tuple[float, float]] = []
        widths = []
        undecided: list[float] = []
        precision = 1.0
        for _ in range(_MOST_TRIALS):
            high = self._claimed
            gap = self._figure(high) - self._figure(low)
            goal = self.side.goal(self._figure(low))
            goal = 1e-6 * goal if generation.exact else max(goal / 2, loss / 3)
            if gap <= goal or generation.exhausted or high - low <= 1e-13 * abs(high):
                break
            step = (high - low) * goal / gap
            widths.append(high - low)
            if undecided:  # Close in on these trials from both sides.
                below = min(undecided) - step * len(undecided) / 2
                above = max(undecided) + step * len(undecided) / 2
                if below <= low + step / 4 and above >= high - step / 4:
                    break
                trial = below if below > low + step / 4 else above
            elif generation.exact and len(widths) % 2 == 0:
                trial = low + step / 2  # With few atoms, the model in hand is often the best.
            elif len(widths) > 3 and widths[-1] > widths[-4] / 2:
                trial = (low + high) / 2
            else:
                root = self._root(trials, guess, low, high)
                trial = root + 0.4 * step * (1 if high - root > root - low else -1)
                trial = min(max(trial, low + step / 2), high - step / 2)
            trial = min(float(self.side.atoms.rounded_up(trial)), high)
            slope = abs(self._slope) if math.isfinite(self._slope) else 1 / (abs(high) + abs(low))
            finest = max(0.3 * precision * self.mass * min(slope * step, 0.1), 1e-10 * self.mass)
            value, bound = self._tried(trial, penalty, finest)
            trials.append((trial, self._log_ratio((value + min(bound, 1.0)) / 2)))
            if bound < self.needed:
                continue
            if value > self.needed:
                members = generation.members()
                sources, shares, targets = members
                sums = self.side.atoms.terms[targets].sum(1)
                low = max(trial, self.side.quantile(sums, shares * self.side.atoms.weights[sources]))
            elif precision < 1e-8 or bound - value > 2 * finest or not generation.exact:
                undecided.append(trial)
            else:
                precision /= 16
        return low, members

    def _tried(self, trial: float, penalty: Ball, finest: float) -> tuple[float, float]:
        """The LP's probability of reaching this sum, and the dual's. If that is too small, the ceiling comes down."""
        generation = self.generation
        tolerance = partial(self._tolerance, finest)
        if not self._proves_at_once:
            value, estimate = generation.converge(Curve.step(trial), penalty, tolerance)
            if estimate < self.needed:
                assert generation.centre is not None
                self._claim = _Claim(trial, generation.centre, min(4 * (self.needed - estimate), tolerance(value)))
            return value, estimate
        value, proof = generation.optimise(Curve.step(trial), penalty, tolerance)
        if proof.line.bound(penalty) < self.needed:
            self._high = trial - self.side.atoms.lattice
            self._proof = proof
        return value, proof.line.bound(penalty)

    def _tolerance(self, finest: float, probability: float) -> float:
        """A trial need only show on which side of the needed mass the probability lies."""
        return max(0.3 * abs(probability - self.needed), finest)

    def _root(self, trials: list[tuple[float, float]], guess: float, low: float, high: float) -> float:
        """Where the probability is just enough, by the secant through the nearest trials."""
        if not trials:
            return guess if math.isfinite(guess) else (low + high) / 2
        (near, miss), *others = sorted(trials[-3:], key=lambda trial: abs(trial[1]))
        for other, other_miss in others[:1]:
            if (other_miss - miss) * (other - near) < 0:
                self._slope = (other_miss - miss) / (other - near)
        root = near - miss / self._slope
        return root if low <= root <= high else (low + high) / 2

    def _log_ratio(self, probability: float) -> float:
        """Positive if the probability is enough. The tail's mass changes about geometrically with the sum."""
        tail = probability if self.side.name == "worst" else 1 - probability
        return math.log(max(tail / self.mass, 1e-3)) * (1 if self.side.name == "worst" else -1)

    def _realised(self, repair: Repair, penalty: Ball, aim: float, low: float) -> Attained:
        """Rearrange towards the aim, and take the sum that enough members then reach within the radius."""
        atoms = self.side.atoms
        finest = self.side.goal(self._figure(low)) / 8
        step = (aim - low) * finest / max(self._figure(aim) - self._figure(low), finest, 1e-300)
        best = None
        for _ in range(_MOST_AIMS):
            members = repair.aiming(aim)
            reached = self.side.quantile(atoms.true_terms[members.atoms].sum(1), members.masses * UNIT)
            kept, low = self._paid_for(repair, members, penalty.radius, low, min(reached, aim), step)
            best = kept or best
            # A few members that are stuck may come along at a lower aim.
            aim -= max(step, (aim - low) / 4)
            if aim - low <= 4 * step:
                break
        return Attained.of(self.side.discrete, self.side.name, penalty, repair.plan(best or members, penalty.radius))

    def _paid_for(
        self, repair: Repair, members: Rows, radius: float, low: float, high: float, step: float
    ) -> tuple[Rows | None, float]:
        """The largest sum above `low` that the radius pays for, and its members: by growing steps, then bisection."""
        best = None
        threshold = high
        for _ in range(_MOST_THRESHOLDS * (high > low)):
            kept = repair.affordable(members, threshold, radius)
            if repair.share_within(kept, radius) * kept.masses.sum() * UNIT > self._enough:
                best = kept
                low = threshold
            else:
                high = threshold
            if high - low <= step / (1 if best is None else 4):
                break
            threshold = max(high - step, (high + low) / 2)
            step *= 4 if best is None else 1
        return best, low

    def _sum_in(self, model: Attained) -> float:
        return self.side.quantile(self.side.form.terms(model.plan.risks(self.side.discrete)).sum(1), model.plan.weights)

    def _figure(self, total: float) -> float:
        return float(self.side.form.outer(np.array([total]))[0])

    def _bound(self) -> float:
        return self._figure(self._high)
