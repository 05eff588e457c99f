"""Kernels that read meshes at many places about each row, such as along its line of sight.

The grid is cut into tiles. A row goes to its own tile, where a window of each mesh reaches far
enough past the tile's sides. So no task holds a large mesh whole, and the places exist only inside
the kernel, for a few rows at a time. The grid does not wrap.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskrecon.core.grid import Grid
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region
from daskrecon.engine.compiling import jit
from daskrecon.engine.linalg import read_only
from daskrecon.gridding.kernels import Stencil
from daskrecon.gridding.rows import rows_by_key

_TILE_CELLS = 2**22
# With some tens of places a row, the kernel's temporaries then stay in the cache.
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Window:
    """The part `region` of a mesh on `grid`."""

    values: np.ndarray
    region: Region
    grid: Grid

    def read(self, places: np.ndarray, scheme: str = "cic") -> np.ndarray:
        """The values at (..., 3) places. Past the outermost cell centres they stay the same."""
        half = np.divide(self.grid.cell_size, 2)
        low, high = self.grid.origin + half, np.add(self.grid.origin, self.grid.box) - half
        rows = np.ascontiguousarray(places).reshape(-1, 3)
        if rows.size and (rows.min() < low.max() or rows.max() > high.min()):
            rows = np.clip(rows, low, high)
        values = Stencil(self.grid, scheme).gather(self.values, self.region, rows)
        return values.reshape(places.shape[:-1])

    def on_lines(self, starts: np.ndarray, towards: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """`read` by CIC at each of `steps` Mpc/h from (n, 3) `starts`, as float32 (steps, n).

        `towards` holds the unit vectors of the lines.
        """
        cell = np.array(self.grid.cell_size)
        first = self.grid.origin + cell * [span.start + 0.5 for span in self.region]
        return _on_lines(read_only(self.values), (starts - first) / cell, towards / cell, steps)


def about_rows(
    kernel: Callable[..., Sequence[np.ndarray]],
    outputs: int,
    positions: da.Array,
    meshes: Sequence[tuple[da.Array, Grid]],
    reach: float,
    *columns: da.Array,
) -> list[da.Array]:
    """The `outputs` float32 columns of `kernel(windows, positions, *columns)`. Lazy.

    The kernel may read `meshes`, which share a box, within `reach` Mpc/h of each row. It never sees
    a row whose position is NaN, which gets NaN.
    """
    grid = meshes[0][1]
    side = math.ceil(math.sqrt(grid.size / _TILE_CELLS))
    edges = [np.linspace(grid.origin[a], grid.origin[a] + grid.box[a], side + 1) for a in (0, 1)]
    tiles = []
    for i, j in np.ndindex(side, side):
        bounds = edges[0][i : i + 2], edges[1][j : j + 2]
        tiles.append([_window(mesh, own, bounds, reach) for mesh, own in meshes])

    results = []
    for blocks in zip(*map(graph.from_dask, (positions, *columns)), strict=True):
        home = blocks[0].home
        routed = graph.Node(_route, edges, *blocks, home=home)
        parts = []
        for n, windows in enumerate(tiles):
            there = home if side == 1 else n / len(tiles)
            parts.append(graph.Node(_run, kernel, outputs, windows, routed.item(n), home=there))
        results.append(graph.Node(_in_order, parts, routed.item(-1), outputs, home=home))
    fields = graph.unzip(graph.Field(results), outputs)
    return [graph.to_dask(field, positions.chunks[:1], np.float32) for field in fields]


def _window(mesh: da.Array, grid: Grid, bounds: Sequence[np.ndarray], reach: float) -> graph.Node:
    spans = []
    for axis, (low, high) in enumerate(bounds):
        # Two cells more serve the widest stencil.
        first = math.floor((low - reach - grid.origin[axis]) / grid.cell_size[axis]) - 2
        last = math.ceil((high + reach - grid.origin[axis]) / grid.cell_size[axis]) + 2
        spans.append(slice(max(first, 0), min(last, grid.shape[axis])))
    region = (*spans, slice(0, grid.shape[2]))
    [block] = graph.from_dask(da.asarray(mesh)[region].rechunk(-1, method="tasks"))
    return graph.Node(Window, graph.Node(np.ascontiguousarray, block, np.float32), region, grid)


def _route(edges: list[np.ndarray], positions: np.ndarray, *columns: np.ndarray) -> list[object]:
    """For each tile, its rows' numbers, positions and columns. Last, the partition's length."""
    side = len(edges[0]) - 1
    i, j = (np.searchsorted(edges[a][1:-1], positions[:, a]) for a in (0, 1))
    tile = np.where(np.isfinite(positions).all(axis=1), i * side + j, side**2)
    rows = np.arange(len(tile), dtype=np.uint32)
    return [*rows_by_key(tile, side**2, rows, positions, *columns), len(tile)]


def _run(
    kernel: Callable[..., Sequence[np.ndarray]],
    outputs: int,
    windows: list[Window],
    piece: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    rows, *given = piece
    found = np.empty((outputs, len(rows)), np.float32)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        found[:, some] = kernel(windows, *(values[some] for values in given))
    return rows, found


def _in_order(
    parts: list[tuple[np.ndarray, np.ndarray]], length: int, outputs: int
) -> list[np.ndarray]:
    whole = np.full((outputs, length), np.nan, np.float32)
    for rows, found in parts:
        whole[:, rows] = found
    return [column.copy() for column in whole]


@jit(fastmath={"contract"})
def _on_lines(
    values: np.ndarray, starts: np.ndarray, towards: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Places are in cells, counted from the first cell's centre."""
    found = np.empty((len(steps), len(starts)), np.float32)
    for row in range(len(starts)):
        for n, step in enumerate(steps):
            i0, i1, x = _between(starts[row, 0] + step * towards[row, 0], values.shape[0])
            j0, j1, y = _between(starts[row, 1] + step * towards[row, 1], values.shape[1])
            k0, k1, z = _between(starts[row, 2] + step * towards[row, 2], values.shape[2])
            total = 0.0
            for i, share in ((i0, 1 - x), (i1, x)):
                low = (1 - z) * values[i, j0, k0] + z * values[i, j0, k1]
                high = (1 - z) * values[i, j1, k0] + z * values[i, j1, k1]
                total += share * ((1 - y) * low + y * high)
            found[n, row] = total
    return found


@jit()
def _between(place: float, cells: int) -> tuple[np.uint64, np.uint64, float]:
    """The cells on either side of a place along one axis, and the share of the second."""
    place = min(max(place, 0.0), cells - 1.0)
    below = int(place)
    return np.uint64(below), np.uint64(min(below + 1, cells - 1)), place - below
