"""The public readers of files other than tables of losses, which `rrisk.read_sample` reads."""

from rrisk.problems.cva.default_curves import read_default_curve
from rrisk.tables.chains import read_chain
from rrisk.tables.exposures import read_exposures
from rrisk.tables.files import ReadOptions

__all__ = ["ReadOptions", "read_chain", "read_default_curve", "read_exposures"]
