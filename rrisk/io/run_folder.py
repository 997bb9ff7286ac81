# FORWARD
from rrisk.core.run_folder import *  # noqa: F403
