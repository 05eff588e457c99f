"""The distance from each cell to the edge of the observed region."""

import dask.array as da
import numpy as np

from daskrecon.core.grid import Grid
from daskrecon.engine.chunks import as_pencils, layout_of
from daskrecon.engine.compiling import jit


def edge_distance(observed: da.Array, grid: Grid, *, periodic: bool) -> da.Array:
    """How far inside the `observed` cells each centre lies, in Mpc/h; negative outside. Lazy.

    Inside, it is the distance to the nearest centre of an unobserved cell, less half a cell.
    Outside, it is the same to an observed one. Unless the grid is `periodic`, all that lies past
    its faces is unobserved. It is infinite if there is no edge.
    """
    layout, half = layout_of(observed), min(grid.cell_size) / 2
    observed = as_pencils(observed, layout)
    inside = _distance_to(~observed, grid, periodic, np.inf if periodic else 0.0)
    outside = _distance_to(observed, grid, periodic, np.inf)
    return as_pencils(da.where(observed, inside - half, half - outside), layout)


def _distance_to(cells: da.Array, grid: Grid, periodic: bool, beyond: float) -> da.Array:
    """An exact Euclidean distance transform, in one pass over whole lines along each axis.

    SciPy's needs the whole mesh in one process.
    """
    x, y, _ = cells.numblocks
    nx, ny, nz = cells.shape
    lines = {
        2: cells.chunks,
        1: (cells.chunks[0], ny, -(-nz // y)),
        0: (nx, -(-ny // x), -(-nz // y)),
    }
    squares = da.where(cells, np.float32(0), np.float32(np.inf))
    for axis, chunks in lines.items():
        squares = squares.rechunk(chunks, method="tasks")
        settings = (axis, grid.cell_size[axis], periodic, beyond)
        squares = squares.map_blocks(_along, *settings, meta=np.empty((0, 0, 0), np.float32))
    return da.sqrt(squares).rechunk(cells.chunks, method="tasks")


def _along(block: np.ndarray, axis: int, cell: float, periodic: bool, beyond: float) -> np.ndarray:
    lines = np.moveaxis(block, axis, -1)
    flat = lines.reshape(-1, lines.shape[-1])
    margin = flat.shape[1] // 2 if periodic else 1
    options: dict = {"mode": "wrap"} if periodic else {"constant_values": beyond}
    padded = np.ascontiguousarray(np.pad(flat, ((0, 0), (margin, margin)), **options))
    _lower_envelope(padded, cell)
    return np.moveaxis(padded[:, margin : margin + flat.shape[1]].reshape(lines.shape), -1, axis)


@jit()
def _lower_envelope(lines: np.ndarray, cell: float) -> None:
    """Replace each line g by min over j of g[j] + (cell·(i − j))² (Felzenszwalb & Huttenlocher)."""
    n = lines.shape[1]
    # The parabolas that are lowest somewhere: where each has its apex, how high, and from where on.
    apex, height, start = np.empty(n), np.empty(n), np.empty(n)
    for line in lines:
        count = 0
        for j in range(n):
            if line[j] == np.inf:
                continue
            place, crossing = j * cell, -np.inf
            while count:
                last = count - 1
                rise = line[j] - height[last]
                crossing = (place + apex[last]) / 2 + rise / (2 * (place - apex[last]))
                if crossing > start[last]:
                    break
                count = last
            apex[count], height[count], start[count] = place, line[j], crossing
            count += 1
        lowest = 0
        for i in range(n if count else 0):
            while lowest + 1 < count and start[lowest + 1] < i * cell:
                lowest += 1
            line[i] = height[lowest] + (i * cell - apex[lowest]) ** 2
