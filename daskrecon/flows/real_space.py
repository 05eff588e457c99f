"""A survey's meshes with its galaxies moved from their redshifts to their distances.

A galaxy's distance is the r at which r plus the radial flow is its redshift distance. The error
that is left in it shares the galaxy among cells, and fades the survey's edge.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import dask.array as da
import numpy as np
from scipy.special import ndtr

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, as_pencils, chunk_regions, layout_of
from daskrecon.flows.groups import FEWEST_FRIENDS, collapse, find_groups
from daskrecon.flows.linear import Flow, growth_of
from daskrecon.flows.tracers import Tracers
from daskrecon.gridding.paint import paint
from daskrecon.gridding.readout import readout
from daskrecon.gridding.rows import along, as_column, at_distance, held, length, on_grid, rowwise
from daskrecon.sky.caps import Reach

# Whole steps overshoot, since galaxies carry their own gravity with them.
_STEP = 0.5
# Mpc/h rms, which leaves 1 km/s. Among millions, a few rows are always creeping off an unstable
# root, so the largest move cannot decide.
_AT_REST = 0.005
MOST_ITERATIONS = 60
_NEAREST = 0.01
# Mpc/h. Linear theory misses about 200 km/s of a galaxy's or a group's motion.
DISTANCE_ERROR = 2.0
_MOST_SHARES_A_SIDE = 10
_log = logging.getLogger(__name__)


def group_labels(catalog: Catalog, groups: str) -> da.Array | None:
    """The lazy column that `groups` names, if any. Raises InputError if the catalogue lacks it."""
    if groups in ("find", "none"):
        return None
    if not isinstance(groups, str) or catalog.column is None:
        raise InputError(
            f"--groups is find, none or the name of a column of {catalog.source}; got {groups!r}"
        )
    return rowwise(_labels, catalog.column(groups), groups, dtype=np.int64)


def _labels(values: np.ndarray, name: str) -> np.ndarray:
    values = np.where(values > 0, values, 0)
    if (wrong := values[(values % 1 != 0) | (values >= 2**53)]).size:
        raise InputError(
            f"--groups={name} has the value {wrong[0]:g}; number the groups with whole numbers "
            "below 2^53, and use 0 for none"
        )
    return values.astype(np.int64)


def to_real_space(
    survey: Meshes, reach: Reach, groups: str, bias: float, growth_rate: float | None
) -> Meshes:
    """`survey`, with its `rows` gridded again in real space. `bias` is that of large scales.

    Computes, and holds the result. Its `real_space_converged` says if the galaxies came to rest.
    """
    grid, galaxies = survey.grid, survey.rows
    assert galaxies is not None
    growth_rate, _ = growth_of(survey.attrs, growth_rate)
    beta = growth_rate / bias
    tracers = Tracers(survey, beta)
    positions, weights = galaxies.positions.astype(np.float32), galaxies.weights
    if weights is None:
        (positions,) = held(positions)
    else:
        positions, weights = held(positions, weights)
    anchors = group_centres(positions, groups, group_labels(galaxies, groups), lambda: tracers)
    galaxies = replace(galaxies, positions=positions, weights=weights)

    def flow_of(distance: da.Array) -> Flow:
        # None is lost over an edge, which would look like a void there.
        places = rowwise(_within, anchors, distance, reach, vector=True, dtype=np.float32)
        painted = paint(replace(galaxies, positions=places), tracers.grid, scheme="cic")
        return held(*tracers.flow(painted))

    settled = settle(anchors, tracers.grid, flow_of)
    completeness = _inside_cuts(survey["completeness"], grid, settled.flow, tracers.grid, reach)
    counts = _shared_counts(galaxies, settled.distance, completeness, grid, reach)
    arrays = {**survey.arrays, "counts": counts, "completeness": completeness}
    attrs = {
        "real_space": True,
        "real_space_groups": groups,
        "growth_rate": growth_rate,
        "real_space_beta": beta,
        "real_space_bias": bias,
        "real_space_iterations": settled.iterations,
        "real_space_last_move": settled.rms,
        "real_space_largest_move": settled.largest,
        "real_space_converged": settled.converged,
    }
    return replace(survey, arrays=arrays, attrs={**survey.attrs, **attrs})


def group_centres(
    positions: da.Array, groups: str, labels: da.Array | None, tracers: Callable[[], Tracers]
) -> da.Array:
    """Each row's place in redshift space, or its group's. Computes, and holds the result."""
    if labels is not None:
        (centres,) = held(collapse(positions, labels, 2))
    elif groups == "find":
        (labels,) = held(find_groups(positions, *held(tracers().spacing(positions))))
        (centres,) = held(collapse(positions, labels, FEWEST_FRIENDS))
    else:
        return positions
    tallies = graph.each(_count_moved, *map(graph.from_dask, (positions, centres)))
    [(members, rows)] = graph.evaluate(graph.total(tallies))
    _log.info(f"groups ({groups}): {members:,.0f} of {rows:,.0f} rows moved to their centres")
    return centres


def _count_moved(positions: np.ndarray, centres: np.ndarray) -> tuple[int, int]:
    return int((np.abs(positions - centres) > 0).any(axis=1).sum()), len(positions)


class Settling(NamedTuple):
    """The held distances, and the last iteration's flow, rms move and largest move, in Mpc/h."""

    distance: da.Array
    flow: Flow
    iterations: int
    rms: float
    largest: float
    converged: bool


