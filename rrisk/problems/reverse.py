"""The reverse question: the least budget at which the worst case reaches a target. It holds for any kind of doubt.

Let V(b) be the worst figure among the models that cost at most b. If mixing two models mixes their costs, and the
figure is concave in the law (a mean, a probability, ES), then V is concave. The least b with V(b) >= t is bracketed:

- from above by a mixture of two models, which reaches t no later than the chord between them;
- from below by a dual line V(b) <= intercept + slope x b, which rules out the budgets at which it is under t.

Newton's method on the dual lines chooses the budgets to try. VaR is not concave, but it reaches t exactly when the
probability of a loss of at least t passes 1 - level: ask that, with `strictly=True`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Generic, TypeVar

from rrisk.core.deadline import out_of_time
from rrisk.core.result import Point

Solution = TypeVar("Solution")


@dataclass(frozen=True)
class ReverseSettings:
    """Stop when the budget is known to the share `precision` of itself, or after so many `trials`.

    A target that must be passed is passed by the share `surplus`, so that no recheck turns on rounding.
    """

    precision: float
    trials: int
    surplus: float = 1e-7


@dataclass(frozen=True)
class BudgetTrial(Generic[Solution]):
    """A model with its `cost` and `figure`, and a dual line if one is proven. `solution` is the caller's own record."""

    solution: Solution
    cost: float
    figure: float
    intercept: float = math.inf
    slope: float = 0.0

    def bound(self, budget: float) -> float:
        return self.intercept + self.slope * budget

    def ruled_out(self, target: float) -> float:
        """No model that costs less than this reaches the target."""
        if not falls_short(self.intercept, target):
            return 0.0
        return (target - self.intercept) / self.slope if self.slope > 0 else math.inf


@dataclass(frozen=True)
class LeastBudget(Generic[Solution]):
    """The `mixture` of models, as (share, solution), reaches the target at the cost `reached`: inf if none was found.

    The dual line of `proof` rules out every budget below `ruled_out`.
    """

    reached: float
    mixture: tuple[tuple[float, Solution], ...]
    ruled_out: float
    proof: BudgetTrial[Solution] | None


class WorstCaseCurve(Generic[Solution]):
    """What is known of V. Several targets share the trials.

    Args:
        bracket: `bracket(budget, gap)` brackets V(budget), if possible to within `gap`.
        reference: The model that costs nothing.
        largest: A budget that allows every model.
    """

    def __init__(
        self,
        bracket: Callable[[float, float], BudgetTrial[Solution]],
        reference: BudgetTrial[Solution],
        largest: float,
        settings: ReverseSettings,
    ) -> None:
        self.bracket = bracket
        self.largest = largest
        self.settings = settings
        self.trials = [reference]

    def least_budget(self, target: float, strictly: bool = False) -> LeastBudget[Solution]:
        """For a target above the reference's figure. With `strictly`, the figure must pass it."""
        aim = target + self.settings.surplus * abs(target) * strictly
        budget = gap = 0.0
        for _ in range(self.settings.trials):
            known = self._known(aim, aim)
            is_close = known.ruled_out >= known.reached * (1 - self.settings.precision)
            is_hopeless = known.ruled_out >= self.largest or not (known.mixture or known.proof)
            if is_close or (budget == self.largest and is_hopeless):
                break
            budget, wanted_gap = self._next(known, aim, budget, gap)
            trial = self.bracket(budget, wanted_gap)
            self.trials.append(trial)
            if math.isfinite(trial.intercept):
                gap = max(trial.bound(budget) - trial.figure, 0.0)
            if out_of_time():
                break
        return self._known(aim, target)

    def highest(self) -> BudgetTrial[Solution]:
        """The trial with the worst model, at any budget."""
        return max(self.trials, key=lambda trial: trial.figure)

    def tightest(self, budget: float) -> BudgetTrial[Solution]:
        """The trial whose dual line is lowest at this budget."""
        return min(self.trials, key=lambda trial: trial.bound(budget))

    def _next(self, known: LeastBudget[Solution], aim: float, last: float, gap: float) -> tuple[float, float]:
        """The budget to try, and the gap to ask for. It lies past the dual's root by what the last gap would cost."""
        low, high = known.ruled_out, known.reached
        slope = (known.proof and known.proof.slope) or math.inf
        has_lines = math.isfinite(self.tightest(0.0).intercept)
        if known.mixture:
            budget = max(low + min(1.2 * gap / slope, (high - low) / 2), high / 4) if has_lines else 0.9 * high
        else:
            budget = low + 1.2 * gap / slope if known.proof else max(8 * last, 2e-3 * self.largest)
        if budget >= self.largest and has_lines:  # Is the target within reach at all?
            return self.largest, max(gap / 4, abs(aim - self.highest().figure) / 2)
        budget = min(budget, self.largest)
        return budget, 0.7 * self.settings.precision * slope * budget

    def _known(self, aim: float, target: float) -> LeastBudget[Solution]:
        """The cheapest chord that reaches `aim`, and the most that a line rules out for `target`."""
        rounding = 1e-13 * abs(aim)
        reached = math.inf
        mixture: tuple[tuple[float, Solution], ...] = ()
        for short, far in product(self.trials, repeat=2):
            if short.figure < aim - rounding <= far.figure:
                share = min((aim + rounding - short.figure) / (far.figure - short.figure), 1.0)
                cost = short.cost + share * (far.cost - short.cost)
                if cost < reached:
                    reached, mixture = cost, ((1 - share, short.solution), (share, far.solution))
        proof = max(self.trials, key=lambda trial: trial.ruled_out(target))
        ruled_out = proof.ruled_out(target)
        return LeastBudget(reached, mixture, ruled_out, proof if ruled_out > 0 else None)


def falls_short(bound: float, target: float) -> bool:
    """Whether a bound is below the target by more than its own rounding may be."""
    return bound < target - 1e-11 * abs(target)


def target_warning(point: Point, budget: str = "radius", widest: float = 0.05) -> str | None:
    """What the reader must know beyond `point.at[budget]`. The point's `extra` holds `<budget>_lower`."""
    target = f"{point.at['target']:,.7g}"
    reached = point.at[budget]
    ruled_out = point.extra[f"{budget}_lower"]
    if math.isinf(ruled_out):
        most = "" if point.upper is None else f" and at most {point.upper:,.7g}"
        return f"The target {target} is unreachable. The largest possible figure is at least {point.lower:,.7g}{most}."
    if math.isinf(reached):
        return (
            f"No model was found that reaches the target {target}, but it is not proven unreachable. The largest "
            f"figure found is {point.lower:,.7g}."
        )
    if reached - ruled_out > widest * reached:
        return f"The target {target} is reached at {budget} {reached:.4g}, but may be from {ruled_out:.4g} on."
    return None
