"""What a result holds beside its brackets, for the report: the rival models and the breakdown."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from rrisk.core.result import Result
from rrisk.functions.losses import Sum
from rrisk.problems.aggregation.breakdown.tables import Breakdown
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.plans import Plan
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.rivals.distances import RivalTable


def supplemented(
    result: Result, problem: Aggregation, discrete: DiscreteProblem, plans: Mapping[int, Callable[[], Plan]]
) -> Result:
    """`plans` are the models to take apart, by the number of their point. The tables wait until they are read."""
    rivals = RivalTable(problem, discrete)
    models = {index: (result.points[index].side, plan) for index, plan in plans.items()}
    breakdown = Breakdown(discrete, type(problem.loss) is Sum, models)
    in_deviations = problem.cost.weights is None and not problem.cost.on_ranks
    together = [[discrete.names[risk] for risk in block] for block in discrete.blocks if len(block) > 1]
    return replace(
        result,
        tables=result.tables.with_tables(**rivals.sources(), **breakdown.sources()),
        details={**result.details, "cost_in_deviations": in_deviations, "known_together": together},
        notes=(*result.notes, *rivals.notes),
        warnings=(*result.warnings, *rivals.warnings),
    )
