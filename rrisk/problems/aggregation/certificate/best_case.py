# FORWARD
from rrisk.problems.aggregation.exact.closed_form import best_es_lines  # noqa: F401
