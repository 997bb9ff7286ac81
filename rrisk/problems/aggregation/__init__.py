"""Risk aggregation under dependence ambiguity."""

from rrisk.problems.aggregation.problem import Aggregation

__all__ = ["Aggregation"]
