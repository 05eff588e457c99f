"""Tables kept as arrays: .npy files, plain HDF5 and Zarr datasets, and bigfile blocks."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError, warn
from daskrecon.io.locations.hdf5_files import check_whole, open_hdf5
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import RawRows, open_npy, reading
from daskrecon.io.snapshots import bigfile
from daskrecon.io.snapshots.gadget_hdf5 import unit_attribute
from daskrecon.io.tables.metadata import Stated, annotated, from_astropy_yaml
from daskrecon.io.tables.table import Column, FieldTable, Part, columns_of, row_parts

# An array's path in the file, and the field of its records if it has any.
Key = tuple[str, str | None]

_ASTROPY_HEADER = ".__table_column_meta__"


class ArrayTable(FieldTable):
    """Arrays whose first axis is the row: (n,), (n, m), or records."""

    def __init__(self, path: Location) -> None:
        self.path = path
        self.lengths: dict[str, int] = {}
        columns: list[Column] = []
        with reading(path, self.format), self.open() as root:
            arrays = {name: array for name, array in self.arrays(root) if array.shape}
            for name, array in arrays.items():
                self.lengths[name] = array.shape[0]
                columns += annotated(_columns(name, array), self.stated(root, name), f"{name}/")
            if not any(column.dtype is not None for column in columns) or _transposed(arrays):
                raise InputError(_why_no_table(path, arrays))
        self.columns = tuple(columns)

    @abstractmethod
    def open(self) -> AbstractContextManager[Any]:
        """The file's root: a group, or its one array."""

    def arrays(self, root: Any) -> Iterator[tuple[str, Any]]:
        """Every array under the root, with its path."""
        yield "", root

    def stated(self, root: Any, name: str) -> dict[str, Stated]:
        """What the file says of the fields of one array."""
        return {}

    def parts(self, columns: Sequence[Column]) -> list[Part]:
        lengths = {column.key[0]: self.lengths[column.key[0]] for column in columns}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {rows:,}" for name, rows in lengths.items())
            raise InputError(
                f"{self.path}: the columns differ in their number of rows ({listed}); "
                "name columns of one table with --columns"
            )
        return row_parts(next(iter(lengths.values())))

    def fields(self, part: Part, keys: Any) -> dict[Key, np.ndarray]:
        with reading(self.path, self.format), self.open() as root:
            blocks = {}
            for name in {name for name, _ in keys}:
                array = root[name] if name else root
                wanted = [field for owner, field in keys if owner == name and field is not None]
                # HDF5 can leave the other fields of wide records on disk.
                if wanted and self.format == "HDF5":
                    array = array.fields(wanted)
                blocks[name] = array[part.start : part.stop]
            return {
                (name, field): np.asarray(blocks[name] if field is None else blocks[name][field])
                for name, field in keys
            }


class NpyTable(ArrayTable):
    """A .npy file, mapped into memory and never unpickled."""

    format = ".npy"

    @contextmanager
    def open(self) -> Iterator[Any]:
        array, transposed = open_npy(self.path)
        if array.dtype.hasobject:
            raise InputError(
                f"{self.path} holds pickled Python objects, which are not safe to load; "
                "save an array of numbers"
            )
        if isinstance(self.path, Path):
            yield np.load(self.path, mmap_mode="r")
        else:
            yield _Transposed(array) if transposed else array


class _Transposed:
    """The rows of an array that is stored column by column."""

    def __init__(self, stored: RawRows) -> None:
        self.shape, self.dtype = stored.shape[::-1], stored.dtype
        self.items = replace(stored, shape=(math.prod(self.shape),))

    def __getitem__(self, rows: slice) -> np.ndarray:
        firsts = range(0, self.items.shape[0], self.shape[0])
        runs = [self.items[first + rows.start : first + rows.stop] for first in firsts]
        return np.concatenate(runs).reshape(-1, *self.shape[1:], order="F")


class Hdf5Table(ArrayTable):
    """The datasets of an HDF5 file, in any group."""

    format = "HDF5"

    def open(self) -> AbstractContextManager[Any]:
        return open_hdf5(self.path)

    def arrays(self, root: Any) -> Iterator[tuple[str, Any]]:
        names: list[str] = []
        root.visit(names.append)
        for name in names:
            if hasattr(root[name], "shape") and not name.endswith(_ASTROPY_HEADER):
                yield name, root[name]

    def stated(self, root: Any, name: str) -> dict[str, Stated]:
        lines = root.get(name + _ASTROPY_HEADER)
        return {} if lines is None else from_astropy_yaml([line.decode() for line in lines[:]])

    def check_whole(self, columns: Sequence[Column]) -> None:
        with reading(self.path, self.format), self.open() as root:
            for name in {column.key[0] for column in columns}:
                check_whole(root[name], self.path)


class ZarrTable(ArrayTable):
    """A Zarr array, or the arrays of a Zarr group."""

    format = "Zarr"

    @contextmanager
    def open(self) -> Iterator[Any]:
        from daskrecon.io.locations.zarr_files import open_zarr

        yield open_zarr(self.path)

    def arrays(self, root: Any) -> Iterator[tuple[str, Any]]:
        members = [("", root)] if hasattr(root, "shape") else root.members(max_depth=None)
        yield from sorted(item for item in members if hasattr(item[1], "shape"))

    def check_whole(self, columns: Sequence[Column]) -> None:
        with reading(self.path, self.format), self.open() as root:
            for name in sorted({column.key[0] for column in columns}):
                array = root[name] if name else root
                # Releases of Zarr differ in whether they count shards or the chunks in them.
                if array.shards is None and (absent := array.nchunks - array.nchunks_initialized):
                    warn(
                        f"{self.path / name} lacks {absent} of its {array.nchunks} chunks, whose "
                        f"rows read as {array.fill_value}; unless they are, copy it again"
                    )


class BigfileTable(ArrayTable):
    """The blocks of a bigfile folder."""

    format = "bigfile"

    def open(self) -> AbstractContextManager[Any]:
        return nullcontext(bigfile.open_blocks(self.path))

    def arrays(self, root: Any) -> Iterator[tuple[str, Any]]:
        yield from root.items()


def _columns(name: str, array: Any) -> list[Column]:
    dtype, unit = np.dtype(array.dtype), unit_attribute(getattr(array, "attrs", {}))
    if dtype.names is None:
        return columns_of((name, None), name, dtype.base, array.shape[1:] + dtype.shape, unit)
    return [
        column
        for field in dtype.names
        for column in columns_of(
            (name, field),
            f"{name}/{field}" if name else field,
            dtype[field].base,
            array.shape[1:] + dtype[field].shape,
        )
    ]


def _transposed(arrays: Mapping[str, Any]) -> bool:
    shapes = [array.shape for array in arrays.values()]
    return len(shapes) == 1 and len(shapes[0]) == 2 and shapes[0][0] == 3 and shapes[0][1] > 8


def _why_no_table(path: Location, arrays: Mapping[str, Any]) -> str:
    held = ", ".join(
        f"{name or 'an array'} of shape {array.shape} and type {array.dtype}"
        for name, array in list(arrays.items())[:4]
    )
    remedy = "transpose it" if _transposed(arrays) else "save the positions as numbers"
    if any(len(array.shape) == 3 for array in arrays.values()):
        remedy = (
            "a mesh file is HDF5 or Zarr, with the array 'counts' and the attribute 'box_size' "
            "(Mpc/h) at its root, as dr.write_meshes writes it; a bare cube needs --box and --as"
        )
    return f"{path} holds {held or 'no arrays'}, not a table of shape (n, 3); {remedy}"
