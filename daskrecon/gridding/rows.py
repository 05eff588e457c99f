"""Steps on the columns of a catalogue, whose partitions may be of unknown length."""

from collections.abc import Callable

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from daskrecon.core.grid import Grid
from daskrecon.engine import graph

# With fewer rows, a task costs more to schedule than to run.
_SMALL_PARTITION = 2**17


def rowwise(
    kernel: Callable[..., np.ndarray],
    first: da.Array,
    *args: object,
    vector: bool = False,
    dtype: DTypeLike = np.float64,
) -> da.Array:
    """`kernel` on each partition: a column, or with `vector` an (n, 3) array. Lazy."""
    given = (graph.from_dask(a) if isinstance(a, da.Array) else a for a in (first, *args))
    return as_column(graph.each(kernel, *given), first, vector=vector, dtype=dtype)


def as_column(
    blocks: graph.Field, like: da.Array, *, vector: bool = False, dtype: DTypeLike = np.float64
) -> da.Array:
    """Blocks as a column with the partitions of `like`. Lazy."""
    chunks = (like.chunks[0], (3,)) if vector else (like.chunks[0],)
    return graph.to_dask(blocks, chunks, dtype)


def held(*arrays: da.Array) -> tuple[da.Array, ...]:
    """Columns or meshes, computed in one graph and kept where they were made, without lineage."""
    fields = [graph.from_dask(array) for array in arrays]
    graph.evaluate(keep=fields)
    return tuple(graph.to_dask(f, a.chunks, a.dtype) for f, a in zip(fields, arrays, strict=True))


def length(vectors: np.ndarray) -> np.ndarray:
    """The length of each of (n, 3) vectors, never quite 0."""
    return np.maximum(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)), 1e-12)


def at_distance(vectors: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The points at `distance` on the lines of sight through `vectors`."""
    return vectors * (distance / length(vectors))[:, None]


def along(towards: np.ndarray, *parts: np.ndarray) -> np.ndarray:
    """The part of a vector, given by its three `parts`, that points along `towards`."""
    outward = towards[:, 0] * parts[0] + towards[:, 1] * parts[1] + towards[:, 2] * parts[2]
    return (outward / length(towards)).astype(towards.dtype)


def on_grid(towards: np.ndarray, distance: np.ndarray, grid: Grid) -> np.ndarray:
    """`at_distance`, but held inside the grid, and not NaN, so that a mesh can be read there."""
    low = np.array(grid.origin)
    places = np.nan_to_num(at_distance(towards, distance), copy=False)
    return np.clip(places, low, low + grid.box, out=places)


def in_fewer_parts(column: da.Array) -> da.Array:
    """A column of known length, with runs of small partitions joined. Lazy."""
    sizes = [0]
    for rows in column.chunks[0]:
        if sizes[-1] and sizes[-1] + rows > _SMALL_PARTITION:
            sizes.append(0)
        sizes[-1] += rows
    return column.rechunk({0: tuple(sizes)}, method="tasks")


def rows_by_key(keys: np.ndarray, count: int, *columns: np.ndarray) -> list[list[np.ndarray]]:
    """For each key from 0 to `count` − 1, its rows of the columns. Higher keys are left out."""
    order = np.argsort(keys, kind="stable")
    parts = np.split(order, np.searchsorted(keys[order], np.arange(1, count + 1)))
    return [[column[part] for column in columns] for part in parts[:-1]]


def components(one: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` rows, the number of its group, where `one[i]` is linked to `other[i]`."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(one.size, bool), (one, other)), shape=(count, count))
    return csgraph.connected_components(links, directed=False)[1]
