# FORWARD
from rrisk.core.stored_tables import *  # noqa: F403
