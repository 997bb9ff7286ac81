# FORWARD
from rrisk.optimise.frontier import Frontier, Line, Mix, Vertex  # noqa: F401
