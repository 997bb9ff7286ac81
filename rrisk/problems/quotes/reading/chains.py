# FORWARD
from rrisk.tables.chains import Chain, read_chain  # noqa: F401
