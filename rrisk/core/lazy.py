# FORWARD
from rrisk.core.result_tables import *  # noqa: F403