def settle(anchors: da.Array, grid: Grid, flow_of: Callable[[da.Array], Flow]) -> Settling:
    """Step each row against the flow at its present place, until they are at rest. Computes.

    `anchors` are the (n, 3) places in redshift space, held. `flow_of` gives the displacement on
    `grid`, in Mpc/h, from the present distances.
    """
    distance, iterations, converged = rowwise(length, anchors), 0, False
    while not converged and iterations < MOST_ITERATIONS:
        flow = flow_of(distance)
        outflow = _radial_flow(flow, grid, anchors, distance)
        columns = map(graph.from_dask, (anchors, distance, outflow))
        moved, sums, most = graph.unzip(graph.each(_step, *columns), 3)
        (squares, rows), largest = graph.evaluate(
            graph.total(sums), graph.Node(max, list(most)), keep=[moved]
        )
        distance = as_column(moved, anchors, dtype=anchors.dtype)
        iterations, rms = iterations + 1, math.sqrt(squares / max(rows, 1))
        converged = rms <= _AT_REST
    return Settling(distance, flow, iterations, rms, largest, converged)


def _radial_flow(flow: Flow, grid: Grid, towards: da.Array, distance: da.Array) -> da.Array:
    """The flow away from the observer at `distance` on each line of sight. Lazy.

    It is interpolated linearly; past a face of the grid it is that at the face.
    """
    places = rowwise(on_grid, towards, distance, grid, vector=True, dtype=towards.dtype)
    parts = (readout(part, grid, places, scheme="cic") for part in flow)
    return rowwise(along, towards, *parts, dtype=towards.dtype)


def _step(
    anchors: np.ndarray, distance: np.ndarray, flow: np.ndarray
) -> tuple[np.ndarray, tuple[float, int], float]:
    moved = np.maximum(distance + _STEP * (length(anchors) - flow - distance), _NEAREST)
    moves = np.abs(moved - distance)
    return (
        moved,
        (float(np.sum(moves**2, dtype=np.float64)), moves.size),
        float(moves.max(initial=0)),
    )


def _within(towards: np.ndarray, distance: np.ndarray, reach: Reach) -> np.ndarray:
    """`at_distance`, but held inside the survey."""
    return at_distance(towards, np.clip(distance, *reach(towards)))


def _shared_counts(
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
        places = rowwise(_within, galaxies.positions, there, reach, vector=True, dtype=np.float32)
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


def _inside_cuts(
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
