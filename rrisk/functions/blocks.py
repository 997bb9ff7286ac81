# FORWARD
from rrisk.functions.calling import keep_freed_memory  # noqa: F401
