"""The public import path of `ReadOptions`."""

from rrisk.tables.files import ReadOptions

__all__ = ["ReadOptions"]
