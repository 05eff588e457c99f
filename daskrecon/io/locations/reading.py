"""Reading a file's bytes, and saying so when it is damaged or has been replaced meanwhile."""

import bz2
import errno
import gzip
import io
import lzma
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
# Tables of numbers shrink by a factor of 2 to 20. Up to the second size, any factor passes.
MOST_EXPANSION, FREE_EXPANSION = 200, 32 << 20
_OUT_OF_REACH = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EACCES, errno.EMFILE)
# A Zarr store or a bigfile is known by its header, which a new one rewrites.
_HEADERS = ("zarr.json", ".zarray", ".zgroup", "Header/attr-v2", "Position/header")
_VERSIONS = ("ETag", "etag", "generation", "LastModified", "last_modified", "mtime", "created")
# File systems round their times, and the clocks of two hosts differ.
_SLACK_SECONDS = 2


@contextmanager
def reading(path: Location, part: str = "") -> Iterator[None]:
    """Turn a library's failure to read a file, whose type differs for each, into InputError.

    `part` names the format, or the part of the file, that is being read.
    """
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _OUT_OF_REACH:
            raise InputError(f"cannot read {path}: {os.strerror(error.errno)}") from error
        cause = f"{part}: {error}" if part else error
        raise InputError(f"{path} is truncated or damaged ({cause}); copy it again") from error


@contextmanager
def open_bytes(path: Location, *, text: bool = False) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed if need be. Failures to read become InputError.

    So does `text` that expands far more than any table does. A mask of zeros may well do that.
    """
    with reading(path):
        decompress = _decompressor(path)
        with path.open("rb") as file, decompress(file) if decompress else file as plain:
            yield io.BufferedReader(_Bounded(path, file, plain)) if text and decompress else plain


class _Bounded(io.RawIOBase):
    """A decompressed stream that is measured against the `packed` one beneath it."""

    def __init__(self, path: Location, packed: IO[bytes], plain: IO[bytes]) -> None:
        self.path, self.packed, self.plain = path, packed, plain

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self.plain.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        data = self.plain.read(len(buffer))
        if self.plain.tell() > max(FREE_EXPANSION, MOST_EXPANSION * self.packed.tell()):
            raise InputError(
                f"{self.path} expands to over {MOST_EXPANSION} times its size, which no table of "
                "measurements does; if it is sound, decompress it first"
            )
        buffer[: len(data)] = data
        return len(data)


@dataclass(frozen=True)
class RawRows:
    """An uncompressed array of this `shape`, whose slices of rows are read in native byte order.

    It starts at byte `offset` of files of these `sizes`, which follow each other as one. `stride`
    is the number of bytes from one row to the next, if other values lie between them.
    """

    sizes: Mapping[Location, int]
    dtype: np.dtype
    shape: tuple[int, ...]
    offset: int = 0
    stride: int | None = None

    def __getitem__(self, rows: slice) -> np.ndarray:
        """Raises OSError if a file ends before these rows do."""
        count, width = rows.stop - rows.start, math.prod(self.shape[1:])
        length = width * self.dtype.itemsize
        stride = self.stride or length
        data = self._bytes(self.offset + rows.start * stride, (count - 1) * stride + length)
        values = np.ndarray((count, width), self.dtype, data, strides=(stride, self.dtype.itemsize))
        native = np.ascontiguousarray(values, self.dtype.newbyteorder("="))
        return native.reshape(count, *self.shape[1:])

    def _bytes(self, start: int, count: int) -> np.ndarray:
        data = rest = np.empty(count, np.uint8)
        for path, size in self.sizes.items():
            if rest.size and start < size:
                with path.open("rb") as file:
                    file.seek(start)
                    rest = rest[file.readinto(rest[: size - start].data) :]
                    if rest.size and file.tell() < size:
                        break
            start = max(start - size, 0)
        if rest.size:
            raise OSError("it has been truncated since it was opened")
        return data


def open_npy(path: Location) -> tuple[RawRows, bool]:
    """A .npy file's array as it is stored, and whether that is its transpose, as in Fortran."""
    with path.open("rb") as file:
        is_first = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, transposed, dtype = read_header(file)
        stored = shape[::-1] if transposed else shape
        return RawRows({path: path.stat().st_size}, dtype, stored, file.tell()), transposed


def is_compressed(path: Location) -> bool:
    """Whether the file starts as gzip, bzip2 or xz does."""
    return _decompressor(path) is not None


class Stamp:
    """The size and version of a file now. It can be sent to workers."""

    def __init__(self, path: Location) -> None:
        self.path, self.taken = path.absolute(), time.time()
        files = (self.path, *(self.path / name for name in _HEADERS))
        self.file = next((file for file in files if file.is_file()), None)
        self.state = _state(self.file) if self.file else None

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Raise InputError after the block, in place of any other error, if the file is another."""
        try:
            yield
        finally:
            self._check()

    def _check(self) -> None:
        if self.file is None or self.state is None:
            return
        try:
            size, version, touched = _state(self.file)
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{self.path} is missing; keep it until its lazy arrays are computed, and on a "
                "cluster let every worker see it"
            ) from None
        # Workers may each have a copy, with times of its own from before the file was opened.
        is_earlier_copy = touched < self.taken - _SLACK_SECONDS
        if size != self.state[0] or (version != self.state[1] and not is_earlier_copy):
            raise InputError(
                f"{self.path} has changed since it was opened, and its lazy arrays would read the "
                "new content; open it again, or compute them before it is replaced"
            )


def _decompressor(path: Location) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        start = file.read(8)
    return next((func for magic, func in _DECOMPRESSORS.items() if start.startswith(magic)), None)


def _state(file: Location) -> tuple[int | None, object, float]:
    """Its size, what tells one version from another, and when it was last written or moved."""
    if isinstance(file, Path):
        stat = file.stat()
        return stat.st_size, (stat.st_mtime_ns, stat.st_ino), max(stat.st_mtime, stat.st_ctime)
    with file.reached() as (system, path):
        info = system.info(path)
    return info["size"], next((info[key] for key in _VERSIONS if key in info), None), math.inf
