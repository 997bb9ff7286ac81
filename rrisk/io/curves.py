"""The public import path of `read_default_curve`."""

from rrisk.problems.cva.default_curves import read_default_curve

__all__ = ["read_default_curve"]
