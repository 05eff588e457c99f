"""Merging a mesh's cells into larger ones."""

import math
from itertools import accumulate, pairwise
from numbers import Integral

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh
from daskrecon.engine.chunks import Layout, as_pencils, layout_of


def coarsen(mesh: Mesh, factor: int, *, mean: bool = False) -> da.Array:
    """Merge each cube of cells into one cell. Lazy.

    Parameters
    ----------
    mesh : array
        A 3-D NumPy or dask array, with any chunks.
    factor : int
        The cells along the side of a cube.
    mean : bool
        Take their mean and not their sum. Sum counts, and average δ or a completeness.

    Returns
    -------
    dask array
        Sums of integers are exact int64.

    Raises
    ------
    InputError
        Unless `factor` is a whole number that divides every side.
    """
    if len(getattr(mesh, "shape", ())) != 3 or mesh.dtype.kind not in "biuf":
        raise InputError("the mesh must be a 3-D NumPy or dask array of real numbers")
    check_factor(mesh.shape, factor)
    own = layout_of(mesh)
    layout = Layout(_multiples(own.x_sizes, factor), _multiples(own.y_sizes, factor), own.z_size)
    whole_numbers = mesh.dtype.kind != "f"
    dtype = np.dtype((np.float64 if mean else np.int64) if whole_numbers else mesh.dtype)
    chunks = tuple(tuple(size // factor for size in sizes) for sizes in layout.chunks)
    meta = np.empty((0, 0, 0), dtype)
    return as_pencils(mesh, layout).map_blocks(
        _merge, factor, mean, dtype, chunks=chunks, meta=meta
    )


def check_factor(shape: tuple[int, ...], factor: int) -> None:
    """Raise InputError unless a mesh of this shape can be coarsened by `factor`."""
    if not isinstance(factor, Integral) or factor < 1 or any(n % factor for n in shape):
        raise InputError(
            f"cannot coarsen a mesh of shape {tuple(shape)} by {factor!r}: "
            "choose a whole number that divides every side"
        )


def largest_factor(grid: Grid, cell: float) -> int:
    """The most by which `grid` can be coarsened with no cell growing past `cell` Mpc/h."""
    fitting = range(1, int(cell / max(grid.cell_size)) + 1)
    return max((n for n in fitting if math.gcd(*grid.shape) % n == 0), default=1)


def _multiples(sizes: tuple[int, ...], factor: int) -> tuple[int, ...]:
    """Nearly the same chunks, with their seams between coarse cells."""
    seams = sorted({seam - seam % factor for seam in accumulate(sizes, initial=0)})
    return tuple(b - a for a, b in pairwise(seams))


def _merge(block: np.ndarray, factor: int, mean: bool, dtype: np.dtype) -> np.ndarray:
    nx, ny, nz = (n // factor for n in block.shape)
    cubes = block.reshape(nx, factor, ny, factor, nz, factor)
    total = cubes.sum(axis=1, dtype=np.int64 if dtype.kind == "i" else np.float64).sum(2).sum(3)
    return (total / factor**3 if mean else total).astype(dtype, copy=False)
