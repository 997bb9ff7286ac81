"""Read the typed formats: Parquet and NumPy."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrisk.core.checks import require_memory
from rrisk.core.errors import InputError
from rrisk.tables.files.cells import Cells
from rrisk.tables.files.decoding import SMALLER
from rrisk.tables.files.options import ReadOptions
from rrisk.tables.files.table import Table
from rrisk.tables.files.workbooks import pick
from rrisk.tables.sources import listed


def read_parquet(content: Path | bytes, source: str, options: ReadOptions) -> Table:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(content if isinstance(content, Path) else pa.BufferReader(content)) as file:
        size = file.metadata.num_rows
        names = file.schema_arrow.names
        require_memory(20 * size * len(names), f"Reading {source}", SMALLER)
        columns = file.read(use_threads=False).columns
    cells = [_from_arrow(columns.pop(0)) for _ in names]
    pa.default_memory_pool().release_unused()
    header = ["" if name.startswith("__index_level_") else name.strip() for name in names]
    return Table(source, header, cells, range(1, size + 1), options)


def read_numpy(content: Path | bytes, source: str, options: ReadOptions) -> Table:
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as stream:
        packed = stream.read(2) == b"PK"
        size = sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist()) if packed else stream.seek(0, 2)
        require_memory(3 * size, f"Reading {source}", SMALLER)
        stream.seek(0)
        try:
            loaded = np.load(stream, allow_pickle=False)
            names = (
                []
                if not packed
                else loaded.files
                if options.sheet is None
                else [pick(options.sheet, loaded.files, source)]
            )
            arrays = {name: loaded[name] for name in names} if packed else {"": loaded}
        except ValueError as error:
            if "allow_pickle" in str(error):
                raise InputError(f"{source} holds Python objects, which are unsafe to load. Save floats.") from None
            raise
    header, columns = _columns(arrays, source)
    if header is None and options.header:
        header = [_from_numpy(column[:1]).text(0) for column in columns]
        columns = [column[1:] for column in columns]
    size = len(columns[0])
    return Table(source, header, [_from_numpy(column) for column in columns], range(1, size + 1), options)


def _columns(arrays: dict[str, Any], source: str) -> tuple[list[str] | None, list[Any]]:
    if len(arrays) == 1:
        ((name, array),) = arrays.items()
        if array.dtype.names and array.ndim == 1:
            return _columns({field: array[field] for field in array.dtype.names}, source)
        if array.ndim not in (1, 2) or not array.size:
            raise InputError(f"{source} holds an array of shape {array.shape}. Give a table of rows and columns.")
        if array.ndim == 2 or name in ("", "arr_0"):
            return None, list(array.reshape(len(array), -1).T)
    if not arrays or len({array.shape for array in arrays.values()}) > 1 or next(iter(arrays.values())).ndim != 1:
        shapes = listed([f"{name} {array.shape}" for name, array in arrays.items()])
        raise InputError(
            f"{source} holds the arrays {shapes}. Choose one with data.sheet, or save one for each column."
        )
    return list(arrays), list(arrays.values())


def _from_numpy(column: Any) -> Cells:
    if column.dtype.kind in "fiu":
        return Cells(column.astype(float, copy=False))
    return Cells.of_text(pa.array(column.astype(str).tolist(), pa.string()))


def _from_arrow(column: Any) -> Cells:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    is_long_id = pa.types.is_integer(column.type) and (pc.max(column).as_py() or 0) > 2**53
    if pa.types.is_floating(column.type) or (pa.types.is_integer(column.type) and not is_long_id):
        return Cells(column.cast(pa.float64(), safe=False).to_numpy())
    if pa.types.is_decimal(column.type):
        return Cells(column.cast(pa.string()).cast(pa.float64()).to_numpy())
    if (
        pa.types.is_nested(column.type)
        or pa.types.is_duration(column.type)
        or isinstance(column.type, pa.BaseExtensionType)
    ):
        return Cells.of_text(pa.repeat(f"a value of type {column.type}", len(column)))
    return Cells.of_text(column.cast(pa.string()))
