"""VaR and ES of a sum from its marginals alone."""

from rrisk.problems.marginals_only.problem import MarginalsOnly

__all__ = ["MarginalsOnly"]
