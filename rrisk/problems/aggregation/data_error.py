# FORWARD
from rrisk.problems.aggregation.brackets import Shortcut  # noqa: F401
