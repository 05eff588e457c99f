"""Arrays in files: the axes and packing of any program's, and the chunks in which we write ours."""

import math
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Region, regions

AXES = ("x", "y", "z")
INPUT_NAMES = ("counts", "completeness", "data", "mask", "noise")
KNOWN_NAMES = (*INPUT_NAMES, "delta")
PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
# The attribute of an array that we wrote. Its value is new with each write.
WRITE_ID = "write_id"
_ARRAYS_AT_ONCE = 8


class Header(NamedTuple):
    """What a file says of one array. `dimensions` has "" for an axis with no name."""

    shape: tuple[int, ...]
    dtype: np.dtype
    dimensions: tuple[str, ...]
    attrs: Mapping[str, object]


@dataclass(frozen=True)
class StoredArray:
    """A 3-D array as it is to be read. `shape` and `dtype` are those that the reader gets.

    `axes` says which of the file's axes are x, y and z. The rest follows the CF conventions, as
    xarray and netCDF do: a value is `scale` times what is stored plus `offset`, unless `missing`.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    axes: tuple[int, ...] = (0, 1, 2)
    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    write_id: object = None

    @classmethod
    def of(cls, name: str, header: Header) -> "StoredArray":
        """Raises InputError if the header cannot be honoured."""
        attrs, axes = header.attrs, _axes(name, header.dimensions)
        if "true" in str(attrs.get("_Unsigned")).lower() and header.dtype.kind == "i":
            raise InputError(f"'{name}' is marked _Unsigned; store it as an unsigned type")
        [scale] = _numbers(name, attrs, "scale_factor", one=True) or [1.0]
        [offset] = _numbers(name, attrs, "add_offset", one=True) or [0.0]
        missing = _numbers(name, attrs, "_FillValue") + _numbers(name, attrs, "missing_value")
        dtype = header.dtype.newbyteorder("=")
        if (scale, offset) != (1, 0):
            dtype = np.result_type(dtype, np.float32)
        else:
            # Programs name 0 as their fill without meaning that an empty cell is unknown.
            missing = [value for value in missing if value != 0]
        shape = tuple(header.shape[axis] for axis in axes)
        gaps = tuple(value for value in missing if not np.isnan(value))
        return cls(name, shape, dtype, axes, scale, offset, gaps, attrs.get(WRITE_ID))

    def in_file(self, region: Region) -> Region:
        """A region of the mesh, in the file's order of axes."""
        first, second, third = (region[self.axes.index(axis)] for axis in range(3))
        return first, second, third

    def decoded(self, stored: np.ndarray) -> np.ndarray:
        """The cells of the mesh, NaN where missing. Raises InputError if the type has no NaN."""
        values = stored = stored.transpose(self.axes)
        if (self.scale, self.offset) != (1, 0):
            values = stored * np.float64(self.scale) + self.offset
        if self.missing and (gaps := np.isin(stored, np.array(self.missing, stored.dtype))).any():
            if self.dtype.kind != "f":
                raise InputError(
                    f"'{self.name}' has cells that are marked as missing ({self.missing[0]:g}); "
                    "give them a value, with a completeness of 0 where nothing was observed"
                )
            values = np.where(gaps, np.nan, values)
        return np.ascontiguousarray(values, dtype=self.dtype)


def write_blocks(
    arrays: Mapping[str, da.Array],
    targets: Mapping[str, Any],
    after_each: Callable[[], None] | None = None,
) -> None:
    """Compute each array into the target of its name, holding only a few chunks at a time.

    A target is an array in a file that this process alone has open, and takes `[region] = block`.
    """
    lock = threading.Lock()

    def put(block: np.ndarray, name: str, region: Region) -> None:
        with lock:
            targets[name][region] = block
            if after_each is not None:
                after_each()

    for names in in_batches(arrays):
        places = [(name, region) for name in names for region in regions(arrays[name].chunks)]
        blocks = [block for name in names for block in graph.from_dask(arrays[name])]
        if runtime.current_client() is None:
            pairs = zip(blocks, places, strict=True)
            graph.evaluate(*(graph.Node(put, block, *place) for block, place in pairs))
            continue
        graph.evaluate(keep=blocks)
        while blocks:
            put(graph.evaluate(blocks.pop())[0], *places.pop())
        runtime.settle()


def in_batches(arrays: Iterable[str]) -> list[list[str]]:
    """Arrays to write in one graph: enough to share their work, but not all of many samples."""
    names = list(arrays)
    return [names[i : i + _ARRAYS_AT_ONCE] for i in range(0, len(names), _ARRAYS_AT_ONCE)]


def coordinates(arrays: Mapping[str, da.Array], attrs: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The cell centres along each axis, by its name; none if an array has such a name."""
    if not arrays.keys().isdisjoint(AXES):
        return {}
    grid = Grid(next(iter(arrays.values())).shape, attrs["box_size"], attrs["origin"])
    return {name: grid.centres(axis) for axis, name in enumerate(AXES)}


def stored_chunks(array: da.Array, most_bytes: int) -> tuple[int, ...]:
    """Small chunks that divide dask's, so that a reader with other chunks reads little twice."""
    nx, (_, ny, nz) = common_thickness(array), array.chunksize
    most = min(max(most_bytes // (ny * nz * array.dtype.itemsize), 1), nx)
    return max(size for size in range(1, most + 1) if nx % size == 0), ny, nz


def common_thickness(array: da.Array) -> int:
    """The most planes in a stored chunk that no two of dask's chunks would share."""
    return math.gcd(*(array.chunks[0][:-1] or array.chunks[0]))


def _axes(name: str, dimensions: tuple[str, ...]) -> tuple[int, ...]:
    names = [dimension.lower() for dimension in dimensions]
    if sorted(names) == list(AXES):
        return tuple(names.index(axis) for axis in AXES)
    if any(one in AXES and one != usual for one, usual in zip(names, AXES, strict=False)):
        raise InputError(
            f"'{name}' has the dimensions {dimensions}, whose order is unclear; "
            "name them x, y and z"
        )
    return 0, 1, 2


def _numbers(name: str, attrs: Mapping[str, object], key: str, one: bool = False) -> list[float]:
    values = np.ravel(np.asarray(attrs.get(key, []))).tolist()
    if not all(isinstance(value, Real) for value in values) or (one and len(values) > 1):
        raise InputError(f"the {key} of '{name}' is {attrs[key]!r}, and must be a number")
    return values
