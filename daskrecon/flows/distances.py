"""Distances from redshifts: the r at which r plus the radial flow is the redshift distance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskrecon.core.grid import Grid
from daskrecon.engine import graph
from daskrecon.flows.linear import Flow
from daskrecon.flows.rows import along, as_column, length, on_grid, rowwise
from daskrecon.gridding.readout import readout

# Whole steps overshoot, since galaxies carry their own gravity with them.
_STEP = 0.5
# Mpc/h rms, which leaves 1 km/s. Among millions, a few rows are always creeping off an unstable
# root, so the largest move cannot decide.
_AT_REST = 0.005
MOST_ITERATIONS = 60
_NEAREST = 0.01


@dataclass(frozen=True)
class Settling:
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
