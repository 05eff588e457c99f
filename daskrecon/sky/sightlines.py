"""Where on its line of sight a galaxy with an uncertain redshift lies. Serial kernels.

Its chance of being in cell c is r_c ∝ p_c·λ_c·exp(−κ_c·r_c). p is the chance of its redshift from
there, with the volume and the selection, and λ is the mean rate of galaxies. The last factor takes
the galaxy's own share out of λ, which it raised by κ·r in the logarithm. Without it, galaxies
would gather on peaks of their own making.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from daskrecon.core.grid import Grid
from daskrecon.engine.chunks import Region
from daskrecon.engine.linalg import flat, kernel, read_only

# A line is followed for this many standard deviations to either side.
REACH = 3.0
# κ over α²v. A galaxy's shares in the neighbouring cells raise a cell too, by about half as much
# again. On N-body mocks this scores better than 1.
OWN_EFFECT = 1.5
# The columns of a block of rows, after x, y and z.
ERROR, WEIGHT, CAP = 3, 4, 5
# What is known of each cell on a line: p; the distances at which the line enters and leaves it;
# those two in standard deviations from the observed redshift; 2κ; and r.
_CHANCE, _NEAR, _FAR, _LOW, _HIGH, _OWN, _SHARE = range(7)
_ROOT_HALF, _ROOT_HALF_PI = math.sqrt(0.5), math.sqrt(math.pi / 2)
_WIDEST, _STEPS = 4.0, 1024
_CUMULATIVE = ndtr(np.linspace(-_WIDEST, _WIDEST, _STEPS + 1))
_DEVIATIONS = np.clip(ndtri(np.linspace(0, 1, _STEPS + 1)), -_WIDEST, _WIDEST)


class Depth(NamedTuple):
    """Tables at distances of 0, `step`, 2·`step`, … Mpc/h.

    `priors` has a row for each cap: its galaxies per unit of true redshift, up to a factor.
    """

    step: float
    redshifts: np.ndarray
    priors: np.ndarray


class Box(NamedTuple):
    """The corner (Mpc/h), the sides of a cell and the shape of a part of a grid."""

    corner: np.ndarray
    cell: np.ndarray
    shape: np.ndarray

    @classmethod
    def of(cls, grid: Grid, region: Region) -> "Box":
        first, last = np.array([(span.start, span.stop) for span in region]).T
        return cls(grid.origin + first * grid.cell_size, np.array(grid.cell_size), last - first)


class Lines(NamedTuple):
    """Rows in their field, with room for the `cells` of one `line` and what is known of each."""

    rows: np.ndarray
    depth: Depth
    box: Box
    rate: np.ndarray
    own_effect: np.ndarray
    cells: np.ndarray
    line: np.ndarray

    @classmethod
    def of(
        cls, rows: np.ndarray, depth: Depth, box: Box, rate: np.ndarray, own_effect: np.ndarray
    ) -> "Lines":
        """`rate` is λ up to a factor, and `own_effect` κ for a unit of weight; both are float32."""
        depth = Depth(depth.step, read_only(depth.redshifts), read_only(depth.priors))
        room = np.empty(box.shape.sum(), np.uint64), np.empty((_SHARE + 1, box.shape.sum()))
        rate, own_effect = flat(rate, own_effect)
        return cls(read_only(rows), depth, Box(*flat(*box)), rate, own_effect, *room)


def as_rows(positions: np.ndarray, errors: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """A block of rows, all of the first cap."""
    rows = np.zeros((len(positions), CAP + 1), np.float32)
    rows[:, :3], rows[:, ERROR], rows[:, WEIGHT] = positions, errors, weights
    return rows


def half_lengths(distance: np.ndarray, errors: np.ndarray, depth: Depth) -> np.ndarray:
    """How far the lines reach to either side, in Mpc/h, for these errors of redshift."""
    index = np.minimum(distance / depth.step, len(depth.redshifts) - 2).astype(np.intp)
    return REACH * errors * depth.step / np.diff(depth.redshifts)[index]


def share_out(lines: Lines) -> np.ndarray:
    """The rows' weights shared among the cells, and the same with each weighted by its Σr².

    The result is (cells, 2), and holds the flattened box.
    """
    painted = np.zeros((len(lines.rate), 2), np.float32)
    _paint_shares(lines, painted)
    return painted


def couple(
    lines: Lines, gain: np.ndarray, x: np.ndarray, noise: np.ndarray | None = None
) -> np.ndarray:
    """Hx as (cells, 1), where H sums w·uuᵀ/Σu over the rows, and u is `gain` times the shares.

    With `noise`, a standard normal for each row, it adds a field whose covariance is H.
    """
    painted = np.zeros((len(lines.rate), 1), np.float32)
    given = flat(gain, x, np.zeros(len(lines.rows)) if noise is None else noise)
    _paint_coupling(lines, *given, painted[:, 0])
    return painted


def distances_along(lines: Lines, count: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and standard deviation of each row's distance, and equally likely ones, in Mpc/h.

    The last are (rows, `count`), and rise. A row whose line meets no cell with a rate gets NaN.
    """
    rows = len(lines.rows)
    moments, likely = np.full((2, rows), np.nan), np.full((rows, count), np.nan)
    _find_distances(lines, moments, likely)
    return moments[0], moments[1], likely


