# FORWARD
from rrisk.tables.schedules import calendar_date, years  # noqa: F401
