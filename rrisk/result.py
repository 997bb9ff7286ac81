"""The public import path of `Point` and `Result`."""

from rrisk.core.result import Point, Result

__all__ = ["Point", "Result"]
