# FORWARD
from rrisk.tables.spelling import to_dates  # noqa: F401
