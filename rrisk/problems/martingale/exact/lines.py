# FORWARD
from rrisk.problems.martingale.envelopes import best_on_line, reach  # noqa: F401