@kernel
def _paint_shares(lines: Lines, painted: np.ndarray) -> None:
    rows, depth, box, rate, own_effect, cells, line = lines
    for n in range(len(rows)):
        count, weight, sharpness = _trace(rows[n], depth, box, cells, line), rows[n, WEIGHT], 0.0
        count = _weigh(count, cells, line, rate, own_effect, weight)
        for i in range(count):
            sharpness += line[_SHARE, i] * line[_SHARE, i]
        for i in range(count):
            painted[cells[i], 0] += weight * line[_SHARE, i]
            painted[cells[i], 1] += weight * line[_SHARE, i] * sharpness


@kernel
def _paint_coupling(
    lines: Lines, gain: np.ndarray, x: np.ndarray, noise: np.ndarray, painted: np.ndarray
) -> None:
    rows, depth, box, rate, own_effect, cells, line = lines
    u = line[_SHARE]
    for n in range(len(rows)):
        count, weight = _trace(rows[n], depth, box, cells, line), rows[n, WEIGHT]
        count, total, seen = _weigh(count, cells, line, rate, own_effect, weight), 0.0, 0.0
        for i in range(count):
            u[i] *= gain[cells[i]]
            total += u[i]
            seen += u[i] * x[cells[i]]
        if total > 0:
            force = weight / total * seen + math.sqrt(weight / total) * noise[n]
            for i in range(count):
                painted[cells[i]] += force * u[i]


@kernel
def _find_distances(lines: Lines, moments: np.ndarray, likely: np.ndarray) -> None:
    rows, depth, box, rate, own_effect, cells, line = lines
    for n in range(len(rows)):
        count = _trace(rows[n], depth, box, cells, line)
        count = _weigh(count, cells, line, rate, own_effect, rows[n, WEIGHT])
        if count > 0:
            moments[0, n], moments[1, n] = _moments(count, line)
            _quantiles(count, line, likely[n])


@kernel
def _lookup(table: np.ndarray, place: float) -> float:
    index = min(max(int(place), 0), len(table) - 2)
    # Unsigned indices are quicker, as they cannot count from the end.
    below, above = table[np.uint64(index)], table[np.uint64(index + 1)]
    return below + (place - index) * (above - below)


@kernel
def _cumulative(deviations: float) -> float:
    place = (min(max(deviations, -_WIDEST), _WIDEST) + _WIDEST) * (_STEPS / (2 * _WIDEST))
    return _lookup(_CUMULATIVE, place)


@kernel
def _enter(towards: float, start: float, corner: float, cell: float) -> tuple:
    """Along one axis: the cell at `start`, the way on, and the distances to and between faces."""
    index = math.floor((towards * start - corner) / cell)
    if towards == 0:
        return index, 0, np.inf, np.inf
    face = corner + (index + (towards > 0)) * cell
    return index, 1 if towards > 0 else -1, face / towards, cell / abs(towards)


