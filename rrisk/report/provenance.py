# FORWARD
from rrisk.report.page import provenance  # noqa: F401
