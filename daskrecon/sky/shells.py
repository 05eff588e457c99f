"""Meshes and sums that depend on a cell's distance from the observer alone."""

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.grid import Grid
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, regions
from daskrecon.engine.compiling import jit
from daskrecon.engine.graph import Field, Node

_SHELLS = 256


class Shells:
    """Thin shells about (0, 0, 0) that fill a grid with these chunks, at `distances` in Mpc/h."""

    def __init__(self, grid: Grid, chunks: tuple[tuple[int, ...], ...]) -> None:
        corners = np.abs(np.stack([np.array(grid.origin), np.add(grid.origin, grid.box)]))
        self.distances = np.linspace(0, np.linalg.norm(corners.max(axis=0)), _SHELLS)
        self._grid, self._regions = grid, regions(chunks)

    def times(self, mesh: Field, values: np.ndarray) -> Field:
        """`mesh` times `values`, one for each shell, which are interpolated linearly. Lazy."""
        return graph.each(_times, mesh, self._squares(), np.asarray(values, np.float64))

    def sums(self, mesh: Field) -> Node:
        """The sum over the cells that are nearest to each shell. Lazy."""
        return graph.total(graph.each(_sums, mesh, self._squares()))

    def _squares(self) -> Field:
        return graph.generate(_squares, self._regions, self._grid, self.distances[1])


def scaled_by_distance(
    mesh: da.Array, grid: Grid, distances: ArrayLike, values: ArrayLike
) -> da.Array:
    """A float mesh times a table, which keeps its end values past its rising distances. Lazy."""
    shells = Shells(grid, mesh.chunks)
    factors = np.interp(shells.distances, np.asarray(distances), np.asarray(values))
    return graph.to_dask(shells.times(graph.from_dask(mesh), factors), mesh.chunks, mesh.dtype)


def _squares(region: Region, grid: Grid, step: float) -> tuple[np.ndarray, ...]:
    """x², y² and z² along a chunk's edges, in units of the step between shells."""
    return tuple((grid.centres(axis)[part] / step) ** 2 for axis, part in enumerate(region))


@jit()
def _times(block: np.ndarray, squares: tuple[np.ndarray, ...], values: np.ndarray) -> np.ndarray:
    out, (x2, y2, z2) = np.empty_like(block), squares
    for i in range(x2.size):
        for j in range(y2.size):
            for k in range(z2.size):
                place = np.sqrt(x2[i] + y2[j] + z2[k])
                shell = int(place)
                rise = (place - shell) * (values[shell + 1] - values[shell])
                out[i, j, k] = block[i, j, k] * (values[shell] + rise)
    return out


@jit()
def _sums(block: np.ndarray, squares: tuple[np.ndarray, ...]) -> np.ndarray:
    sums, (x2, y2, z2) = np.zeros(_SHELLS), squares
    for i in range(x2.size):
        for j in range(y2.size):
            for k in range(z2.size):
                sums[int(np.sqrt(x2[i] + y2[j] + z2[k]) + 0.5)] += block[i, j, k]
    return sums
