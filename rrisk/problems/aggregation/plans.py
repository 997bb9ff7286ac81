# FORWARD
from rrisk.problems.aggregation.models import Plan, handed_over, mixture  # noqa: F401
