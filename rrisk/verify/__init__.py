"""An independent check of a stored run, in plain NumPy. It shares no code with the solvers."""

from rrisk.verify.audit import Audit, Check
from rrisk.verify.folder import verify

__all__ = ["Audit", "Check", "verify"]
