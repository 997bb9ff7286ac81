# FORWARD
from rrisk.report.figures import Plot as Chart  # noqa: F401
