"""The extreme mean or probability, and worst ES. Each is concave in the model, so one LP answers it."""

from rrisk.functions.penalties import TransportPenalty
from rrisk.problems.aggregation.knapsack.dual import trivial_proof
from rrisk.problems.aggregation.knapsack.side import Side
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
        loss = 0.0

        def tolerance(value: float) -> float:
            goal = side.goal(value) + 1e-13 * generation.units.payment
            return 1e-6 * goal if generation.exact else max(goal / 2, loss / 4)

        for level in range(_MOST_REFINEMENTS):
            if level == 0 and not generation.knots.complete:
                loss = 8 * side.goal(side.reference)
            value, proof = generation.optimise(side.curve, penalty, tolerance)
            if proof.line.bound(penalty) < tightest.line.bound(penalty):
                tightest = proof
            model, repair = side.realised(generation, side.curve, penalty)
            best = best.better(model)
            if tightest.line.bound(penalty) - best.score <= side.goal(best.score) or generation.exhausted:
                break
            former_loss, loss = loss, max(value - model.score, 0.0)
            refined = loss > side.goal(value) / 4 and generation.refine(repair)
            if not refined:
                loss = 0.0
                if former_loss <= 2 * side.goal(value):
                    break
        return Found.below(tightest.line, penalty, best)
