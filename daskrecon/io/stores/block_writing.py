"""Writing dask arrays into a file that only one process can hold open."""

import threading
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Protocol

import dask.array as da
import numpy as np

from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Region, regions


class Target(Protocol):
    """An array in an open file."""

    def __setitem__(self, region: Region, block: np.ndarray, /) -> None: ...


def write_blocks(arrays: Mapping[str, da.Array], targets: Mapping[str, Target]) -> None:
    """Compute each array into the target of its name, holding only a few chunks at a time."""
    places = [
        (targets[name], region)
        for name, array in arrays.items()
        for region in regions(array.chunks)
    ]
    blocks = [block for array in arrays.values() for block in graph.from_dask(array)]
    if runtime.current_client() is None:
        lock = threading.Lock()
        pairs = zip(blocks, places, strict=True)
        graph.evaluate(*(graph.Node(_put, block, place, lock) for block, place in pairs))
        return
    graph.evaluate(keep=blocks)
    while blocks:
        target, region = places.pop()
        target[region] = graph.evaluate(blocks.pop())[0]
    runtime.settle()


def _put(block: np.ndarray, place: tuple[Target, Region], lock: AbstractContextManager) -> bool:
    target, region = place
    with lock:
        target[region] = block
    return True
