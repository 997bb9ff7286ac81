# FORWARD
from rrisk.tables.keys import conditions, select_rows  # noqa: F401
