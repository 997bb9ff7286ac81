# FORWARD
from rrisk.problems.aggregation.integrand import affine_pieces  # noqa: F401
