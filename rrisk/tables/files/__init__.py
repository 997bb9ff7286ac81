"""One reader for every kind of table: delimited text, Excel, Parquet and NumPy, with or without gzip."""

from rrisk.tables.files.decoding import read_text
from rrisk.tables.files.formats import read_table
from rrisk.tables.table import ReadOptions, Table

__all__ = ["ReadOptions", "Table", "read_table", "read_text"]
