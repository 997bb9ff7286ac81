"""The public import path of `read_exposures`."""

from rrisk.tables.exposures import read_exposures

__all__ = ["read_exposures"]
