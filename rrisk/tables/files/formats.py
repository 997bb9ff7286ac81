"""Tell a file's format by its first bytes, since names mislead, and hand it to that reader."""

import io
import zipfile
from pathlib import Path

from rrisk.core.errors import InputError
from rrisk.tables.files.arrays import read_numpy, read_parquet
from rrisk.tables.files.decoding import is_gzip, open_bytes, opening, read_bytes
from rrisk.tables.files.delimited import read_delimited
from rrisk.tables.files.options import ReadOptions
from rrisk.tables.files.table import Table
from rrisk.tables.files.workbooks import read_xls, read_xlsx

_SIGNATURES = {b"PAR1": "Parquet", b"\x93NUMPY": "NumPy", b"PK\x03\x04": "Excel or NumPy", b"\xd0\xcf\x11\xe0": "Excel"}


def read_table(path: str | Path, options: ReadOptions | None = None) -> Table:
    """The table in a file. What the file leaves ambiguous is an InputError that names the option to set."""
    options = options or ReadOptions()
    with opening(path) as file:
        with open_bytes(file) as stream:
            start = stream.read(8)
        kind = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)
        if kind is None:
            return read_delimited(file, options)
        try:
            return _read_binary(file, kind, options)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # On a damaged file the libraries raise errors of every type.
            cause = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
            raise InputError(
                f"Cannot read {file.name} as {kind}: {cause}. If it is damaged or has a password, save it again."
            ) from error


def _read_binary(file: Path, kind: str, options: ReadOptions) -> Table:
    if kind in ("Parquet", "NumPy"):
        reader = read_parquet if kind == "Parquet" else read_numpy
        return reader(read_bytes(file) if is_gzip(file) else file, file.name, options)
    content = read_bytes(file)
    if kind == "Excel":
        return read_xls(content, file.name, options)
    entries = zipfile.ZipFile(io.BytesIO(content)).namelist()
    if "xl/workbook.xml" in entries:
        return read_xlsx(content, file.name, options)
    if all(entry.endswith(".npy") for entry in entries):
        return read_numpy(content, file.name, options)
    raise InputError(f"{file.name} is a zip archive, or a workbook like .ods or .xlsb. Unpack it, or save it as .xlsx.")
