"""The error that is left in each distance: shared counts, and a faded edge to the survey."""

import math
from dataclasses import replace
from functools import reduce

import dask.array as da
import numpy as np
from scipy.special import ndtr

from daskrecon.core.catalog import Catalog
from daskrecon.core.grid import Grid
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, as_pencils, chunk_regions, layout_of
from daskrecon.flows.linear import Flow
from daskrecon.gridding.paint import paint
from daskrecon.gridding.readout import readout
from daskrecon.gridding.rows import at_distance, held, length, rowwise
from daskrecon.sky.caps import Reach

# Mpc/h. Linear theory misses about 200 km/s of a galaxy's or a group's motion.
DISTANCE_ERROR = 2.0
_MOST_SHARES_A_SIDE = 10


def within(towards: np.ndarray, distance: np.ndarray, reach: Reach) -> np.ndarray:
    """`at_distance`, but held inside the survey."""
    return at_distance(towards, np.clip(distance, *reach(towards)))


def shared_counts(
    galaxies: Catalog,
    distance: da.Array,
    completeness: da.Array,
    grid: Grid,
    reach: Reach,
) -> da.Array:
    """Each galaxy spread along its line of sight by `DISTANCE_ERROR`, one share at a time."""
    widest = 2.5 * DISTANCE_ERROR
    steps = min(max(math.ceil(2 * widest / min(grid.cell_size)), 2), _MOST_SHARES_A_SIDE)
    offsets = np.linspace(-widest, widest, 2 * steps + 1)
    shares = np.exp(-0.5 * (offsets / DISTANCE_ERROR) ** 2)
    layout, counts = layout_of(completeness), da.zeros_like(completeness)
    for offset, share in zip(offsets.tolist(), (shares / shares.sum()).tolist(), strict=True):
        there = rowwise(np.add, distance, offset)
        places = rowwise(within, galaxies.positions, there, reach, vector=True, dtype=np.float32)
        weights = rowwise(_share_within, galaxies.positions, there, galaxies.weights, share, reach)
        painted = paint(replace(galaxies, positions=places), grid, weights=weights)
        added = counts + as_pencils(painted, layout).astype(counts.dtype) * (completeness > 0)
        (counts,) = held(added)
    return counts


def _share_within(
    towards: np.ndarray,
    distance: np.ndarray,
    weights: np.ndarray | None,
    share: float,
    reach: Reach,
) -> np.ndarray:
    near, far = reach(towards)
    return share * ((distance >= near) & (distance <= far)) * (1 if weights is None else weights)


def inside_cuts(
    completeness: da.Array, grid: Grid, flow: Flow, coarse: Grid, reach: Reach
) -> da.Array:
    """The completeness times the chance that a galaxy there has a redshift inside the survey.

    The survey was cut in redshift. Without this, a flow out across its edge would leave a void.
    """
    blocks = graph.from_dask(completeness)
    places = chunk_regions(completeness.chunks)
    cells, centres = graph.unzip(graph.each(_edge_cells, blocks, places, grid, reach), 2)
    points = graph.to_dask(centres, ((np.nan,) * len(blocks), (3,)), np.float32)  # type: ignore[arg-type]
    parts = [graph.from_dask(readout(part, coarse, points, scheme="cic")) for part in flow]
    faded = graph.each(_faded, blocks, cells, centres, grid, reach, *parts)
    return held(graph.to_dask(faded, completeness.chunks, completeness.dtype))[0]


def _edge_cells(
    completeness: np.ndarray, region: Region, grid: Grid, reach: Reach
) -> tuple[np.ndarray, np.ndarray]:
    """The observed cells from which a flow of 1,500 km/s leaves the survey, and their centres."""
    x, y, z = (grid.centres(axis)[span].astype(np.float32) for axis, span in enumerate(region))
    radius = np.sqrt(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2)
    depth = reduce(np.minimum, (np.abs(radius - edge) for edge in reach.edges))
    cells = np.flatnonzero((completeness > 0) & (depth < 15 + max(grid.cell_size)))
    i, j, k = np.unravel_index(cells, completeness.shape)
    return cells, np.column_stack([x[i], y[j], z[k]])


def _faded(
    completeness: np.ndarray,
    cells: np.ndarray,
    centres: np.ndarray,
    grid: Grid,
    reach: Reach,
    *flow: np.ndarray,
) -> np.ndarray:
    (near, far), radius, half = reach(centres), length(centres), max(grid.cell_size) / 2
    outward = np.einsum("ij,ji->i", centres, flow) / radius
    low, high = np.clip([radius - half, radius + half], near, far)
    chance, depths = np.zeros(len(cells)), (np.arange(8) + 0.5) / 8
    for depth in depths:
        seen = low + depth * (high - low) + outward
        chance += ndtr((far - seen) / DISTANCE_ERROR) - ndtr((near - seen) / DISTANCE_ERROR)
    faded = completeness.copy()
    faded.flat[cells] *= chance / len(depths)
    return faded
