# FORWARD
from rrisk.problems.data_error import DataError, with_data_errors  # noqa: F401
