# FORWARD
from rrisk.problems.cva.exposures import gaussian_pair  # noqa: F401
