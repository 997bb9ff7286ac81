"""The public import path of `read_exposures`."""

from rrisk.problems.cva.reading.exposures import read_exposures

__all__ = ["read_exposures"]
