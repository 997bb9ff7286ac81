# FORWARD
from rrisk.problems.cva.default_curves import read_default_curve  # noqa: F401
