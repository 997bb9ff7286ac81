"""Martingale price bounds past the last quoted maturity."""

from rrisk.problems.martingale.problem import Martingale

__all__ = ["Martingale"]
