"""Sums over a mesh, whole or in bins and shells, taken chunk by chunk in float64."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, Triple, refuse_masked, triple
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, as_pencils, chunk_regions, layout_of

Kernel = Callable[..., Any]
# Kernels see so many cells at a time, so that their float64 temporaries stay in the cache.
_PIECE_CELLS = 2**16


def sum_over(kernel: Kernel, meshes: Sequence[Any], *args: Any) -> np.ndarray:
    """The sum of `kernel(region, *pieces, *args)` over all of `meshes`, which share a shape.

    The pieces are float64, and `region` is where they lie in the mesh. Computes.
    """
    layout = layout_of(meshes[0])
    return sum_over_chunks(kernel, [as_pencils(mesh, layout) for mesh in meshes], *args)


def sum_over_chunks(kernel: Kernel, arrays: Sequence[da.Array], *args: Any) -> np.ndarray:
    """`sum_over` for dask arrays, real or complex, that share their chunks."""
    places = chunk_regions(arrays[0].chunks)
    parts = graph.each(_sum_chunk, kernel, args, places, *map(graph.from_dask, arrays))
    return graph.evaluate(graph.total(parts))[0]


def total(mesh: Any) -> float:
    """The sum of all cells. Computes."""
    return float(sum_over(_sum, [mesh]))


def centre(grid: Grid) -> Triple:
    """The middle of the box, in Mpc/h."""
    x, y, z = (start + length / 2 for start, length in zip(grid.origin, grid.box, strict=True))
    return x, y, z


def distance_edges(
    grid: Grid, bins: ArrayLike, observer: ArrayLike | None
) -> tuple[Triple, np.ndarray]:
    """The observer, by default the box's centre, and `bin_edges` that span the box from there."""
    place = centre(grid) if observer is None else triple(observer, "the observer")
    low = np.subtract(grid.origin, place)
    high = low + grid.box
    nearest, farthest = np.clip(0, low, high), np.maximum(np.abs(low), np.abs(high))
    return place, bin_edges(bins, float(np.linalg.norm(nearest)), float(np.linalg.norm(farthest)))


def bin_edges(bins: ArrayLike, start: float, stop: float) -> np.ndarray:
    """Edges as given, or of so many equal bins. Raises InputError for unusable ones."""
    if isinstance(bins, Integral) and int(bins) > 0:
        return np.linspace(start, stop, int(bins) + 1)
    try:
        edges = np.array(bins, dtype=np.float64)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim != 1 or edges.size < 2 or not (np.diff(edges) > 0).all():
        raise InputError(f"bins must be a positive whole number or rising edges, got {bins!r}")
    return edges


def bin_sums(
    values: np.ndarray, edges: np.ndarray, terms: Sequence[np.ndarray | None]
) -> list[np.ndarray]:
    """For each term, its sum where `values` is in each bin [low, high). None counts cells."""
    bins = np.searchsorted(edges, values.ravel(), side="right")
    flat = (term if term is None else np.broadcast_to(term, values.shape).ravel() for term in terms)
    return [np.bincount(bins, term, edges.size + 1)[1:-1] for term in flat]


def shell_sums(
    terms: Kernel, meshes: Sequence[Any], grid: Grid, observer: Triple, edges: np.ndarray
) -> np.ndarray:
    """A row of cells in each shell, then a row of sums for each of `terms(*meshes)`. Computes."""
    return sum_over(_shell_sums, meshes, terms, grid, observer, edges)


def not_finite(name: str) -> InputError:
    """The error for a mesh that spoils a sum."""
    return InputError(f"{name} holds NaN or infinite values; replace them, or make it again")


def finite(mesh: Any, name: str) -> da.Array:
    """`mesh`, which raises InputError when computed if a cell is not finite. Lazy.

    A transform would spread one such cell over all the others.
    """
    mesh = as_pencils(mesh)
    return mesh.map_blocks(_checked, name, meta=np.empty((0, 0, 0), mesh.dtype))


def check_mesh(mesh: Any, name: str) -> None:
    """Raise InputError unless `mesh` is a 3-D array of real numbers."""
    if getattr(mesh, "ndim", None) != 3 or mesh.dtype.kind not in "biuf" or not mesh.size:
        found = f"{mesh.shape} {mesh.dtype}" if hasattr(mesh, "dtype") else type(mesh).__name__
        raise InputError(f"{name} must be a 3-D NumPy or dask array of real numbers, got {found}")
    refuse_masked(mesh, name)


def _sum_chunk(kernel: Kernel, args: tuple, region: Region, *blocks: np.ndarray) -> np.ndarray:
    x, y, z = region
    step = max(_PIECE_CELLS // blocks[0][0].size, 1)
    sums = np.zeros(())
    for start in range(0, len(blocks[0]), step):
        pieces = [b[start : start + step].astype(np.result_type(b, np.float64)) for b in blocks]
        where = slice(x.start + start, x.start + start + len(pieces[0])), y, z
        with np.errstate(invalid="ignore", over="ignore"):
            sums = sums + np.asarray(kernel(where, *pieces, *args), dtype=np.float64)
    return sums


def _checked(block: np.ndarray, name: str) -> np.ndarray:
    if not np.isfinite(block).all():
        raise not_finite(name)
    return block


def _sum(_: Region, values: np.ndarray) -> float:
    return values.sum()


def _shell_sums(region: Region, *arguments: Any) -> list[np.ndarray]:
    *pieces, terms, grid, observer, edges = arguments
    x, y, z = ((grid.centres(axis)[region[axis]] - observer[axis]) ** 2 for axis in range(3))
    distance = np.sqrt(x[:, None, None] + y[:, None] + z)
    return bin_sums(distance, edges, [None, *terms(*pieces)])
