# FORWARD
from rrisk.tables.names import folded, listed, words  # noqa: F401
from rrisk.tables.table import Frame  # noqa: F401
from rrisk.tables.table import Table as Source  # noqa: F401
