"""The public import path of `FXForward`."""

from rrisk.problems.cva.examples import FXForward

__all__ = ["FXForward"]
