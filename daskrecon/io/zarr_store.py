"""Mesh files in Zarr, which the workers write in parallel."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, regions

_STORED_CHUNK_BYTES, _SMALLEST_STORED_BYTES = 2**23, 2**19


def recognises(path: Path) -> bool:
    """Whether the path is a Zarr group, of either Zarr format."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def read_header(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The root attributes, and the shape and type of each array at the root."""
    import zarr

    root = zarr.open(path, mode="r")
    if not isinstance(root, zarr.Group):
        return {}, {}
    arrays = {name: (a.shape, a.dtype) for name, a in sorted(root.arrays())}
    return dict(root.attrs), arrays


def read_region(path: Path, name: str, region: Region) -> np.ndarray:
    """Part of one array. Raises FileNotFoundError if a store of ours has lost a chunk there."""
    import zarr

    array = zarr.open_array(path / name, mode="r")
    if array.attrs.get("all_chunks_written"):
        # Zarr itself would fill a missing chunk with zeros, without a word.
        cover = (
            range(part.start // size, math.ceil(part.stop / size))
            for part, size in zip(region, array.chunks, strict=True)
        )
        for index in np.stack(np.meshgrid(*cover), axis=-1).reshape(-1, 3).tolist():
            (path / name / array.metadata.encode_chunk_key(tuple(index))).stat()
    return np.asarray(array[region])


def write(
    path: Path, arrays: Mapping[str, da.Array], attrs: Mapping[str, Any], compress: bool = True
) -> None:
    """Write a new store, each chunk from the task that holds it."""
    import zarr

    root = zarr.open_group(path, mode="w-", attributes=dict(attrs))
    codec = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle") if compress else None
    writes = []
    for name, array in arrays.items():
        # Two tasks that share a stored chunk would overwrite each other's part of it.
        regular = _aligned(array)
        stored = root.create_array(
            name,
            shape=array.shape,
            dtype=array.dtype,
            chunks=_stored_chunks(regular),
            compressors=codec,
            dimension_names=("x", "y", "z"),
            attributes={"all_chunks_written": True},
            config={"write_empty_chunks": True, "order": "C"},
        )
        writes += [
            graph.Node(_write_region, block, path / name, stored, region, home=block.home)
            for block, region in zip(graph.from_dask(regular), regions(regular.chunks), strict=True)
        ]
    graph.evaluate(*writes)


def _aligned(array: da.Array) -> da.Array:
    """The array in chunks that start on a regular grid. Uneven slabs of large planes are left."""
    _, ny, nz = array.chunksize
    thin = _common_thickness(array) * ny * nz * array.dtype.itemsize < _SMALLEST_STORED_BYTES
    along_x = array.chunksize[0] if thin else array.chunks[0]
    return array.rechunk((along_x, ny, nz), method="tasks")


def _common_thickness(array: da.Array) -> int:
    return math.gcd(*(array.chunks[0][:-1] or array.chunks[0]))


def _stored_chunks(array: da.Array) -> tuple[int, ...]:
    """Small chunks that divide dask's, so that a reader with other chunks reads little twice."""
    nx, (_, ny, nz) = _common_thickness(array), array.chunksize
    most = min(max(_STORED_CHUNK_BYTES // (ny * nz * array.dtype.itemsize), 1), nx)
    return max(size for size in range(1, most + 1) if nx % size == 0), ny, nz


def _write_region(block: np.ndarray, path: Path, stored: Any, region: Region) -> bool:
    # A task that outlives its run must not bring back the store that the run removed.
    path.stat()
    stored[region] = block
    return True
