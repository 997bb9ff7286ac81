"""One reader for every kind of table: delimited text, Excel, Parquet and NumPy, with or without gzip."""

from rrisk.io.tables.decoding import read_text
from rrisk.io.tables.formats import read_table
from rrisk.io.tables.options import ReadOptions
from rrisk.io.tables.table import Table

__all__ = ["ReadOptions", "Table", "read_table", "read_text"]
