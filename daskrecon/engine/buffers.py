"""Memory for new chunks.

Tasks never change their inputs, so an iteration makes several new meshes and frees as many. Fresh
memory costs a page fault and a clearing for every page, about as much as the arithmetic. During
`recycling`, freed chunks are therefore kept for the next task that wants one of their size.
"""

import math
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from daskrecon.engine.allocator import keeping_temporaries
from daskrecon.engine.switches import Switch

_SMALLEST_RECYCLED = 2**18
_STEPS = 16
_idle: dict[int, list[np.ndarray]] = defaultdict(list)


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


def _give_back(memory: np.ndarray) -> None:
    if recycling.users:
        _idle[memory.size].append(memory)
