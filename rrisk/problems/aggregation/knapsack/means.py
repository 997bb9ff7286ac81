"""The extreme mean or probability, and worst ES. Each is concave in the model, so one LP answers it."""

from rrisk.functions.penalties import TransportPenalty
from rrisk.problems.aggregation.knapsack.dual import trivial_proof
from rrisk.problems.aggregation.knapsack.side import Draft, Side
from rrisk.problems.aggregation.models import Attained, Found

_MOST_REFINEMENTS = 14


class MeanSearch:
    """Budgets share the columns and the knots, so ask for them in order."""

    def __init__(self, side: Side) -> None:
        self.side = side
        self.generation = side.generation(side.curve, side.discrete.mass)

    def bracket(self, penalty: TransportPenalty, best: Attained) -> Found:
        """Solve, repair, and add knots where the repair lost most, until the bracket is close."""
        side = self.side
        generation = self.generation
        tightest = trivial_proof(generation.knots, side.curve, side.discrete.mass)
        loss = 0.0 if generation.knots.complete else 8 * side.goal(side.reference)
        unbuilt: Draft | None = None

        def tolerance(value: float) -> float:
            goal = side.goal(value) + 1e-13 * generation.units.payment
            return 1e-6 * goal if generation.exact else max(goal / 2, loss / 4)

        for _ in range(_MOST_REFINEMENTS):
            value, tightest = generation.optimise(side.curve, penalty, tolerance, tightest)
            bound = tightest.line.bound(penalty)
            draft = side.repaired(generation, side.curve, penalty)
            score = draft.promise
            if bound - score <= 1.5 * side.goal(score):
                model = side.model(draft, penalty)
                best = best.better(model)
                score = model.score
            elif unbuilt is None or score > unbuilt.promise:
                unbuilt = draft
            if bound - best.score <= side.goal(best.score) or generation.exhausted:
                break
            former_loss = loss
            loss = max(value - score, 0.0)
            if not (loss > side.goal(value) / 4 and generation.refine(draft.repair)):
                loss = 0.0
                if former_loss <= 2 * side.goal(value):
                    break
        if unbuilt is not None and bound - best.score > side.goal(best.score):
            best = best.better(side.model(unbuilt, penalty))
        return Found.below(tightest.line, penalty, best)
