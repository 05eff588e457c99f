"""Sums in spherical shells about an observer."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.analysis.fields import centre
from daskrecon.analysis.reductions import sum_over
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, Triple, triple
from daskrecon.engine.chunks import Region

Terms = Callable[..., Sequence[np.ndarray]]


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
    terms: Terms, meshes: Sequence[Any], grid: Grid, observer: Triple, edges: np.ndarray
) -> np.ndarray:
    """A row of cells in each shell, then a row of sums for each of `terms(*meshes)`. Computes."""
    return sum_over(_shell_sums, meshes, terms, grid, observer, edges)


def _shell_sums(region: Region, *arguments: Any) -> list[np.ndarray]:
    *pieces, terms, grid, observer, edges = arguments
    x, y, z = ((grid.centres(axis)[region[axis]] - observer[axis]) ** 2 for axis in range(3))
    distance = np.sqrt(x[:, None, None] + y[:, None] + z)
    return bin_sums(distance, edges, [None, *terms(*pieces)])
