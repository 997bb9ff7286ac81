# FORWARD
from rrisk.functions.calling import call_placed  # noqa: F401
