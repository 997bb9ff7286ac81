# FORWARD
from rrisk.optimise.multiplier import Frontier, Mix, Vertex  # noqa: F401
from rrisk.problems.measures import DualLine as Line  # noqa: F401
