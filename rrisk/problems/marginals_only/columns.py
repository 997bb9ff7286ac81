# FORWARD
from rrisk.problems.marginals_only.problem import TableMarginals  # noqa: F401
