# FORWARD
from rrisk.problems.aggregation.problem import STANDARD, RivalLike, described  # noqa: F401
