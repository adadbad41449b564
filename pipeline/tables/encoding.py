"""Opening a text file in the encoding that it was saved in."""

from __future__ import annotations

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from trajecta.pipeline.tables import limits
from trajecta.pipeline.tables.header import Expected
from trajecta.pipeline.tables.source import Source
from trajecta.pipeline.tables.table import fold

_SAMPLE_BYTES = 1 << 20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp866"),
)


def open_text(path: Path, source: Source, expected: Expected) -> TextIO:
    """The file's text, with its line endings as they are."""
    encoding = _detect(path, source, expected)
    return io.TextIOWrapper(_open_bytes(path), encoding=encoding, newline="")


def _open_bytes(path: Path) -> gzip.GzipFile | io.BufferedReader:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.GzipFile(path) if compressed else path.open("rb")


def _detect(path: Path, source: Source, expected: Expected) -> str:
    with _open_bytes(path) as file:
        head = file.read(_SAMPLE_BYTES)
    if source.form.encoding:
        return source.form.encoding
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            source.note(f"read as {encoding.removesuffix('-sig').upper()}, by its byte-order mark.")
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        source.note("read as UTF-16, since every other byte is zero.")
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise source.error("it is not text, a workbook or Parquet. Save the table as CSV or xlsx.")
    foreign = _first_block_not_utf8(path, source)
    if foreign is None:
        return "utf-8"
    return _code_page(head if head.startswith(foreign[:100]) else head + foreign, source, expected)


def _first_block_not_utf8(path: Path, source: Source) -> bytes | None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    block = b""
    try:
        for block in _blocks(path, source):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return block
    return None


def _blocks(path: Path, source: Source) -> Iterator[bytes]:
    with _open_bytes(path) as file:
        while block := file.read(_SAMPLE_BYTES):
            if file.tell() > limits.FILE_BYTES:
                raise source.too_large("bytes", limits.FILE_BYTES)
            yield block


def _code_page(sample: bytes, source: Source, expected: Expected) -> str:
    """Digits are the same in every code page, so the right one is that which spells the names."""
    from charset_normalizer import from_bytes

    foreign = b"\n".join(dict.fromkeys(line for line in sample.splitlines() if not line.isascii()))
    words = [fold(word) for word in (*expected.names, *expected.texts) if not word.isascii()]
    readings = {}
    for encoding in _CODE_PAGES:
        try:
            readings[encoding] = codecs.getincrementaldecoder(encoding)().decode(foreign)
        except UnicodeDecodeError:
            continue
        text = fold(readings[encoding]) if words else ""
        if words and all(word in text for word in words):
            source.note(f"read as {encoding}, in which it has the names that the campaign gives.")
            return encoding
    # Detection is unsure on a few accented letters, and those are mostly Western European.
    few = sum(byte > 127 for byte in foreign) < 0.2 * len(foreign)
    guess = (
        None
        if few and "cp1252" in readings
        else from_bytes(foreign, cp_isolation=[*readings]).best()
    )
    encoding = guess.encoding if guess else next(iter(readings))
    source.note(
        f"it is not UTF-8 and is read as {encoding}. If names look wrong, set "
        f"{source.setting('encoding')}."
    )
    return encoding
