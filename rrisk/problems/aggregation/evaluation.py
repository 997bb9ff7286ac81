# FORWARD
from rrisk.problems.aggregation.integrand import shared_losses, tried_losses  # noqa: F401
