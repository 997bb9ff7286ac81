"""Wrong-way risk in CVA."""

from rrisk.problems.cva.problem import CVA, DefaultCurve, Expectation

__all__ = ["CVA", "DefaultCurve", "Expectation"]
