"""Brackets for a monotone function of a sum: solve the LP, repair its solution, and add knots until they are close.

A mean, a probability and the worst ES are concave in the model, so one LP answers each. A monotone function of the sum
has its VaR where the sum has it, and that follows from the probabilities of reaching some sums. The best ES follows
from means. The searches over those thresholds are in `problems.measures`.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time, progress
from rrisk.functions.budgets import Ball, TransportPenalty
from rrisk.functions.tails import reached_quantile, tail_mean, upper_tail
from rrisk.optimise.atoms import UNIT
from rrisk.optimise.highs import NoSolutionError
from rrisk.optimise.repair import MarginalRepair, Members
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.exact.certificate import KnapsackDual, KnapsackProof, quantile_evidence, reached_sum
from rrisk.problems.aggregation.exact.closed_form import best_es_lines
from rrisk.problems.aggregation.exact.generation import KnapsackGeneration, KnapsackSettings
from rrisk.problems.aggregation.exact.sums import PaymentCurve, SumSide
from rrisk.problems.aggregation.models import Attained, Found, Plan
from rrisk.problems.measures import BestShortfallSearch, DualLine, QuantileSearch, Trial


def knapsack_search(discrete: DiscreteProblem, side: str) -> "KnapsackBrackets":
    """In a best case of VaR or ES nearly every scenario counts, and the last digits are dear. So it asks less."""
    if (discrete.measure, side) == ("es", "best"):
        return BestShortfallBrackets(discrete, side, KnapsackSettings(of_margin=0.03, of_figure=0.012, most_work=2e11))
    if (discrete.measure, side) == ("var", "best"):
        settings = KnapsackSettings(of_margin=0.03, of_figure=0.008, per_refinement=0.5, widest=1.5)
        return QuantileBrackets(discrete, side, settings)
    return (QuantileBrackets if discrete.measure == "var" else KnapsackBrackets)(discrete, side, KnapsackSettings())


class KnapsackBrackets:
    """One LP for the mean, a probability or the worst ES. Its subclasses search over thresholds.

    Each call builds on the last, so ask for radii in rising order.
    """

    def __init__(self, discrete: DiscreteProblem, side: str, settings: KnapsackSettings) -> None:
        self.settings = settings
        self.discrete = discrete
        self.side = SumSide(discrete, side)
        self.best = self._unmoved = Attained.unmoved(discrete, side)

    def __call__(self, penalty: TransportPenalty, widest: float = math.inf) -> Found:
        """`widest` asks for a gap smaller than the usual one."""
        side = self.side
        if side.is_fixed:
            return Found.below(DualLine(0.0, side.reference, None, {"kind": "fixed"}), penalty, self._unmoved)
        if isinstance(penalty, Ball) and penalty.radius == 0:
            return Found(self._unmoved, side.reference, evidence={"kind": "unmoved"})
        self.penalty = penalty
        self.radius = penalty.radius if isinstance(penalty, Ball) else math.inf
        self.widest = widest
        self._gaps: list[float] = []
        self.best = self._unmoved.better(Attained.of(self.discrete, side.name, penalty, self.best.plan))
        self.generation.master.work = 0.0
        return self._bracket()

    @cached_property
    def generation(self) -> KnapsackGeneration:
        return KnapsackGeneration(self.side, self.side.curve, self.discrete.mass, self.settings)

    def _bracket(self) -> Found:
        generation, penalty, curve = self.generation, self.penalty, self.side.curve
        master = generation.master
        proof = KnapsackDual(self.side, curve, master.mass, penalty).trivial_proof(master.knots)
        lost = 0.0 if master.knots.complete else 8 * self._goal(self.side.reference)  # What the repair last lost.
        unbuilt: list[tuple[float, MarginalRepair, Members]] = []

        def tolerance(value: float) -> float:
            goal = self._goal(value) + 1e-13 * master.units.payment
            return 1e-6 * goal if generation.exact else max(goal / 2, lost / 4)

        with suppress(NoSolutionError):
            for _ in range(self.settings.most_refinements):
                bound = proof.line.bound(penalty)
                if (found := generation.prove(curve, penalty, tolerance, bound)) and found.line.bound(penalty) < bound:
                    proof, bound = found, found.line.bound(penalty)
                score, repair, members = self._repaired(curve)
                if bound - score <= 1.5 * self._goal(score):
                    score = self._built(repair, members).score
                else:
                    unbuilt = [max([*unbuilt, (score, repair, members)], key=lambda draft: draft[0])]
                if self._is_over(bound):
                    break
                former, lost = lost, max(master.value - score, 0.0)
                if not (lost > self._goal(master.value) / 4 and generation.refine(repair)):
                    lost = 0.0
                    if former <= 2 * self._goal(master.value):
                        break
        for score, repair, members in unbuilt:
            if score > self.best.score:
                self._built(repair, members)
        bracket = Found.below(proof.line, penalty, self.best)
        # The bound's allowance for rounding would make a figure of 0 seem 100% wide.
        is_zero = self.best.score == 0 and proof.line.bound(penalty) <= 1e-14 * abs(proof.solution["threshold"])
        return replace(bracket, bound=0.0) if is_zero else bracket

    def _goal(self, score: float) -> float:
        """A gap that is small beside both the margin and the figure, or negligible beside one of them."""
        of_margin = self.settings.of_margin * abs(score - self.side.reference)
        of_figure = self.settings.of_figure * abs(score)
        usual = max(min(of_margin, of_figure), 0.1 * of_margin, 0.05 * of_figure)
        patience = 1 + self.generation.master.work / self.settings.long_work
        patience += self.settings.per_refinement * len(self._gaps)
        return min(usual * min(patience, self.settings.widest), max(self.widest * patience, usual / 30))

    def _is_over(self, bound: float) -> bool:
        """Whether the bracket is close, or the work is spent, or three rounds of knots have hardly narrowed it."""
        ends = sorted(SIGNS[self.side.name] * score for score in (self.best.score, bound))
        progress(f"The {self.side.name} case is from {ends[0]:,.6g} to {ends[1]:,.6g}")
        goal = self._goal(self.best.score)
        gaps = self._gaps = [*self._gaps, bound - self.best.score]
        is_stalled = len(gaps) > 3 and 0.95 * gaps[-4] < gaps[-1] <= 2 * goal
        return gaps[-1] <= goal or is_stalled or self.generation.exhausted or out_of_time()

    def _repaired(self, curve: PaymentCurve) -> tuple[float, MarginalRepair, Members]:
        """The better repair of the LP's solution, with about its model's score, which is far quicker to find."""
        repair = self.generation.repair()
        if curve.is_step:
            ways = [repair.affordable(repair.reaching(repair.aiming()), float(curve.sums[0]), self.radius)]
        else:
            ways = [repair.nearest(), repair.aiming()]
        mass, weights, paid = self.generation.master.mass, self.discrete.weights, curve(self.side.sums)
        unmoved = float(weights @ paid) if mass is None else tail_mean(paid, weights, mass)

        def promise(members: Members) -> float:
            every = members.joined(repair.idle)
            levels = np.where(every.missing > 0, every.levels, np.maximum(every.levels, every.aims))
            score = curve.floor + every.masses @ (curve(levels) - curve.floor) * UNIT / (mass or 1.0)
            share = repair.share_within(members, self.radius)
            return float(unmoved + share * (score - unmoved) - self.penalty(repair.cost(members)))

        return max(((promise(members), repair, members) for members in ways), key=lambda draft: draft[0])

    def _built(self, repair: MarginalRepair, members: Members) -> Attained:
        plan = Plan(*repair.completed(members, self.radius))
        model = Attained.of(self.discrete, self.side.name, self.penalty, plan)
        self.best = self.best.better(model)
        return model


class QuantileBrackets(KnapsackBrackets):
    """For VaR. The thresholds are sums, and `high` is the largest that no proof has ruled out."""

    @cached_property
    def generation(self) -> KnapsackGeneration:
        curve = PaymentCurve.step(reached_sum(self.side, self._unmoved))
        return KnapsackGeneration(self.side, curve, None, self.settings)

    @cached_property
    def _reference_sparsity(self) -> float:
        return self.discrete.sparsity(SIGNS[self.side.name] * self.side.sums, self.discrete.weights)

    def _bracket(self) -> Found:
        side, generation = self.side, self.generation
        tail = self.discrete.tail
        high, proof = side.ceiling, None
        low = reached_sum(side, self.best)
        scale = self._reference_sparsity * tail * (1 - tail) or (high - low) / 4 or 1.0
        # A best case moves less than a worst, and a first trial that goes too far costs it a proof.
        guess = low + scale / (4 if generation.most_count else 2)
        lost = 0.0 if generation.master.knots.complete else 4 * self._goal(side.reference)

        def tolerance(reached: float, ceiling: float) -> float:
            return math.inf if self._is_close(self.best.score, ceiling) else self._step(lost, reached, ceiling)

        for _ in range(self.settings.most_refinements):
            search = QuantileSearch(self._trial, side.needed_mass, low, high, scale, side.lattice)
            search.run(tolerance, start=guess)
            high, guess, scale = search.high, min(search.low, search.high), search.scale
            proof = search.excluding.found if search.excluding else proof
            former, lost = lost, 0.0
            if search.attaining is not None and not self._is_close(self.best.score, high):
                repair = MarginalRepair(side.atoms, *search.attaining.found)
                self._realise(repair, low, guess, high, scale)
                low = reached_sum(side, self.best)
                lost = max(side.figure(guess) - self.best.score, 0.0)
            if self._is_over(side.figure(high)):
                break
            goal = self._goal(self.best.score)
            if not (lost > goal / 4 and generation.refine(repair)):
                lost = 0.0
                if former <= goal:
                    break
        multiplier, influence = self._sensitivities(high, proof)
        return Found(self.best, side.figure(high), multiplier, influence, quantile_evidence(side, high, proof))

    def _is_close(self, score: float, high: float) -> bool:
        return not self.generation.exact and self.side.figure(high) - score <= self._goal(score)

    def _step(self, lost: float, low: float, high: float) -> float:
        """How near the sums must be for their figures to be near enough, given what the repair lost."""
        gap = self.side.figure(high) - self.side.figure(low)
        goal = self._goal(self.side.figure(low))
        goal = 1e-6 * goal if self.generation.exact else max(goal / 2, lost / 3)
        if gap <= goal or self.generation.exhausted:
            return math.inf
        return max((high - low) * goal / gap, 1e-13 * abs(low))

    def _trial(self, total: float, precision: float) -> Trial:
        """The LP's probability of reaching this sum, with a proof if that is too small, and else with its members."""
        side, master = self.side, self.generation.master
        needed = side.needed_mass
        finest = max(0.0 if self.generation.exact else precision, 1e-10 * self.discrete.tail)

        def tolerance(value: float) -> float:
            return max(0.3 * abs(value - needed), finest)

        proof = self.generation.prove(PaymentCurve.step(total), self.penalty, tolerance, bar=needed, enough=needed)
        bound = master.estimate if proof is None else proof.line.bound(self.penalty)
        if bound < needed:
            return Trial(min(master.value, bound), bound, found=proof)
        sources, shares, targets = master.members()
        law = side.terms[targets].sum(1), shares * side.atoms.weights[sources]
        return Trial(master.value, bound, law, (master.payment, sources, shares, targets))

    def _realise(self, repair: MarginalRepair, low: float, aim: float, high: float, scale: float) -> None:
        """Rearrange towards the aim, and take the largest sum that enough members then reach within the radius."""
        side = self.side
        # A model must pass any recheck, however that treats a tail of exactly 1 - level.
        enough = side.needed_mass if side.name == "worst" else 1 - self.discrete.tail - 1e-14
        idle = repair.idle.masses.sum() * UNIT
        step = min(self._step(0.0, low, aim), (aim - low) / 2)
        rate = self.generation.master.centre.transport or self.discrete.tail / self.radius  # Of mass for distance.

        def trial(members: Members, total: float, _: float) -> Trial:
            kept = repair.affordable(members, total, self.radius, enough - idle + 1e-6 * self.discrete.tail)
            mass = float(kept.masses.sum() * UNIT + idle)
            law = np.array([total]), np.array([mass * (repair.share_within(kept, self.radius) == 1)])
            unspent = rate * (self.radius - repair.cost(kept))
            return Trial(mass + (unspent if mass > enough else min(unspent, 0.0)), law=law, found=kept)

        def tolerance(attained: float, _: float) -> float:
            if self._is_close(side.figure(attained), high):
                return math.inf
            return max(step, (aim - attained) / 2 * (attained > low))  # A poor repair is not worth refining.

        best = None
        for _ in range(2):
            members = repair.aiming(aim)
            reached = min(reached_quantile(members.levels, members.masses * UNIT, enough - idle), aim)
            search = QuantileSearch(partial(trial, members), enough, low, reached, scale)
            search.run(tolerance, most_trials=5, start=reached)
            best, low = search.attaining or best, search.low
            if aim - low <= 2 * step or reached == aim:
                break
            aim -= max(step, (aim - low) / 4)  # A few members that are stuck may come along at a lower aim.
        if best is not None:
            self._built(repair, best.found)

    def _sensitivities(self, high: float, proof: KnapsackProof | None) -> tuple[float | None, Array]:
        """λ and the influence: those of the probability of reaching VaR, over the rate at which it falls."""
        side, weights, tail = self.side, self.discrete.weights, self.discrete.tail
        unmoved = None, SIGNS[side.name] * self.discrete.reference_influence()
        if proof is None or side.figure(high) - side.reference <= self._goal(self.best.score):
            return unmoved
        influence = np.asarray(proof.line.influence)
        error = math.sqrt(weights @ (influence - weights @ influence) ** 2 * (weights @ weights))
        if error <= 1e-9 * tail:  # Nothing reaches a larger sum, and such a proof does not tell the scenarios apart.
            return unmoved
        rate = self._sparsity(high, min(3 * error, tail, 1 - tail))
        return proof.line.multiplier * rate, rate * influence

    def _sparsity(self, high: float, window: float) -> float:
        """How far VaR moves for each unit of probability, over about this much of it, as VaR itself moves in steps.

        The LP is solved again at both ends. The proof's prices are no guide there: their bound may jump. Where that
        would be slow, as in a large best case, the reference's density stands in.
        """
        side, generation = self.side, self.generation
        step = self._reference_sparsity * window / 2 or abs(high - reached_sum(side, self._unmoved)) / 4
        step = max(step, side.lattice)
        rate = (side.figure(high + step) - side.figure(high - step)) / window
        with suppress(NoSolutionError):
            for _ in range(3 * (generation.exact or not generation.most_count)):
                ends = (PaymentCurve.step(high - step), PaymentCurve.step(high + step))
                below, above = (generation.converge(end, self.penalty, lambda _: 0.15 * window) for end in ends)
                if generation.exhausted:
                    break
                fall = max(below - above, window / 4)
                rate = (side.figure(high + step) - side.figure(high - step)) / fall
                if fall > window / 2:
                    break
                step *= window / fall
        return rate


