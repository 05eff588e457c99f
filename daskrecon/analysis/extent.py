"""The observed region of a mesh: where on the sky it lies, how far away, and where it ends."""

from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskrecon.analysis.reductions import sum_over
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.engine.chunks import Region, as_pencils, layout_of
from daskrecon.engine.compiling import jit

_BINS = 720
# Cells beside the observer cover all directions, so the outline ignores this share of the volume.
_STRAY = 1e-3


@dataclass(frozen=True)
class Extent:
    """In degrees and Mpc/h. The longitudes ascend, and may pass 360."""

    longitudes: tuple[float, float]
    latitudes: tuple[float, float]
    best_latitude: float
    near: float
    far: float
    median_distance: float

    def __str__(self) -> str:
        return (
            f"the survey spans latitudes {self.latitudes[0]:.3g}° to {self.latitudes[1]:.3g}° "
            f"and distances {self.near:.0f} to {self.far:.0f} Mpc/h"
        )


def observed_extent(completeness: da.Array, grid: Grid) -> Extent:
    """Computes, chunk by chunk. Raises InputError if nothing is observed."""
    origin = np.array(grid.origin)
    reach = float(np.linalg.norm(np.maximum(np.abs(origin), np.abs(origin + grid.box))))
    sums = sum_over(_histograms, [completeness], grid, reach)
    by_longitude, by_latitude, by_distance, weighted_latitude, weighted_distance = sums
    if not by_distance.any():
        raise InputError("the completeness is 0 everywhere, so there is nothing to show")
    shells = np.flatnonzero(by_distance) * reach / _BINS
    south, north = _quantiles(by_latitude, _STRAY, 1 - _STRAY) * 180 - 90
    margin = 0.03 * (north - south) + 180 / _BINS
    return Extent(
        longitudes=_longitude_range(by_longitude),
        latitudes=(max(south - margin, -90), min(north + margin, 90)),
        best_latitude=_best_latitude(weighted_latitude, north - south),
        near=shells[0],
        far=shells[-1] + reach / _BINS,
        median_distance=_quantiles(weighted_distance, 0.5)[0] * reach,
    )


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


def _histograms(region: Region, completeness: np.ndarray, grid: Grid, reach: float) -> list:
    """Observed cells by longitude, latitude and distance; then the last two weighted."""
    cells = np.nonzero(completeness > 0)
    x, y, z = (grid.centres(axis)[span][cells[axis]] for axis, span in enumerate(region))
    longitude = np.arctan2(y, x) / (2 * np.pi) % 1
    latitude = np.arctan2(z, np.hypot(x, y)) / np.pi + 0.5
    distance = np.sqrt(x**2 + y**2 + z**2) / reach
    bins = np.minimum(np.array([longitude, latitude, distance]) * _BINS, _BINS - 1).astype(np.intp)
    counted = [np.bincount(row, None, _BINS) for row in bins]
    return counted + [np.bincount(row, completeness[cells], _BINS) for row in bins[1:]]


def _quantiles(histogram: np.ndarray, *shares: float) -> np.ndarray:
    """As shares of the histogram's range."""
    return (
        np.searchsorted(np.cumsum(histogram), np.multiply(shares, histogram.sum())) + 0.5
    ) / _BINS


def _longitude_range(histogram: np.ndarray) -> tuple[float, float]:
    """The shortest arc that holds all but the strays, or the whole circle if that is near it."""
    within = np.append(0, np.cumsum(np.tile(histogram, 2)))
    ends = np.searchsorted(within, within[:_BINS] + (1 - _STRAY) * histogram.sum())
    first = int(np.argmin(ends - np.arange(_BINS)))
    west, east = first * 360 / _BINS, float(ends[first]) * 360 / _BINS
    margin = 0.03 * (east - west)
    return (0, 360) if east - west > 300 else (west - margin, east + margin)


def _best_latitude(histogram: np.ndarray, span: float) -> float:
    """Where a band a tenth of the survey's span holds the most expected galaxies."""
    width = 2 * int(min(span / 10, 8) * _BINS / 360) + 1
    best = np.argmax(np.convolve(histogram, np.ones(width), "same"))
    return round((float(best) + 0.5) * 180 / _BINS - 90, 0 if span > 20 else 1)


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
