"""No-arbitrage bounds from quoted options."""

from rrisk.problems.quotes.problem import Quotes

__all__ = ["Quotes"]
