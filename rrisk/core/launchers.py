# FORWARD
from rrisk.core.resources import *  # noqa: F403
