"""Wasserstein-penalised risk."""

from rrisk.problems.shift.problem import Shift

__all__ = ["Shift"]
