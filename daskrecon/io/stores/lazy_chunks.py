"""The chunks that lazy arrays read from mesh files, and what they do once a file is rewritten.

A chunk gives the cells that its file had when it was opened, or an error. Usually the file's stamp
tells which. Before we replace a file ourselves, its chunks note their cells' digests, so that an
array that is saved back to its own file can still be read.
"""

import hashlib
import threading
import weakref
from collections.abc import Callable, Collection
from contextlib import suppress

import numpy as np

from daskrecon.core.errors import InputError, naming
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import Stamp, reading
from daskrecon.io.stores.stored_arrays import StoredArray

_Reader = Callable[[Location, str, Region], tuple[np.ndarray, object]]
_in_use: "weakref.WeakSet[LazyChunk]" = weakref.WeakSet()
_lock = threading.Lock()


class LazyChunk:
    """The part `region` of an array in a file. It can be sent to workers.

    Without a `stamp`, as in a checkpoint, the array is known by the id that it was written with.
    """

    def __init__(
        self, region: Region, read: _Reader, path: Location, array: StoredArray, stamp: Stamp | None
    ) -> None:
        self.path, self.array = path, array
        self.digest: bytes | None = None
        self._region, self._read, self._stamp = region, read, stamp
        if stamp is not None:
            with _lock:
                _in_use.add(self)

    def read_block(self, *_after: None) -> np.ndarray:
        """The cells. Raises InputError if the file is damaged, or may hold others now."""
        if self._stamp is None:
            return self._cells_now()
        if self.digest is not None:
            with suppress(InputError):
                if _digest(cells := self._cells_now()) == self.digest:
                    return cells
        with self._stamp.unchanged():
            return self._cells_now()

    def _cells_now(self) -> np.ndarray:
        path, array = self.path, self.array
        with reading(path, f"the array {array.name!r}"):
            stored, write_id = self._read(path, array.name, array.in_file(self._region))
        if self._stamp is None and write_id != array.write_id:
            raise InputError(
                f"{path} is of another run now, so the cells that were stored there are lost; save "
                "a result before you remove or reuse its checkpoint"
            )
        with naming(path):
            return array.decoded(stored)


def note_cells(path: Location, names: Collection[str], shape: tuple[int, ...]) -> None:
    """Prepare this process's lazy arrays of `path` for a new file with these arrays. Computes."""
    with _lock:
        chunks = [one for one in _in_use if one.array.name in names and one.array.shape == shape]
    target = path.resolve()
    chunks = [one for one in chunks if one.digest is None and one.path.resolve() == target]
    if chunks:
        digests = graph.evaluate(*graph.generate(_digest_if_readable, chunks))
        for chunk, digest in zip(chunks, digests, strict=True):
            chunk.digest = digest


def _digest_if_readable(chunk: LazyChunk) -> bytes | None:
    try:
        return _digest(chunk.read_block())
    except InputError:  # A file that is damaged may be replaced.
        return None


def _digest(cells: np.ndarray) -> bytes:
    return hashlib.sha256(cells.view(np.uint8).data).digest()
