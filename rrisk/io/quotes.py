"""The public import path of `read_chain`."""

from rrisk.problems.quotes.reading.chains import read_chain

__all__ = ["read_chain"]
