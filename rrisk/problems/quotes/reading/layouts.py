# FORWARD
from rrisk.tables.chain_layouts import chain_layout as layout_of  # noqa: F401
