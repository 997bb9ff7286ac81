"""From a file's bytes to text: gzip, byte-order marks, UTF-16 and Windows code pages."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from rrisk.core.checks import require_memory
from rrisk.core.errors import InputError
from rrisk.tables.table import SMALLER

_BLOCK = 1 << 22
_BYTES_PER_CELL = 24
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class TextFile:
    """A file as a stream of UTF-8. One that is UTF-8 already is never held in memory.

    `size` counts its bytes, and `cells` is an estimate.
    """

    def __init__(self, file: Path, encoding: str | None) -> None:
        self.file = file
        self.notes: list[str] = []
        self._content: bytes | None = None
        if encoding or not self._is_utf8():
            text, self.notes = decode(read_bytes(file), file.name, encoding)
            self._content = text.encode(errors="replace")
            self.size = len(self._content)
            self.cells = sum(map(self._content.count, b",;\t|\n "))
            require_memory(_BYTES_PER_CELL * self.cells, f"Reading {file.name}", SMALLER)

    def _is_utf8(self) -> bool:
        decoder = codecs.getincrementaldecoder("utf-8")()
        self.size = self.cells = 0
        density = 0.0
        for block in blocks(self.file):
            try:
                if not block.isascii() or decoder.getstate()[0]:
                    decoder.decode(block)
            except UnicodeError:
                return False
            if b"\0" in block or b"\x1a" in block:
                return False
            if not self.size:
                marks = max(map(block.count, (b",", b";", b"\t", b"|"))) or len(block.split())
                density = (marks + block.count(b"\n")) / len(block)
            self.size += len(block)
            self.cells = int(density * max(self.size, self.file.stat().st_size))
            require_memory(_BYTES_PER_CELL * self.cells, f"Reading {self.file.name}", SMALLER)
        return not decoder.getstate()[0]

    def stream(self, offset: int = 0) -> Any:
        stream = open_bytes(self.file) if self._content is None else pa.BufferReader(self._content)
        stream.read(offset)
        return stream

    def lines(self, offset: int = 0) -> Iterator[str]:
        with io.TextIOWrapper(self.stream(offset), encoding="utf-8", newline="") as lines:
            yield from lines


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """The text of a file, however it was saved."""
    with opening(path) as file:
        return decode(read_bytes(file), file.name, encoding)[0]


@contextmanager
def opening(path: str | Path) -> Iterator[Path]:
    """The file at `path`, with the system's complaints about it as InputErrors."""
    try:
        file = Path(path).expanduser()
        if not file.is_file():
            found = "is a folder" if file.is_dir() else "is not a regular file" if file.exists() else "does not exist"
            raise InputError(f"{path} {found}. Give the path of a file; relative ones start from {Path.cwd()}.")
        yield file
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot read {path}: {reason}. Check that it is whole and that you may open it.") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. {SMALLER}") from None


def is_gzip(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_bytes(file: Path) -> Any:
    """A stream of the file's content, unpacked."""
    return pa.input_stream(str(file), compression="gzip" if is_gzip(file) else None)


def blocks(file: Path) -> Iterator[bytes]:
    with open_bytes(file) as stream:
        while block := stream.read(_BLOCK):
            yield block


def read_bytes(file: Path) -> bytes:
    found: list[bytes] = []
    for block in blocks(file):
        found.append(block)
        # Joining, decoding and encoding again each make a copy.
        require_memory(4 * max(len(found) * len(block), file.stat().st_size), f"Reading {file.name}", SMALLER)
    return b"".join(found)


def decode(data: bytes, source: str, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its code page is a guess."""
    notes = []
    stated = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _unmarked_utf16(data)
    try:
        text = data.decode(stated or "utf-8")
    except UnicodeError:
        if stated:
            raise InputError(f"{source} is not valid {stated}. Save it as UTF-8, or give data.encoding.") from None
        # Digits are the same in all code pages, so a wrong guess can only garble names.
        head = data[: 1 << 20].decode(errors="replace")
        stray = head.count("\ufffd")
        guess = "UTF-8" if len(head) - len(head.encode("ascii", "ignore")) - stray >= max(stray, 1) else "Windows-1252"
        text = data.decode(guess, errors="replace")
        notes.append(
            f"The encoding of {source} is unclear. It was read as {guess}; if names look wrong, give data.encoding."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line} of {source} has a zero byte, so the file is damaged or not text. Save it again as CSV, Excel "
            "(.xlsx), Parquet or NumPy."
        )
    return text, notes


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:4096]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > max(len(head) / 4, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
