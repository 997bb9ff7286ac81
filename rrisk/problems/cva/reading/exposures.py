# FORWARD
from rrisk.tables.exposures import read_exposures, read_path_variable  # noqa: F401
