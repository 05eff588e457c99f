"""A 3-D array in a .npy file, which says nothing else of itself. It is never unpickled."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.lib import format as npy

from daskrecon.engine.chunks import Region
from daskrecon.io.locations.paths import Location, read_range
from daskrecon.io.locations.reading import read_values
from daskrecon.io.stores.cubes import BARE
from daskrecon.io.stores.stored_arrays import AXES, Header


def recognises(path: Location) -> bool:
    """Whether this is a .npy file of real numbers in three dimensions."""
    if path.is_file() and read_range(path, 0, 6) == npy.MAGIC_PREFIX:
        with suppress(Exception):  # NumPy's parser has many; the table reader names the damage.
            shape, _, dtype, _ = _layout(path)
            return len(shape) == 3 and min(shape) > 0 and dtype.kind in "biuf"
    return False


def read_header(path: Location) -> tuple[dict[str, Any], dict[str, Header]]:
    """No attributes, and the array's shape and type. Raises OSError if the file is cut short."""
    shape, order, dtype, offset = _layout(path)
    needed, size = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if size != needed:
        raise OSError(f"its array needs {needed:,} bytes, and it has {size:,}")
    return {}, {BARE: Header(shape, dtype, AXES[::order], {})}


def read_region(path: Location, name: str, region: Region) -> tuple[np.ndarray, None]:
    """Part of the array, which has no write id."""
    (_, height, width), _, dtype, offset = _layout(path)
    planes, rows, within = region
    starts = ((i * height + rows.start) * width for i in range(planes.start, planes.stop))
    count = (rows.stop - rows.start) * width
    runs = (read_values(path, dtype, offset + start * dtype.itemsize, count) for start in starts)
    return np.stack([run.reshape(-1, width)[:, within].copy() for run in runs]), None


def _layout(path: Location) -> tuple[tuple[int, ...], int, np.dtype, int]:
    """The shape as stored, −1 if that is Fortran's order and else 1, the type, and the offset."""
    with path.open("rb") as file:
        first = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
        order = -1 if fortran else 1
        return shape[::order], order, dtype, file.tell()
