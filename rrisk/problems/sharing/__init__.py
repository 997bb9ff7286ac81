"""Optimal risk sharing."""

from rrisk.problems.sharing.problem import Sharing

__all__ = ["Sharing"]
