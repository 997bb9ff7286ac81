# FORWARD
from rrisk.problems.data_error import Spread, effective_rows, quantile_window, representatives, tail_shape  # noqa: F401
