"""Mesh files in Zarr, which the workers write in parallel."""

import base64
import math
import os
import struct
import uuid
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.meshes import LENGTH_UNIT, units_of
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, regions
from daskrecon.io.locations.atomic import flush_folder, is_store
from daskrecon.io.locations.paths import Location
from daskrecon.io.stores.stored_arrays import (
    AXES,
    WRITE_ID,
    Header,
    common_thickness,
    in_batches,
    stored_chunks,
)

if TYPE_CHECKING:
    import zarr

_STORED_CHUNK_BYTES, _SMALLEST_STORED_BYTES = 2**23, 2**19

recognises = is_store


def read_header(path: Location) -> tuple[dict[str, Any], dict[str, Header]]:
    """The root attributes, and the header of each array at the root."""
    import zarr

    from daskrecon.io.locations.zarr_files import open_zarr

    root = open_zarr(path)
    if not isinstance(root, zarr.Group):
        return {}, {}
    return dict(root.attrs), {name: _header(array) for name, array in sorted(root.arrays())}


def has_members(path: Location) -> bool:
    """Whether the store holds any array or group."""
    return any(entry.is_dir() for entry in path.iterdir())


def read_region(path: Location, name: str, region: tuple[slice, ...]) -> tuple[np.ndarray, object]:
    """Part of one array, and the array's write id.

    Raises InputError, which names the chunk, for one that is damaged or lost from a store of ours.
    """
    from daskrecon.io.locations.zarr_files import open_zarr

    array = open_zarr(path / name, whole=True)
    try:
        values = array[region]
    except (InputError, MemoryError):
        raise
    except Exception:  # Each codec has its own type of error.
        array.store.whole = _has_every_chunk(path, array)
        _check_chunks(path / name, array, region)
        values = array[region]
    return np.asarray(values), array.attrs.get(WRITE_ID)


def write(
    path: Location,
    arrays: Mapping[str, da.Array],
    attrs: Mapping[str, Any],
    compress: bool = True,
    durable: bool = False,
    centres: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write a new store, each chunk from the task that holds it, and the root's metadata last.

    With `durable`, it has all reached the device on return. `centres` are the coordinates.
    """
    import zarr

    from daskrecon.io.locations.zarr_files import LocationStore

    codecs = [zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")] if compress else []
    path.mkdir()
    writes = {}
    for name, array in arrays.items():
        # Two tasks that share a stored chunk would overwrite each other's part of it.
        regular = _aligned(array)
        (path / name).mkdir(parents=True)
        stored = zarr.create_array(
            LocationStore(path / name, durable=durable),
            shape=array.shape,
            dtype=array.dtype,
            chunks=stored_chunks(regular, _STORED_CHUNK_BYTES),
            compressors=[*codecs, zarr.codecs.Crc32cCodec()],
            fill_value=_fill_value(array.dtype),
            dimension_names=AXES,
            attributes={"all_chunks_written": True, WRITE_ID: uuid.uuid4().hex, **units_of(name)},
            config={"write_empty_chunks": True, "order": "C"},
        )
        writes[name] = [
            graph.Node(_write_region, block, stored, region, home=block.home)
            for block, region in zip(graph.from_dask(regular), regions(regular.chunks), strict=True)
        ]
    for names in in_batches(arrays):
        graph.evaluate(*(node for name in names for node in writes.pop(name)))
    for name, values in (centres or {}).items():
        (path / name).mkdir()
        zarr.create_array(
            LocationStore(path / name, durable=durable),
            data=values,
            chunks=values.shape,
            compressors=[zarr.codecs.Crc32cCodec()],
            fill_value=math.nan,
            dimension_names=[name],
            attributes={"units": LENGTH_UNIT},
        )
    zarr.create_group(LocationStore(path, durable=durable), attributes=dict(attrs))
    if durable and isinstance(path, Path):
        for folder, _, _ in os.walk(path):
            flush_folder(Path(folder))


def _header(array: "zarr.Array") -> Header:
    attrs = dict(array.attrs)
    names = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS")
    # xarray keeps this as the array's fill in Zarr 2, and a float as text in Zarr 3.
    if "_ARRAY_DIMENSIONS" in attrs and array.metadata.zarr_format == 2:
        if array.metadata.fill_value is not None and array.dtype.kind in "iuf":
            attrs["_FillValue"] = array.fill_value
    elif isinstance(fill := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    return Header(array.shape, array.dtype, tuple(name or "" for name in names or ()), attrs)


def _fill_value(dtype: np.dtype) -> float:
    """What other programs see in place of a lost chunk. Their copies leave no chunk of 0 out."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max
    return math.nan if dtype.kind in "fc" else 0


def _has_every_chunk(path: Location, array: "zarr.Array") -> bool:
    """Whether we wrote this array. A copy keeps our attributes, but leaves out chunks of fill."""
    from daskrecon.io.locations.zarr_files import open_zarr

    attrs, codecs = array.attrs, [type(codec).__name__ for codec in array.compressors]
    if not attrs.get("all_chunks_written") or "_FillValue" in attrs or array.shards:
        return False
    if array.metadata.zarr_format == 2 or not {*codecs} <= {"BloscCodec", "Crc32cCodec"}:
        return False
    if WRITE_ID in attrs and _fill_value(array.dtype) != 0:
        return bool(array.fill_value != 0)
    # With a fill of 0, all that tells xarray's exact copy is the metadata that it gathers.
    return open_zarr(path).metadata.consolidated_metadata is None


def _check_chunks(path: Location, array: "zarr.Array", region: tuple[slice, ...]) -> None:
    """Raise InputError that names the first chunk of the region that cannot be read."""
    pairs = zip(region, array.shards or array.chunks, strict=True)
    for index in product(*(range(p.start // n, math.ceil(p.stop / n)) for p, n in pairs)):
        try:
            array.get_block_selection(index)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            chunk = path / array.metadata.encode_chunk_key(index)
            cause = getattr(error, "strerror", None) or str(error).partition(". ")[0]
            raise InputError(f"{chunk} is missing or damaged ({cause})") from error


def _aligned(array: da.Array) -> da.Array:
    """The array in chunks that start on a regular grid. Uneven slabs of large planes are left."""
    _, ny, nz = array.chunksize
    thin = common_thickness(array) * ny * nz * array.dtype.itemsize < _SMALLEST_STORED_BYTES
    along_x = array.chunksize[0] if thin else array.chunks[0]
    return array.rechunk((along_x, ny, nz), method="tasks")


def _write_region(block: np.ndarray, stored: "zarr.Array", region: Region) -> None:
    stored[region] = block
