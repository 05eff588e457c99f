"""Opening HDF5 files, on a disk or behind a URL, and finding the gaps that HDF5 reads as zeros."""

import errno
import gc
import io
import math
import os
import re
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import h5py

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location, StorageError, read_range

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAP = re.compile(b"GCOL\x01\0\0\0(.{8})", re.S)
# An object in a heap starts with its number, two unused fields, and its size.
_HEAP_OBJECT = struct.Struct("<H6xQ")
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
        with _gc_paused(), path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file


@contextmanager
def writing_hdf5(
    path: Path, mode: Literal["w", "r+"], **options: Any
) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """A file to write to, with h5py's `options`, and a check of the writes so far.

    If one has failed, the check raises its OSError, and so does leaving the block.
    """
    with _DeferringFile(path, "w+" if mode == "w" else mode) as stream:
        try:
            with h5py.File(stream, mode, **options) as file:
                yield file, stream.check
        finally:
            stream.check()


class _DeferringFile(io.FileIO):
    """Hides a failed write from HDF5, which could not then close the file, and would crash."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        while rest and self._failure is None:
            try:
                rest = rest[super().write(rest) :]
            except OSError as error:
                self._failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure


def check_heaps(path: Location, within: int) -> None:
    """Raise OSError unless each global heap that starts in the first `within` bytes is in order.

    These hold a file's text. They have no checksum, and a wrong size in one hangs HDF5 for good.
    """
    for heap in _HEAP.finditer(read_range(path, 0, within)):
        size = int.from_bytes(heap[1], "little")
        content = read_range(path, heap.start(), min(size, path.stat().st_size))
        place = len(heap[0])
        while place + _HEAP_OBJECT.size <= len(content):
            number, length = _HEAP_OBJECT.unpack_from(content, place)
            # Object 0 is the free space, which comes last and counts its own header.
            if number == 0 and place + length != size:
                raise OSError("the free space of its text has a wrong size")
            place += length if number == 0 else _HEAP_OBJECT.size + 8 * math.ceil(length / 8)
        if not place <= size == len(content):
            raise OSError("its text runs past its place")


def check_whole(dataset: h5py.Dataset, path: Location) -> None:
    """Raise InputError if part of the dataset was never written, or is in a missing file."""
    check_sources(dataset, path)
    if not dataset.is_virtual and dataset.size and not _is_written(dataset):
        name = dataset.name.lstrip("/")
        raise InputError(f"{path} is incomplete: part of {name} was never written; copy it again")


def check_sources(
    dataset: h5py.Dataset, path: Location, region: tuple[slice, ...] | None = None
) -> None:
    """Raise InputError if a file that holds the dataset, or this region, cannot be read."""
    if dataset.external and not isinstance(path, Path):
        raise _unfollowed(path, dataset.external[0][0])
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        # `%b` numbers the files of a dataset that grows, which ends where they do.
        if "%b" in source.file_name + source.dset_name:
            continue
        if region is not None:
            bounds = zip(region, *source.vspace.get_select_bounds(), strict=True)
            if any(last < part.start or part.stop <= first for part, first, last in bounds):
                continue
        if source.file_name == ".":
            _check_source(dataset.file, source.dset_name, path, path)
            continue
        found = _source_file(path, source.file_name)
        try:
            with open_hdf5(found) as file:
                _check_source(file, source.dset_name, path, found)
        except OSError as error:
            raise InputError(f"{path} points to {found}, which is damaged ({error})") from error


def check_link(group: h5py.Group, name: str, path: Location) -> None:
    """Raise InputError if `name` is a link that leads nowhere, which h5py passes over."""
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink) and not isinstance(path, Path):
        raise _unfollowed(path, link.filename)
    if isinstance(link, h5py.ExternalLink | h5py.SoftLink) and group.get(name) is None:
        target = getattr(link, "filename", link.path)
        raise InputError(f"{path}: '{name}' points to {target}, which is missing")


def _source_file(path: Location, name: str) -> Path:
    """Where HDF5 will find a source: it tries these places in turn."""
    if not isinstance(path, Path):
        raise _unfollowed(path, name)
    given = Path(name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(path.parent))
    folders = [Path(prefix) for prefix in prefixes.split(os.pathsep) if prefix]
    folders += [path.parent, Path(), path.resolve().parent]
    places = [Path(folder, given.name if given.is_absolute() else given) for folder in folders]
    for place in [given, *places] if given.is_absolute() else places:
        if place.is_file():
            return place
    raise InputError(f"{path} points to {name}, which is missing")


def _check_source(file: h5py.File, name: str, path: Location, found: Location) -> None:
    if not isinstance(source := file.get(name), h5py.Dataset):
        raise InputError(f"{path} points to {name} in {found}, which is missing")
    check_sources(source, found)


def _unfollowed(path: Location, name: str) -> InputError:
    return InputError(
        f"{path} points to {name}, which HDF5 cannot follow behind a URL; name the files that "
        "hold the data, or copy them all to a disk"
    )


def _is_written(dataset: h5py.Dataset) -> bool:
    if dataset.chunks is None:
        return bool(dataset.external) or dataset.id.get_storage_size() > 0
    along = (-(-n // size) for n, size in zip(dataset.shape, dataset.chunks, strict=True))
    return dataset.id.get_num_chunks() == math.prod(along)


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
def _gc_paused() -> Iterator[None]:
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
