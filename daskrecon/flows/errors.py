"""The error of a linear flow in each cell, from draws or samples of the density."""

from collections.abc import Iterable

import dask.array as da
import numpy as np

from daskrecon.core.grid import Grid
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, chunk_regions
from daskrecon.flows.linear import Flow


def flow_errors(
    flow: Flow, deviations: Iterable[Flow], grid: Grid, covariance: np.ndarray
) -> list[da.Array]:
    """The rms of `deviations` along x, y, z and away from (0, 0, 0). Computes, one at a time.

    To that is added the error of a scale of `flow` and of a bulk flow, whose 4 × 4 `covariance` is
    given.
    """
    chunks = flow[0].chunks
    places = chunk_regions(chunks)
    squares: graph.Field | float = 0.0
    count = 0
    for count, deviation in enumerate(deviations, 1):  # noqa: B007
        squares = graph.each(_added, places, grid, squares, *map(graph.from_dask, deviation))
        assert isinstance(squares, graph.Field)
        graph.evaluate(keep=[squares])
    errors = graph.each(
        _errors, places, grid, squares, count, covariance, *map(graph.from_dask, flow)
    )
    return [graph.to_dask(part, chunks, np.float32) for part in graph.unzip(errors, 4)]


def _directions(region: Region, grid: Grid) -> list[tuple]:
    """The three axes, and each cell's line of sight."""
    x, y, z = np.ix_(*(grid.centres(a)[span].astype(np.float32) for a, span in enumerate(region)))
    radius = np.maximum(np.sqrt(x**2 + y**2 + z**2), 1e-12)
    return [(1, 0, 0), (0, 1, 0), (0, 0, 1), (x / radius, y / radius, z / radius)]


def _part(direction: tuple, flow: tuple[np.ndarray, ...]) -> np.ndarray:
    return direction[0] * flow[0] + direction[1] * flow[1] + direction[2] * flow[2]


def _added(
    region: Region, grid: Grid, squares: np.ndarray | float, *flow: np.ndarray
) -> np.ndarray:
    parts = [*flow, _part(_directions(region, grid)[-1], flow)]
    return squares + np.square(parts, dtype=np.float32)


def _errors(
    region: Region,
    grid: Grid,
    squares: np.ndarray,
    count: int,
    covariance: np.ndarray,
    *flow: np.ndarray,
) -> list[np.ndarray]:
    errors = []
    for direction, summed in zip(_directions(region, grid), squares, strict=True):
        terms, variance = (_part(direction, flow), *direction), summed / count
        for i, j in np.argwhere(covariance):
            variance += float(covariance[i, j]) * terms[i] * terms[j]
        errors.append(np.sqrt(variance))
    return errors
