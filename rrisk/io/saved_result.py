# FORWARD
from rrisk.core.stored_results import *  # noqa: F403
