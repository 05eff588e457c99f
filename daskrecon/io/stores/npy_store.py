"""A 3-D array in a .npy file, which says nothing else of itself. It is never unpickled."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib import format as npy

from daskrecon.engine.chunks import Region
from daskrecon.io.locations.paths import Location, read_range
from daskrecon.io.locations.reading import open_npy
from daskrecon.io.stores.cubes import BARE
from daskrecon.io.stores.stored_arrays import AXES, Header


def recognises(path: Location) -> bool:
    """Whether this is a .npy file of real numbers in three dimensions."""
    if path.is_file() and read_range(path, 0, 6) == npy.MAGIC_PREFIX:
        with suppress(Exception):  # NumPy's parser has many; the table reader names the damage.
            array, _ = open_npy(path)
            return len(array.shape) == 3 and min(array.shape) > 0 and array.dtype.kind in "biuf"
    return False


def read_header(path: Location) -> tuple[dict[str, Any], dict[str, Header]]:
    """No attributes, and the array's shape and type. Raises OSError if the file is cut short."""
    array, transposed = open_npy(path)
    needed, size = array.offset + math.prod(array.shape) * array.dtype.itemsize, array.sizes[path]
    if size != needed:
        raise OSError(f"its array needs {needed:,} bytes, and it has {size:,}")
    return {}, {BARE: Header(array.shape, array.dtype, AXES[::-1] if transposed else AXES, {})}


def read_region(path: Location, name: str, region: Region) -> tuple[np.ndarray, None]:
    """Part of the array, which has no write id."""
    array, _ = open_npy(path)
    (depth, height, width), (planes, rows, within) = array.shape, region
    lines = replace(array, shape=(depth * height, width))
    firsts = range(planes.start * height, planes.stop * height, height)
    runs = (lines[first + rows.start : first + rows.stop] for first in firsts)
    return np.stack([run[:, within].copy() for run in runs]), None
