"""Noticing that a file has been replaced between opening it and reading it lazily."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location

# A Zarr store or a bigfile is known by its header, which a new one rewrites.
_HEADERS = ("zarr.json", ".zarray", ".zgroup", "Header/attr-v2", "Position/header")
_VERSIONS = ("ETag", "etag", "generation", "LastModified", "last_modified", "mtime", "created")
# File systems round their times, and the clocks of two hosts differ.
_SLACK_SECONDS = 2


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


def _state(file: Location) -> tuple[int | None, object, float]:
    """Its size, what tells one version from another, and when it was last written or moved."""
    if isinstance(file, Path):
        stat = file.stat()
        return stat.st_size, (stat.st_mtime_ns, stat.st_ino), max(stat.st_mtime, stat.st_ctime)
    with file.reached() as (system, path):
        info = system.info(path)
    return info["size"], next((info[key] for key in _VERSIONS if key in info), None), math.inf
