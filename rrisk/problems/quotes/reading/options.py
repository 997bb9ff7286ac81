# FORWARD
from rrisk.tables.chains import options_in  # noqa: F401
