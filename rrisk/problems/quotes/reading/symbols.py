# FORWARD
from rrisk.tables.chain_layouts import parsed, symbol_columns  # noqa: F401
