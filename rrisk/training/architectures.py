# FORWARD
from rrisk.training.networks import *  # noqa: F403
