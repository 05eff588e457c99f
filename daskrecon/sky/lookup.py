"""Reading a survey's meshes at galaxies. Unlike a simulation's box, its grid does not wrap."""

from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.grid import Grid
from daskrecon.gridding.particles import as_catalog
from daskrecon.gridding.readout import readout
from daskrecon.gridding.rows import rowwise
from daskrecon.sky.coordinates import (
    LARGEST_REDSHIFT,
    Distances,
    directions_and_redshifts,
    frame_of,
    rotate,
    rotation,
)

# The trigonometry has many temporaries, which then stay in the cache.
_ROWS_AT_ONCE = 2**15


def comoving_positions(catalog: Catalog, frame: str, distances: Distances) -> da.Array:
    """Every row of a sky catalogue as x, y, z in `frame`; NaN where it has no distance. Lazy."""
    matrix = rotation(frame_of(catalog.coordinates), frame)
    settings = (catalog.coordinates, catalog.source, matrix, distances)
    return rowwise(_positions, catalog.positions, *settings, vector=True)


def read_inside(mesh: da.Array, grid: Grid, positions: Any, scheme: str = "ngp") -> da.Array:
    """`readout` at (n, 3) positions, but NaN at those that are outside the grid or NaN. Lazy."""
    positions = as_catalog(positions).positions
    inside = rowwise(is_inside, positions, grid, dtype=bool)
    safe = positions.map_blocks(_moved_inside, grid, meta=np.empty((0, 3)))
    values = readout(mesh, grid, safe, scheme=scheme)
    return rowwise(np.where, inside, values, np.nan, dtype=values.dtype)


def _positions(
    rows: np.ndarray, coordinates: str, source: str, matrix: np.ndarray, distances: Distances
) -> np.ndarray:
    positions = np.empty((len(rows), 3))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        directions, z = directions_and_redshifts(rows[some], coordinates, source)
        distance = distances(np.where((z > 0) & (z <= LARGEST_REDSHIFT), z, np.nan))
        positions[some] = rotate(directions, matrix) * distance[:, None]
    return positions


def is_inside(positions: np.ndarray, grid: Grid) -> np.ndarray:
    """Whether each of (n, 3) positions is on the grid."""
    # NumPy is several times slower over rows of three than over columns.
    inside = np.ones(len(positions), bool)
    for column, low, side in zip(positions.T, grid.origin, grid.box, strict=True):
        offsets = column - np.float64(low)
        inside &= (offsets >= 0) & (offsets < side)
    return inside


def _moved_inside(positions: np.ndarray, grid: Grid) -> np.ndarray:
    moved = positions.astype(np.float64)
    moved[~is_inside(positions, grid)] = grid.origin
    return moved
