# FORWARD
from rrisk.report.figures import Plot  # noqa: F401
from rrisk.report.presentation import all_plots  # noqa: F401
