# FORWARD
from rrisk.functions.checked import fresh_value  # noqa: F401
