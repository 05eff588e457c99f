"""Reading a file's bytes, and saying what is wrong when a library cannot."""

import bz2
import errno
import gzip
import io
import lzma
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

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


def read_values(path: Location, dtype: np.dtype, offset: int, count: int) -> np.ndarray:
    """`count` values from a byte offset on. Raises OSError if the file ends before them."""
    values = np.empty(count, dtype)
    with path.open("rb") as file:
        file.seek(offset)
        if file.readinto(values.view(np.uint8).data) != values.nbytes:
            raise OSError("it has been truncated since it was opened")
    return values


def read_joined(
    sizes: Mapping[Location, int], dtype: np.dtype, offset: int, count: int
) -> np.ndarray:
    """`read_values`, from files of these sizes that follow each other as one."""
    runs, stop = [], offset + count * dtype.itemsize
    for path, size in sizes.items():
        if (length := min(stop, size) - max(offset, 0)) > 0:
            runs.append(read_values(path, np.dtype(np.uint8), max(offset, 0), length))
        offset, stop = offset - size, stop - size
    if len(runs) == 1:
        return runs[0].view(dtype)
    return np.concatenate([np.empty(0, np.uint8), *runs]).view(dtype)


def is_compressed(path: Location) -> bool:
    """Whether the file starts as gzip, bzip2 or xz does."""
    return _decompressor(path) is not None


def _decompressor(path: Location) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        start = file.read(8)
    return next((func for magic, func in _DECOMPRESSORS.items() if start.startswith(magic)), None)
