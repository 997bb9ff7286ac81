# FORWARD
from rrisk.distributions.reading import read_sample  # noqa: F401
