"""The long modes of a Newton step, found on a coarse mesh in one task.

Where there are no data to screen it, the prior reaches far beyond any tile's halo, and is too soft
for any shift of splitting. Cubic B-splines carry values between the two meshes: cruder weights
would alias the large gradient at high k into the long modes, which the prior magnifies.
"""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.engine import buffers, graph, runtime
from daskrecon.engine.chunks import Region, Shape
from daskrecon.engine.linalg import dot, flat, kernel
from daskrecon.fourier.convolution import multiply_modes
from daskrecon.models.priors import prior_in_one_chunk
from daskrecon.solvers.cg import conjugate_gradients, preconditioner
from daskrecon.solvers.problem import Expansion
from daskrecon.spectra.covariance import EigenvalueTable

# A coarse cell is this many cells wide, or wider if the coarse mesh would pass the largest side.
_SPACING, _LARGEST_SIDE = 4, 128
_REDUCTION, _MOST_ITERATIONS = 0.02, 100
# The splines' blur is undone for the modes of which they pass more than this share of the power.
_FAINTEST = 0.1
_CACHED_CELLS = 4096


class Share(NamedTuple):
    """What one chunk adds to these x and y `rows` of each coarse mesh."""

    rows: tuple[np.ndarray, np.ndarray]
    meshes: np.ndarray


class Correction(NamedTuple):
    """A `move` of x and its `force` A·move, as coarse meshes for a mesh of `shape`."""

    move: np.ndarray
    force: np.ndarray
    shape: Shape

    def on(self, window: Region) -> tuple[np.ndarray, np.ndarray]:
        """Both, interpolated to these cells."""
        rows, weights = zip(*map(_splines, window, self.shape), strict=True)
        x, y, z = (w.T.astype(self.move.dtype) for w in weights)
        move, force = (_along_axes(mesh[np.ix_(*rows)], x, y, z) for mesh in self[:2])
        return move, force


def restrict(region: Region, shape: Shape, *blocks: np.ndarray) -> Share:
    """A chunk's share of the local means of each block's mesh."""
    rows, weights = zip(*map(_splines, region, shape), strict=True)
    x, y, z = (
        (w * _coarse(n) / n).astype(blocks[0].dtype) for w, n in zip(weights, shape, strict=True)
    )
    return Share(rows[:2], np.stack([_along_axes(block, x, y, z) for block in blocks]))


def joined(shares: list[Share], shape: Shape) -> np.ndarray:
    """The coarse meshes that the chunks' shares add up to."""
    meshes = np.zeros((len(shares[0].meshes), *map(_coarse, shape)), shares[0].meshes.dtype)
    for (rows, columns), part in shares:
        meshes[:, rows[:, None], columns] += part
    return meshes


def correction(shares: list[Share], table: EigenvalueTable) -> Correction:
    """Solve (A + D)·move = −g, from the chunks' shares of the gradient g and the curvature D."""
    gradient, curvature = joined(shares, table.shape)
    x, y, z = gradient.shape
    with runtime.serial():
        prior = prior_in_one_chunk(table.on((x, y, z), table.shape), (x, y, z))
        sharpening = (multiply_modes, graph.in_one_chunk(_sharpening((x, y, z), gradient.dtype)))
        residual = prior.fft.convolve(graph.in_one_chunk(-gradient), *sharpening)
        diagonal = graph.in_one_chunk(curvature)
        moments = float(curvature.mean(dtype="f8")), dot(curvature, curvature) / curvature.size
        parabola = Expansion(residual, residual, diagonal, graph.Node(tuple, moments))
        step, _ = conjugate_gradients(
            residual,
            preconditioner(prior, parabola, *moments),
            _REDUCTION,
            0.0,
            lambda iterations: iterations < _MOST_ITERATIONS,
        )
        step = prior.fft.convolve(step, *sharpening)
        move, force = graph.evaluate(*step, *prior.precision(step))
    return Correction(move.copy(), force.copy(), table.shape)


def rms_move(found: Correction) -> float:
    """How far the long modes are from their answer."""
    return math.sqrt(np.mean(np.square(found.move, dtype=np.float64)))


def mean_squares(found: Correction, coverage: np.ndarray) -> list[float]:
    """The move's, over observed cells and over the others. `coverage` is the observed share."""
    squares, inside = np.square(found.move, dtype=np.float64), np.clip(coverage[0], 0, 1)
    return [float(np.vdot(w, squares) / max(w.sum(), 1)) for w in (inside, 1 - inside)]


def precision_at_limit(table: EigenvalueTable) -> float:
    """The prior's, for the shortest wave that the coarse mesh holds along any axis."""
    x, y, z = map(_coarse, table.shape)
    values = table.on((x, y, z), table.shape)
    limits = (values[x // 2, 0, 0], values[0, y // 2, 0], values[0, 0, z // 2])
    along_long_axes = (value for value, n in zip(limits, (x, y, z), strict=True) if n > 1)
    return 1 / float(max(along_long_axes, default=values[0, 0, 0]))


def _sharpening(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """The half spectrum that undoes the blur of one pass through the splines."""
    waves = (np.fft.fftfreq(shape[0]), np.fft.fftfreq(shape[1]), np.fft.rfftfreq(shape[2]))
    x, y, z = np.ix_(*((np.sinc(wave) ** 4).astype(dtype) for wave in waves))
    passed = x * y * z
    return passed * (1 + _FAINTEST) / (passed * passed + _FAINTEST)


def _coarse(length: int) -> int:
    return min(math.ceil(length / _SPACING), _LARGEST_SIDE)


def _splines(cells: slice, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The coarse points that these cells of an axis touch, and the weights [point, cell]."""
    points = _coarse(length)
    place = np.arange(cells.start, cells.stop) * points / length
    near = np.floor(place).astype(int) + np.arange(-1, 3)[:, None]
    distance = np.abs(place - near)
    values = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    rows, index = np.unique(near % points, return_inverse=True)
    weights = np.zeros((rows.size, place.size))
    np.add.at(weights, (index.reshape(near.shape), np.arange(place.size)), values)
    return rows, weights


def _along_axes(block: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A matrix applied along each axis. z, the dearest, is done where the block is smallest."""
    if z.shape[0] > z.shape[1]:
        return _along_x(y @ (block @ z.T), x)
    return (y @ _along_x(block, x)) @ z.T


def _along_x(block: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """This pass meets every cell, so it skips the matrix's zeros, which BLAS would not."""
    out = buffers.empty((len(matrix), *block.shape[1:]), block.dtype)
    _add_planes(*flat(block), np.ascontiguousarray(matrix), out.reshape(len(out), -1))
    return out


@kernel
def _add_planes(planes: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    size = out.shape[1]
    for start in range(0, size, _CACHED_CELLS):
        for row in range(len(out)):
            cached = out[row, start : start + _CACHED_CELLS]
            cached[:] = 0
            for plane, weight in enumerate(matrix[row]):
                if weight != 0:
                    cells = planes[plane * size + start :]
                    for i in range(cached.size):
                        cached[i] += weight * cells[i]
