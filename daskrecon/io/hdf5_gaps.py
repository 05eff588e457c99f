"""Gaps in HDF5 datasets, where the library reads zeros without a word."""

import math
from pathlib import Path

import h5py

from daskrecon.core.errors import InputError


def check_whole(dataset: h5py.Dataset, path: Path) -> None:
    """Raise InputError if part of the dataset was never written, or is in a missing file."""
    if dataset.is_virtual:
        for source in dataset.virtual_sources():
            if source.file_name != "." and not (path.parent / source.file_name).exists():
                raise InputError(f"{path} points to {source.file_name}, which is missing")
    elif dataset.size and not _is_written(dataset):
        name = dataset.name.lstrip("/")
        raise InputError(f"{path} is incomplete: part of {name} was never written; copy it again")


def _is_written(dataset: h5py.Dataset) -> bool:
    if dataset.chunks is None:
        return bool(dataset.external) or dataset.id.get_storage_size() > 0
    along = (-(-n // size) for n, size in zip(dataset.shape, dataset.chunks, strict=True))
    return dataset.id.get_num_chunks() == math.prod(along)
