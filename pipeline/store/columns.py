"""A Zarr array that is chunked along its first axis only, read and written a chunk at a time.

Zarr defines the array, and any Zarr reader can open it. The chunk files are written here because
a run must be on the disk before it counts, and Zarr's writer neither flushes nor lets one process
prepare a chunk for another to publish.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numcodecs import VLenUTF8, Zstd
from numpy.typing import ArrayLike, NDArray
from zarr.codecs import ZstdCodec

from trajecta.pipeline.core.errors import StoreDamagedError
from trajecta.pipeline.store.files import Write, flush, write_file
from trajecta.pipeline.store.lease import Lease
from trajecta.pipeline.store.metadata import read_metadata, update_metadata

Rows = NDArray[np.intp]

_ZSTD = Zstd(level=1, checksum=True)
_TEXT = np.dtype(object)
_CACHED_CHUNKS = 3


@dataclass(eq=False)
class Column:
    path: Path
    dtype: np.dtype[Any]
    chunk_shape: tuple[int, ...]
    fill: Any
    write_file: Write = write_file
    _recent: dict[int, NDArray[Any]] = field(default_factory=dict, repr=False)

    @classmethod
    def create(
        cls,
        path: Path,
        *,
        dims: Mapping[str, int],
        chunk_rows: int,
        dtype: str,
        fill: float | str,
        attributes: Mapping[str, str] | None = None,
    ) -> Column:
        """``dims`` gives each dimension's name and length. ``dtype`` may be ``"str"``."""
        shape = tuple(dims.values())
        zarr.create_array(
            path,
            shape=shape,
            chunks=(chunk_rows, *shape[1:]),
            dtype=dtype,
            fill_value=fill,
            compressors=ZstdCodec(level=_ZSTD.level, checksum=True),
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=tuple(dims),
            attributes=dict(attributes or {}),
        )
        return cls.open(path)

    @classmethod
    def open(cls, path: Path, write: Write = write_file) -> Column:
        metadata = read_metadata(path)
        chunk_shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        if metadata["data_type"] == "string":
            return cls(path, _TEXT, chunk_shape, metadata["fill_value"], write)
        dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
        return cls(path, dtype, chunk_shape, dtype.type(metadata["fill_value"]), write)

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the column to read and encode, and no way to write it."""
        return vars(self) | {"_recent": {}, "write_file": None}

    @property
    def chunk_rows(self) -> int:
        return self.chunk_shape[0]

    def chunk_path(self, chunk: int) -> Path:
        return self.path / ".".join(["c", str(chunk), *"0" * (len(self.chunk_shape) - 1)])

    def stored_chunks(self) -> list[int]:
        """The chunks that have a file, whatever length the metadata gives."""
        names = (path.name.split(".") for path in self.path.glob("c.*"))
        return sorted(int(name[1]) for name in names if all(map(str.isdigit, name[1:])))

    def read(self, rows: Rows) -> NDArray[Any]:
        values = np.empty((len(rows), *self.chunk_shape[1:]), self.dtype)
        for chunk, positions in self.split(rows):
            values[positions] = self.read_chunk(chunk)[rows[positions] % self.chunk_rows]
        return values

    def write(self, rows: Rows, values: ArrayLike) -> None:
        """Set rows, and return once they are on the disk. Chunks are written in rising order."""
        new = np.broadcast_to(np.asarray(values, self.dtype), (len(rows), *self.chunk_shape[1:]))
        changed = False
        for chunk, positions in self.split(rows):
            block, offsets = self.read_chunk(chunk), rows[positions] % self.chunk_rows
            if np.array_equal(block[offsets], new[positions], equal_nan=self.dtype.kind == "f"):
                continue
            block = block.copy()
            block[offsets] = new[positions]
            self.write_file(self.chunk_path(chunk), self.encode(block))
            self._remember(chunk, block)
            changed = True
        if changed:
            flush(self.path)

    def adopt(self, chunk: int, staged: Path, lease: Lease) -> None:
        """Publish a whole chunk that a worker has encoded and flushed."""
        self._recent.pop(chunk, None)
        lease.move(staged, self.chunk_path(chunk))
        flush(self.path)

    def resize(self, rows: int) -> None:
        if read_metadata(self.path)["shape"][0] != rows:
            update_metadata(self.path, self.write_file, shape=[rows, *self.chunk_shape[1:]])

    def encode(self, block: NDArray[Any]) -> bytes:
        if self.dtype == _TEXT:
            return bytes(_ZSTD.encode(VLenUTF8().encode(block)))
        return bytes(_ZSTD.encode(np.ascontiguousarray(block, self.dtype)))

    def read_chunk(self, chunk: int) -> NDArray[Any]:
        """A whole chunk, which the caller must not change. Without a file it is all fill."""
        block = self._recent.get(chunk)
        if block is None:
            block = self._load(self.chunk_path(chunk))
            self._remember(chunk, block)
        return block

    def split(self, rows: Rows) -> Iterator[tuple[int, Rows]]:
        """Each chunk that ``rows`` touch, with the positions in ``rows`` that fall in it."""
        chunks = rows // self.chunk_rows
        order = np.argsort(chunks, kind="stable")
        for positions in np.split(order, np.flatnonzero(np.diff(chunks[order])) + 1):
            if len(positions):
                yield int(chunks[positions[0]]), positions

    def _load(self, path: Path) -> NDArray[Any]:
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            return np.full(self.chunk_shape, self.fill, self.dtype)
        try:
            raw = _ZSTD.decode(content)
            flat = VLenUTF8().decode(raw) if self.dtype == _TEXT else np.frombuffer(raw, self.dtype)
            return np.asarray(flat).reshape(self.chunk_shape)
        except (RuntimeError, ValueError) as error:
            raise StoreDamagedError(path, error) from error

    def _remember(self, chunk: int, block: NDArray[Any]) -> None:
        self._recent.pop(chunk, None)
        self._recent[chunk] = block
        if len(self._recent) > _CACHED_CHUNKS:
            del self._recent[next(iter(self._recent))]


def chunk_rows_for(width: int) -> int:
    """Rows per chunk for ``width`` numbers a row: few files, yet quick to rewrite for one row."""
    megabyte = 2 ** int(np.log2(max(131_072 // width, 1)))
    return min(max(megabyte, min(256, 4 * megabyte)), 4096)


def write_labels(path: Path, values: ArrayLike) -> None:
    """Write a short coordinate, named after its dimension."""
    labels = np.asarray(values)
    text = labels.dtype.kind in "UO"
    column = Column.create(
        path,
        dims={path.name: len(labels)},
        chunk_rows=len(labels),
        dtype="str" if text else "float64",
        fill="" if text else np.nan,
    )
    column.write(np.arange(len(labels)), labels)
