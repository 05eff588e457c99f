"""Mesh files in HDF5. Handles don't pickle, so tasks open by path, and one process writes."""

import json
from collections.abc import Mapping
from itertools import zip_longest
from numbers import Real
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np

from daskrecon.core.meshes import LENGTH_UNIT, units_of
from daskrecon.io.locations.hdf5_files import (
    check_heaps,
    check_link,
    check_sources,
    is_hdf5,
    open_hdf5,
    writing_hdf5,
)
from daskrecon.io.locations.paths import Location
from daskrecon.io.stores.stored_arrays import (
    AXES,
    KNOWN_NAMES,
    PACKING,
    Header,
    coordinates,
    stored_chunks,
    write_blocks,
)

_STORED_CHUNK_BYTES = 2**20
# We write all text before any mesh, so it lies within this many bytes of the start.
_HEADER_BYTES, _HEADER_BYTES_AN_ARRAY = 2**16, 2**12
# From this version on, the index of the chunks and the attributes have checksums too.
_LAYOUT = ("v110", "v110")

recognises = is_hdf5


def read_header(path: Location) -> tuple[dict[str, Any], dict[str, Header]]:
    """The root attributes, and the header of each array at the root.

    Raises InputError for a link or a virtual mesh that points to something missing.
    """
    with open_hdf5(path) as file:
        if "daskrecon_version" in file.attrs:
            check_heaps(path, _HEADER_BYTES + _HEADER_BYTES_AN_ARRAY * len(file))
        arrays = {}
        for name in file:
            link = file.get(name, getlink=True)
            if name.lower() in KNOWN_NAMES:
                check_link(file, name, path)
            elif not isinstance(path, Path) and isinstance(link, h5py.ExternalLink):
                continue
            # Not `get`, which would pass over a dataset that is damaged.
            item = file[name] if isinstance(link, h5py.HardLink) else file.get(name)
            if isinstance(item, h5py.Dataset):
                arrays[name] = _header(item)
                if item.ndim == 3:
                    check_sources(item, path)
        return _root_attributes(file), arrays


def has_members(path: Location) -> bool:
    """Whether the file holds any dataset or group."""
    with open_hdf5(path) as file:
        return len(file) > 0


def read_region(path: Location, name: str, region: tuple[slice, ...]) -> tuple[np.ndarray, None]:
    """Part of one array, which has no write id."""
    with open_hdf5(path) as file:
        dataset = file[name]
        check_sources(dataset, path, region)
        return dataset[region], None


def storable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes, with JSON in place of any that is no array of numbers or of text."""
    return {name: value if _is_array(value) else json.dumps(value) for name, value in attrs.items()}


def write(path: Path, arrays: Mapping[str, da.Array], attrs: Mapping[str, Any]) -> None:
    """Write a new file, holding only a few chunks at a time."""
    with writing_hdf5(path, "w", libver=_LAYOUT) as (file, check_written):
        file.attrs.update(attrs)
        datasets = {name: _create(file, name, array) for name, array in arrays.items()}
        for axis, (name, centres) in enumerate(coordinates(arrays, attrs).items()):
            scale = file.create_dataset(name, data=centres, fletcher32=True)
            scale.attrs["units"] = np.bytes_(LENGTH_UNIT)
            scale.make_scale(name)
            for dataset in datasets.values():
                dataset.dims[axis].attach_scale(scale)
        write_blocks(arrays, datasets, check_written)


def _is_array(value: object) -> bool:
    items = np.array(value, object).ravel()
    return any(all(isinstance(item, kind) for item in items) for kind in (str, Real))


def _root_attributes(file: h5py.File) -> dict[str, Any]:
    attrs = dict(file.attrs)
    if attrs.pop("_NCProperties", None) is None:
        return attrs
    # netCDF stores a number as a list of one. Only a history may be that short.
    return {
        name: value[0] if np.shape(value) == (1,) and not name.startswith("history_") else value
        for name, value in attrs.items()
    }


def _header(dataset: h5py.Dataset) -> Header:
    if dataset.ndim != 3:
        return Header(dataset.shape or (), dataset.dtype, (), {})
    # Not `axis.label`, where HDF5 crashes if the text is damaged.
    labels = np.ravel(dataset.attrs.get("DIMENSION_LABELS", [])).tolist()
    labels = [one.decode() if isinstance(one, bytes) else one for one in labels]
    # netCDF names an axis by the dataset that is attached to it.
    names = (
        label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
        for label, axis in zip_longest(labels[:3], dataset.dims)
    )
    attrs = {name: dataset.attrs[name] for name in PACKING if name in dataset.attrs}
    return Header(dataset.shape, dataset.dtype, tuple(names), attrs)


def _create(file: h5py.File, name: str, array: da.Array) -> h5py.Dataset:
    dataset = file.create_dataset(
        name,
        array.shape,
        array.dtype,
        chunks=stored_chunks(array, _STORED_CHUNK_BYTES),
        fletcher32=True,
        # Level 0 only frames the bytes. A chunk wiped to zeros would pass Fletcher's sum.
        compression="gzip",
        compression_opts=0,
    )
    for axis, label in zip(dataset.dims, AXES, strict=True):
        axis.label = label
    dataset.attrs.update({key: np.bytes_(text) for key, text in units_of(name).items()})
    return dataset
