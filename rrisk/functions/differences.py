# FORWARD
from rrisk.functions.calling import differentiable  # noqa: F401
