"""Keeping glibc's allocator from handing each small temporary back to the system.

dask starts workers with MALLOC_TRIM_THRESHOLD_ at 64 KiB, so that spilled chunks really leave. That
also stops glibc from adapting: every array over 128 KiB is then mapped, cleared and unmapped, which
took a third of a solve's time on workers.
"""

import ctypes
import functools
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from daskrecon.engine.switches import Switch

# The numbers of mallopt's settings, from malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_DEFAULT_MMAP_BYTES = 2**17
# Above the temporaries of `linalg.cellwise`, and below any chunk that is worth spilling.
_LARGEST_KEPT_BYTES = 2**21
_IDLE_BYTES = 2**25


def mallopt_is_allowed() -> bool:
    """False if DASKRECON_MALLOPT is 0, for this process and the workers that serve it."""
    return os.environ.get("DASKRECON_MALLOPT") != "0"


@Switch
@contextmanager
def keeping_temporaries() -> Iterator[None]:
    """Reuse freed arrays of up to 2 MiB; afterwards, restore the process's own settings."""
    if (trim := _trim_threshold_at_start()) is None:
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_TRIM_THRESHOLD, _IDLE_BYTES)
    libc.mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
    yield
    libc.mallopt(_TRIM_THRESHOLD, trim)
    libc.mallopt(_MMAP_THRESHOLD, _DEFAULT_MMAP_BYTES)
    libc.malloc_trim(0)


@functools.cache
def _trim_threshold_at_start() -> int | None:
    """None unless that is low and all that was set: glibc cannot tell us what else to restore."""
    if platform.libc_ver()[0] != "glibc" or not mallopt_is_allowed():
        return None
    try:
        # Not os.environ, which dask also changes in the process that starts the workers.
        began_with = psutil.Process().environ()
    except (psutil.Error, OSError):
        return None
    trim = began_with.get("MALLOC_TRIM_THRESHOLD_", "")
    tunables = began_with.get("GLIBC_TUNABLES", "")
    tuned = "MALLOC_MMAP_THRESHOLD_" in began_with or "malloc" in tunables
    return int(trim) if trim.isdecimal() and int(trim) < _IDLE_BYTES and not tuned else None