class BestShortfallBrackets(KnapsackBrackets):
    """For the best ES. Each threshold τ is the best case of a mean."""

    @cached_property
    def generation(self) -> KnapsackGeneration:
        return KnapsackGeneration(self.side, self._curve(self._quantile(self._unmoved)), None, self.settings)

    def _bracket(self) -> Found:
        discrete, penalty = self.discrete, self.penalty
        lowest = -float(self.side.curve.heights[-1])
        self._line: DualLine | None = None  # That of the best model's threshold.
        self._search = BestShortfallSearch(
            self._trial, discrete.tail, lowest, -self.best.score, self._quantile(self.best)
        )
        search = self._search.run(lambda figure: math.inf if self.generation.exhausted else self._goal(-figure))
        duals = [search.proofs[tau].found.solution | {"shortfall_threshold": tau} for tau in sorted(search.proofs)]
        if not duals:  # Time ran out, and the bound is the least loss.
            dual = KnapsackDual(self.side, self._curve(lowest), None, penalty)
            duals = [dual.trivial_proof(self.generation.master.knots).solution | {"shortfall_threshold": lowest}]
        # A bound that needs no search may be the better one after a search that was cut short.
        rough = best_es_lines(discrete) if search.attained - search.bound > self._goal(self.best.score) else []
        proofs = [(-search.bound, {"kind": "knapsack_best_es", "duals": duals})]
        bound, evidence = min([*proofs, *((line.bound(penalty), line.evidence) for line in rough)], key=lambda x: x[0])
        line = self._line or DualLine(0.0, 0.0)
        return Found(self.best, bound, line.multiplier, line.influence, evidence)

    def _trial(self, threshold: float) -> Trial:
        generation, master, curve = self.generation, self.generation.master, self._curve(threshold)
        master.work += 2e7
        goal = self._goal(self.best.score) + 1e-13 * master.units.payment
        gap = -self.best.score - self._search.bound if self._search.proofs else 0.0
        incumbent = self.best.score
        proof = generation.prove(
            curve, self.penalty, lambda value: max(goal / 4, 0.3 * abs(incumbent - value), gap / 10)
        )
        if proof is None:  # No prices gave a finite bound, as can happen under a linear penalty.
            proof = generation.dual.trivial_proof(master.knots)
        trial = Trial(-master.value, -proof.line.bound(self.penalty), found=proof)
        if self._line is not None and master.value <= incumbent + goal / 8:
            return trial
        _, repair, members = self._repaired(curve)
        model = self._built(repair, members)
        if self._line is None or model is self.best:
            self._line = proof.line
        if master.value - self.best.score > max(goal / 3, gap / 10):
            generation.refine(repair)
        return replace(trial, law=self._law(model), penalty=self.penalty(model.cost))

    def _curve(self, threshold: float) -> PaymentCurve:
        """The integrand of -F(τ)."""
        capped = self.side.curve.capped(-threshold)
        return PaymentCurve(capped.sums, (capped.heights + threshold) / self.discrete.tail - threshold)

    def _law(self, model: Attained) -> tuple[Array, Array]:
        return self.discrete.losses_at(model.plan.risks(self.discrete)), model.plan.weights

    def _quantile(self, model: Attained) -> float:
        return upper_tail(*self._law(model), self.discrete.tail).threshold