@kernel
def _trace(row: np.ndarray, depth: Depth, box: Box, cells: np.ndarray, line: np.ndarray) -> int:
    """Walk through the cells that a row's line crosses, and return how many lie in the box."""
    x, y, z, error = float(row[0]), float(row[1]), float(row[2]), float(row[ERROR])
    seen, per_step = math.sqrt(x * x + y * y + z * z), 1 / depth.step
    redshifts, prior = depth.redshifts, depth.priors[int(row[CAP])]
    observed = _lookup(redshifts, seen * per_step)
    half = REACH * error * depth.step / (_lookup(redshifts, seen * per_step + 1) - observed)
    exact = half < 1e-9 * seen
    near = seen if exact else max(seen - half, 0.0)
    far = seen if exact else min(seen + half, depth.step * (len(redshifts) - 1))
    i, di, next_x, each_x = _enter(x / seen, near, box.corner[0], box.cell[0])
    j, dj, next_y, each_y = _enter(y / seen, near, box.corner[1], box.cell[1])
    k, dk, next_z, each_z = _enter(z / seen, near, box.corner[2], box.cell[2])
    nx, ny, nz = box.shape[0], box.shape[1], box.shape[2]
    if exact:
        cells[0] = (i * ny + j) * nz + k
        line[_CHANCE, 0], line[_NEAR, 0], line[_FAR, 0] = 1.0, seen, seen
        line[_LOW, 0] = line[_HIGH, 0] = 0.0
        return int(0 <= i < nx and 0 <= j < ny and 0 <= k < nz)

    count, per_error = 0, 1 / error
    low = (_lookup(redshifts, near * per_step) - observed) * per_error
    below = _cumulative(low)
    while near < far:
        end = min(next_x, next_y, next_z, far)
        high = (_lookup(redshifts, end * per_step) - observed) * per_error
        above = _cumulative(high)
        if above > below and 0 <= i < nx and 0 <= j < ny and 0 <= k < nz:
            cells[count] = (i * ny + j) * nz + k
            # The prior is read where the Gaussian's weight lies, which is towards its peak.
            lean = min(max((high * high - low * low) * (1 / 24), -0.3), 0.3)
            middle = near + (0.5 - lean) * (end - near)
            line[_CHANCE, count] = (above - below) * _lookup(prior, middle * per_step)
            line[_NEAR, count], line[_FAR, count] = near, end
            line[_LOW, count], line[_HIGH, count] = low, high
            count += 1
        near, low, below = end, high, above
        if next_x == end:
            i, next_x = i + di, next_x + each_x
        elif next_y == end:
            j, next_y = j + dj, next_y + each_y
        else:
            k, next_z = k + dk, next_z + each_z
    return count


@kernel
def _weigh(
    count: int,
    cells: np.ndarray,
    line: np.ndarray,
    rate: np.ndarray,
    own_effect: np.ndarray,
    weight: float,
) -> int:
    """Find the shares r of the `count` traced cells. Returns that, or 0 if none has a rate."""
    plain, own, shares, total = line[_CHANCE], line[_OWN], line[_SHARE], 0.0
    for i in range(count):
        plain[i] *= rate[cells[i]]
        own[i] = 2 * weight * own_effect[cells[i]]
        total += plain[i]
    if not total > 0:
        return 0
    scale = 1.0
    for _ in range(3):
        scale, total = scale / total, 0.0
        for i in range(count):
            # This is near the root of r·exp(κr) = u, which is Lambert's W(κu)/κ.
            shares[i] = scale * plain[i] / math.sqrt(1 + own[i] * scale * plain[i])
            total += shares[i]
    for i in range(count):
        shares[i] *= 1 / total
    return count


@kernel
def _moments(count: int, line: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of the distance. In each cell it is a cut Gaussian."""
    start, shift, squares = line[_NEAR, 0], 0.0, 0.0
    for i in range(count):
        near, far, low, high = line[_NEAR, i], line[_FAR, i], line[_LOW, i], line[_HIGH, i]
        mean, variance = (near + far) / 2, 0.0
        if high - low > 1e-2:
            mass = _ROOT_HALF_PI * (math.erf(high * _ROOT_HALF) - math.erf(low * _ROOT_HALF))
            at_low, at_high = math.exp(-low * low / 2) / mass, math.exp(-high * high / 2) / mass
            offset, unit = at_low - at_high, (far - near) / (high - low)
            variance = (1 + low * at_low - high * at_high - offset * offset) * unit * unit
            # There is more volume on the far side.
            mean = near + (offset - low) * unit + 2 * variance / mean
        shift += line[_SHARE, i] * (mean - start)
        squares += line[_SHARE, i] * ((mean - start) * (mean - start) + variance)
    return start + shift, math.sqrt(max(squares - shift * shift, 0.0))


@kernel
def _quantiles(count: int, line: np.ndarray, likely: np.ndarray) -> None:
    """Fill `likely` with equally likely distances. In each cell they follow a cut Gaussian."""
    i, before = 0, 0.0
    for k in range(len(likely)):
        chance = (k + 0.5) / len(likely)
        while i < count - 1 and before + line[_SHARE, i] < chance:
            before, i = before + line[_SHARE, i], i + 1
        near, far, low, high = line[_NEAR, i], line[_FAR, i], line[_LOW, i], line[_HIGH, i]
        part = (chance - before) / line[_SHARE, i]
        if high - low > 0.1:
            # There is more volume on the far side, which moves the Gaussian's peak.
            peak = min(4 * (far - near) / ((high - low) * (far + near)), 1.0)
            below = (1 - part) * _cumulative(low - peak) + part * _cumulative(high - peak)
            part = (_lookup(_DEVIATIONS, below * _STEPS) + peak - low) / (high - low)
        likely[k] = near + min(max(part, 0.0), 1.0) * (far - near)
