# FORWARD
from rrisk.problems.aggregation.integrand import Estimate  # noqa: F401
