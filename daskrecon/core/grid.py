"""The geometry of a mesh."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.errors import InputError, warn

Triple = tuple[float, float, float]
# Terabytes a mesh. More is a slip, such as a box size in kpc/h given as the number of cells.
MOST_CELLS = 8192**3
# Those in which plain numbers are taken anyway. yt marks a comoving length with "cm".
_PLAIN_UNITS = ("", "dimensionless", "Mpc/h", "Mpccm/h", "Mpc/littleh")


def refuse_unit(value: Any, name: str) -> None:
    """Raise InputError for a quantity of astropy, unyt or pint, whose unit NumPy would drop."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    # A table's attribute of that name is a column.
    stated = (
        getattr(first, key, None) for key in ("unit", "units") if not hasattr(first, "columns")
    )
    unit = next((str(one) for one in stated if one is not None), "")
    if unit.replace(" ", "") not in _PLAIN_UNITS:
        raise InputError(
            f"{name} came with the unit {unit}; give plain numbers, in Mpc/h or degrees"
        )


def refuse_masked(values: Any, name: str) -> None:
    """Raise InputError for masked entries, whose hidden values would be taken as data."""
    if np.ma.is_masked(values):
        raise InputError(
            f"{name}: a masked array's mask would be ignored; drop those entries or fill them, "
            "and mark unobserved cells with a completeness (for a measured field, a mask) of 0"
        )


def triple(value: ArrayLike, name: str) -> Triple:
    """One finite number, or three, as three floats. Raises InputError for anything else."""
    refuse_unit(value, name)
    try:
        x, y, z = np.broadcast_to(np.asarray(value, dtype=np.float64), 3).tolist()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number or three, got {value!r}") from None
    if not all(map(math.isfinite, (x, y, z))):
        raise InputError(f"{name} must be finite, got {value!r}")
    return x, y, z


@dataclass(frozen=True, init=False)
class Grid:
    """A periodic box cut into cells, indexed [x, y, z].

    Cell i covers [origin + i·h, origin + (i+1)·h), and its mesh point is at its centre.

    Parameters
    ----------
    shape : int or three ints
        The cells along each side.
    box : float or three floats
        The sides, in Mpc/h.
    origin : float or three floats
        The lowest corner, in Mpc/h.

    Raises
    ------
    InputError
        For a shape that is not whole and positive, or a box that is not positive.
    """

    shape: tuple[int, int, int]
    box: Triple
    origin: Triple

    def __init__(self, shape: ArrayLike, box: ArrayLike, origin: ArrayLike = 0.0) -> None:
        cells, lengths = triple(shape, "the mesh shape"), triple(box, "the box size")
        if any(n < 1 or n != int(n) for n in cells):
            raise InputError(f"the mesh shape must be whole and positive, got {shape!r}")
        if min(lengths) <= 0:
            raise InputError(f"the box size must be positive, got {box!r}")
        object.__setattr__(self, "shape", tuple(int(n) for n in cells))
        object.__setattr__(self, "box", lengths)
        object.__setattr__(self, "origin", triple(origin, "the origin"))

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def cell_size(self) -> Triple:
        """The sides of a cell, in Mpc/h."""
        x, y, z = (length / n for length, n in zip(self.box, self.shape, strict=True))
        return x, y, z

    @property
    def cell_volume(self) -> float:
        """The volume of a cell, in (Mpc/h)³."""
        return math.prod(self.cell_size)

    def centres(self, axis: int) -> np.ndarray:
        """The coordinates of the cell centres along one axis, in Mpc/h."""
        return self.origin[axis] + (np.arange(self.shape[axis]) + 0.5) * self.cell_size[axis]


def check_grid(grid: object) -> Grid:
    """Raise InputError unless `grid` is a Grid, as it is not when arguments are swapped."""
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, got a {type(grid).__name__}")
    return grid


def warn_of_other_box(source: object, given: Triple, stated: Triple) -> None:
    """Warn if the box that the user gives is not the one that a file states."""
    if not np.allclose(given, stated, rtol=1e-4, atol=0):
        warn(
            f"{source}: the box given, {max(given):g} Mpc/h, replaces the header's "
            f"{max(stated):g} Mpc/h"
        )


def check_shape(mesh: Any, grid: Grid, name: str) -> None:
    """Raise InputError unless `mesh` is an array of real numbers with the shape of a Grid."""
    check_grid(grid)
    shape = getattr(mesh, "shape", None)
    if shape is None:
        raise InputError(f"{name} must be a NumPy or dask array, got a {type(mesh).__name__}")
    if tuple(shape) != grid.shape:
        raise InputError(f"{name} has shape {tuple(shape)}, but the grid has {grid.shape}")
    if mesh.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, got {mesh.dtype}")
    refuse_masked(mesh, name)
