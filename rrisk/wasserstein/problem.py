# FORWARD
from rrisk.problems.moves.problem import MOST_COORDINATES  # noqa: F401
