# FORWARD
from rrisk.problems.aggregation.exact.certificate import knapsack_lines, quantile_bound  # noqa: F401
