"""Zarr's view of a location, so that its reads and writes fail, and print, as all others do."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable
from pathlib import Path

import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from daskrecon.io.locations.atomic import flush
from daskrecon.io.locations.paths import Location, read_range

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


def open_zarr(path: Location, *, whole: bool = False) -> zarr.Group | zarr.Array:
    """The group or array there, read-only. `whole` is that of `LocationStore`."""
    store = LocationStore(path, read_only=True, whole=whole)
    # Left to guess, Zarr asks for every file of both formats.
    try:
        return zarr.open(store, mode="r", zarr_format=3)
    except FileNotFoundError:
        return zarr.open(store, mode="r", zarr_format=2)


class LocationStore(Store):
    """With `whole`, a missing chunk raises FileNotFoundError, where Zarr would fill it in.

    With `durable`, what is written to a disk has reached the device when the write returns.
    """

    supports_writes = supports_deletes = supports_listing = True
    supports_partial_writes = False

    def __init__(
        self, root: Location, *, read_only: bool = False, whole: bool = False, durable: bool = False
    ) -> None:
        super().__init__(read_only=read_only)
        self.root, self.whole, self._durable = root, whole, durable

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocationStore) and other.root == self.root

    def __repr__(self) -> str:
        return str(self.root)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            data = await asyncio.to_thread(_read, self.root / key, byte_range)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            if self.whole and not key.endswith(_METADATA):
                raise
            return None
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.root / key).is_file)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread(self.write, key, memoryview(value.as_numpy_array()))

    async def delete(self, key: str) -> None:
        self._check_writable()
        await asyncio.to_thread((self.root / key).unlink, missing_ok=True)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder = self.root / prefix.rstrip("/") if prefix else self.root
        for file in await asyncio.to_thread(lambda: [*folder.rglob("*")]):
            key = "/".join(file.parts[len(self.root.parts) :])
            if not (isinstance(file, Path) and file.is_dir()):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self.root / prefix if prefix else self.root
        for entry in await asyncio.to_thread(lambda: [*folder.glob("*")]):
            yield entry.name

    def write(self, key: str, data: bytes | memoryview) -> None:
        """Store one file. On a disk, raises FileNotFoundError if the store has been removed."""
        folder = self.root
        # One level at a time: a task that outlives its run must not bring the store back.
        for name in key.split("/")[:-1]:
            folder /= name
            folder.mkdir(exist_ok=True)
        path = self.root / key
        if not isinstance(path, Path):
            path.write_bytes(bytes(data))
            return
        # Never cut short first: a task that runs twice writes the same bytes over a sound chunk.
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.write(data)
            file.truncate()
            if self._durable:
                flush(file.fileno())


def _read(path: Location, part: ByteRequest | None) -> bytes:
    if part is None:
        return path.read_bytes()
    if isinstance(part, RangeByteRequest):
        return read_range(path, part.start, part.end - part.start)
    size = path.stat().st_size
    start = part.offset if isinstance(part, OffsetByteRequest) else max(size - part.suffix, 0)
    return read_range(path, start, size - start)
