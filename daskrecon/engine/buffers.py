"""Memory for new chunks and temporaries.

Tasks never change their inputs, so an iteration makes several new meshes and frees as many. Fresh
memory costs a page fault and a clearing for every page, about as much as the arithmetic. During
`recycling`, freed chunks are therefore kept for the next task that wants one of their size.

Small temporaries are left to glibc. But dask starts workers with MALLOC_TRIM_THRESHOLD_ at 64 KiB,
so that spilled chunks really leave. That also stops glibc from adapting: every array over 128 KiB
is then mapped, cleared and unmapped, which took a third of a solve's time on workers.
"""

import ctypes
import functools
import math
import os
import platform
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import psutil
from numpy.typing import DTypeLike

from daskrecon.engine.switches import Switch

_SMALLEST_RECYCLED = 2**18
_STEPS = 16
_idle: dict[int, list[np.ndarray]] = defaultdict(list)
# The numbers of mallopt's settings, from malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_DEFAULT_MMAP_BYTES = 2**17
# Above the temporaries of `linalg.cellwise`, and below any chunk that is worth spilling.
_LARGEST_KEPT_BYTES = 2**21
_IDLE_BYTES = 2**25


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised C-ordered array."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not recycling.users or size < _SMALLEST_RECYCLED:
        return np.empty(shape, dtype)
    # In coarse sizes, a real chunk and its slightly larger half spectrum can share memory.
    capacity = math.ceil(2 ** ((math.floor(_STEPS * math.log2(size) + 0.25) + 0.75) / _STEPS))
    try:
        memory = _idle[capacity].pop()
    except IndexError:
        memory = np.empty(capacity, np.uint8)
    # Every view of the result has `lease` as its base, so the memory comes back after the last.
    lease = np.frombuffer(memory.data[:size], dtype)
    weakref.finalize(lease, _give_back, memory).atexit = False
    return lease.reshape(shape)


@Switch
@contextmanager
def recycling() -> Iterator[None]:
    """Reuse freed chunks and temporaries within this process. For workers, see `plugins`."""
    with keeping_temporaries():
        yield
    release()


def release() -> None:
    """Return idle memory to the system, before work that needs chunks of other sizes."""
    _idle.clear()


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


def _give_back(memory: np.ndarray) -> None:
    if recycling.users:
        _idle[memory.size].append(memory)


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
