"""Mesh files in HDF5. Handles don't pickle, so tasks open by path, and one process writes."""

import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np

from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Region, regions


def recognises(path: Path) -> bool:
    """Whether the file starts as HDF5 does."""
    return path.is_file() and bool(h5py.is_hdf5(path))


def read_header(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The root attributes, and the shape and type of each array at the root."""
    with h5py.File(path, "r") as file:
        arrays = {
            name: (item.shape, item.dtype)
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
        }
        return dict(file.attrs), arrays


def read_region(path: Path, name: str, region: Region) -> np.ndarray:
    """Part of one array."""
    import hdf5plugin  # noqa: F401  Registers Blosc and its kin in this process.

    with h5py.File(path, "r") as file:
        return file[name][region]


def write(path: Path, arrays: Mapping[str, da.Array], attrs: Mapping[str, Any]) -> None:
    """Write a new file, holding only a few chunks at a time."""
    with h5py.File(path, "w") as file:
        file.attrs.update(attrs)
        places = [
            (file.require_dataset(name, array.shape, array.dtype), region)
            for name, array in arrays.items()
            for region in regions(array.chunks)
        ]
        blocks = [block for array in arrays.values() for block in graph.from_dask(array)]
        if runtime.current_client() is None:
            lock = threading.Lock()
            pairs = zip(blocks, places, strict=True)
            graph.evaluate(*(graph.Node(_put, block, place, lock) for block, place in pairs))
        else:
            _stream(blocks, places)


def _put(block: np.ndarray, place: tuple[h5py.Dataset, Region], lock: Any) -> bool:
    dataset, region = place
    with lock:
        dataset[region] = block
    return True


def _stream(blocks: list[graph.Node], places: list[tuple[h5py.Dataset, Region]]) -> None:
    graph.evaluate(keep=blocks)
    while blocks:
        dataset, region = places.pop()
        dataset[region] = graph.evaluate(blocks.pop())[0]
