"""Bare cubes: one 3-D array, whose box and meaning the user gives."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid, triple, warn_of_other_box
from daskrecon.core.meshes import Meshes
from daskrecon.engine import runtime
from daskrecon.engine.chunks import float_type
from daskrecon.io.locations.paths import Location
from daskrecon.io.stores.stored_arrays import KNOWN_NAMES

MEANINGS = ("counts", "density", "delta")
# The name of an array that has none of its own.
BARE = "cube"


def is_bare(names: Collection[str], attrs: Collection[str]) -> bool:
    """Whether a .npy or FITS file with these arrays and attributes leaves its meaning open."""
    return "format_version" not in attrs and not any(name in KNOWN_NAMES for name in names)


def placement(
    path: Location, attrs: dict[str, Any], box: ArrayLike | None, origin: ArrayLike | None
) -> dict[str, Any]:
    """A cube's attributes with the box and origin that are given. Raises InputError with no box."""
    if box is None and "box_size" not in attrs:
        raise InputError(f"{path} does not state its box size; give --box, in Mpc/h")
    attrs = dict(attrs)
    if box is not None:
        sides = Grid(1, box).box
        warn_of_other_box(path, sides, Grid(1, attrs.get("box_size", sides)).box)
        attrs["box_size"] = sides
    return attrs if origin is None else attrs | {"origin": triple(origin, "the origin")}


def interpreted(cube: Meshes, meaning: str) -> Meshes:
    """A file's one array as `counts`, or as the `delta` of a density or an overdensity.

    The last two are read through once. Raises InputError if the values cannot mean that.
    """
    if len(cube.arrays) > 1:
        raise InputError(
            f"{cube.source} holds {', '.join(cube.arrays)}, and --as is for one array alone"
        )
    (values,) = cube.arrays.values()
    attrs = {**cube.attrs, "source": cube.source, "read_as": meaning}
    if meaning == "counts":
        return replace(cube, arrays={"counts": values}, attrs=attrs)
    least, mean = map(float, runtime.compute(values.min(), da.mean(values, dtype=np.float64)))
    if not math.isfinite(mean):
        raise InputError(f"{cube.source} has cells that are NaN or infinite; give them a value")
    values = values.astype(float_type(values.dtype))
    if meaning == "density":
        # Smoothing rings a little below zero, but an overdensity sums to nothing.
        if mean <= max(-least, 0):
            raise InputError(
                f"{cube.source} is no density: its mean is {mean:.3g}, and its least value "
                f"{least:.3g}; if it is ρ/mean − 1, give --as=delta"
            )
        values = values / mean - 1
    elif least >= 0 and mean > 0:
        warn(
            f"{cube.source} is read as an overdensity, but no cell is negative and its mean is "
            f"{mean:.3g}; if it is ρ or 1 + δ, give --as=density"
        )
    return replace(cube, arrays={"delta": values}, attrs=attrs)
