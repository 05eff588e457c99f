"""Friends of friends among the galaxies of one radial shell. Serial kernels.

The galaxies are sorted into cells of direction and distance, each as large as the longest link, so
that friends lie in neighbouring cells. A run of rows that are already in a galaxy's group is passed
in one step. So the pairs of a rich cluster are never tried, and its cost is linear in its members.
"""

import itertools
import math

import numpy as np

from daskrecon.engine.compiling import jit

# Linking lengths, as shares of the local mean spacing.
ACROSS, ALONG = 0.11, 1.3

# Along each of the four axes, so that a cell's number fits in 63 bits.
_MOST_CELLS = 2**15
# The columns of a row, after the three of its direction.
_DISTANCE, _SPACING = 3, 4
_kernel = jit(error_model="numpy")


def link_friends(
    positions: np.ndarray, distance: np.ndarray, spacing: np.ndarray
) -> tuple[np.ndarray, int]:
    """For each of one or more rows a number for its group, and how many pairs were tried.

    `positions` is (n, 3) about the observer, `distance` their length, and `spacing` the mean
    distance between galaxies at each, all finite and in Mpc/h.
    """
    rows = np.column_stack([positions / distance[:, None], distance, spacing])
    widest, nearest = float(spacing.max()), float(distance.min())
    angle = max(ACROSS * widest / nearest, 2 / _MOST_CELLS)
    depth = max(ALONG * widest, (distance.max() - nearest) / _MOST_CELLS)
    # An empty cell at each end of an axis keeps neighbours from wrapping round.
    strides = (_MOST_CELLS + 3) ** np.arange(3, -1, -1, dtype=np.int64)
    cells = np.zeros(len(rows), np.int64)
    for axis, (low, side) in enumerate([(-1, angle)] * 3 + [(nearest, depth)]):
        cells += strides[axis] * ((rows[:, axis] - low) / side + 1).astype(np.int64)
    order = np.argsort(cells)
    parents = np.arange(len(rows))
    tried = _link(rows.take(order, axis=0), cells[order], _neighbours(strides), parents)
    groups = np.empty_like(parents)
    groups[order] = parents
    return groups, tried


def _neighbours(strides: np.ndarray) -> np.ndarray:
    """The least and greatest steps from a cell's number to each run of its later neighbours.

    The cell itself comes first, so that a crowded one is one group before it meets the others.
    """
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ strides[:3]
    return np.array([(0, 0), (1, 1), *((step - 1, step + 1) for step in steps[steps > 0])])


@_kernel
def _link(rows: np.ndarray, cells: np.ndarray, neighbours: np.ndarray, parents: np.ndarray) -> int:
    """Make `parents` the first row of each row's group, and count the pairs that were tried."""
    count, tried = len(rows), 0
    run_ends = np.arange(1, count + 1)
    for run in range(len(neighbours)):
        start = 0
        for i in range(count):
            while start < count and cells[start] < cells[i] + neighbours[run, 0]:
                start += 1
            j = max(start, i + 1)
            while j < count and cells[j] <= cells[i] + neighbours[run, 1]:
                one, other = _root(parents, i), _root(parents, j)
                if one == other:
                    j = _end_of_run(parents, run_ends, j)
                    continue
                if _are_friends(rows, i, j):
                    parents[max(one, other)] = min(one, other)
                j, tried = j + 1, tried + 1
    for i in range(count):
        parents[i] = parents[parents[i]]
    return tried


@_kernel
def _are_friends(rows: np.ndarray, i: int, j: int) -> bool:
    limit = min(rows[i, _SPACING], rows[j, _SPACING])
    if abs(rows[i, _DISTANCE] - rows[j, _DISTANCE]) >= ALONG * limit:
        return False
    x, y, z = rows[i, 0] - rows[j, 0], rows[i, 1] - rows[j, 1], rows[i, 2] - rows[j, 2]
    across = math.sqrt(x * x + y * y + z * z) * (rows[i, _DISTANCE] + rows[j, _DISTANCE]) / 2
    return across < ACROSS * limit


@_kernel
def _root(parents: np.ndarray, row: int) -> int:
    """The first row of a row's group so far. The way there is halved for the next time."""
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@_kernel
def _end_of_run(parents: np.ndarray, run_ends: np.ndarray, row: int) -> int:
    """The next row that is of another group. The rows on the way remember it."""
    group, end = _root(parents, row), run_ends[row]
    while end < len(parents) and _root(parents, end) == group:
        end = run_ends[end]
    while row < end:
        following = run_ends[row]
        run_ends[row] = end
        row = following
    return end
