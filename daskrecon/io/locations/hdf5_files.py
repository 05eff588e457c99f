"""Opening HDF5 files to read, on a disk or behind a URL."""

import errno
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from daskrecon.io.locations.paths import Location, StorageError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_one_at_a_time = threading.RLock()


def is_hdf5(path: Location) -> bool:
    """Whether this is a file that starts as HDF5 does, after any user block."""
    if not path.is_file():
        return False
    if isinstance(path, Path):
        return bool(h5py.is_hdf5(path))
    with path.open("rb") as file:
        for offset in (0, *(2**n for n in range(9, 16))):
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


@contextmanager
def open_hdf5(path: Location) -> Iterator[h5py.File]:
    """The file, read-only, with Blosc and its kin at hand. A URL is read by ranges.

    Raises StorageError if another program has it open for writing, and else what h5py does.
    """
    import hdf5plugin  # noqa: F401  Registers its filters in this process.

    if isinstance(path, Path):
        with _open_local(path) as file:
            yield file
    else:
        with _no_collection(), path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file


def _open_local(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        # With locks off, HDF5 knows a writer by a flag in the file, and says so only in words.
        if error.errno == errno.EAGAIN or "already open for write" in str(error):
            raise StorageError(
                f"{path} is open for writing in another program; close it there, or if that "
                "program has died, run `h5clear -s` on the file"
            ) from error
        raise


@contextmanager
def _no_collection() -> Iterator[None]:
    """h5py holds its lock while fsspec's thread fetches. Were that thread to collect an h5py
    object, it would wait for the lock for ever. The lock lets one thread read at a time anyway.
    """
    with _one_at_a_time:
        enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if enabled:
                gc.enable()
