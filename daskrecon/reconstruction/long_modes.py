"""The part of a Newton step that no tile can see, found on a coarse mesh in one task.

Where there are no data to screen it, the prior reaches far beyond any halo. Cubic B-splines carry
values between the two meshes: cruder weights would alias the large gradient at high k into the
long modes, which the prior then magnifies a thousandfold.
"""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Region, Shape
from daskrecon.engine.linalg import dot
from daskrecon.models.priors import prior_in_one_chunk
from daskrecon.solvers.cg import conjugate_gradients
from daskrecon.solvers.preconditioners import preconditioner
from daskrecon.solvers.problem import Expansion
from daskrecon.spectra.eigenvalue_table import EigenvalueTable

# A coarse cell is this many cells wide, or wider if the coarse mesh would pass the largest side.
_SPACING, _LARGEST_SIDE = 4, 128
_REDUCTION, _MOST_ITERATIONS = 0.02, 100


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


def correction(shares: list[Share], table: EigenvalueTable) -> Correction:
    """Solve (A + D)·move = −g, from the chunks' shares of the gradient g and the curvature D."""
    x, y, z = map(_coarse, table.shape)
    gradient, curvature = meshes = np.zeros((2, x, y, z), shares[0].meshes.dtype)
    for (rows, columns), part in shares:
        meshes[:, rows[:, None], columns] += part
    with runtime.serial():
        prior = prior_in_one_chunk(table.on((x, y, z), table.shape), (x, y, z))
        residual, diagonal = map(graph.in_one_chunk, (-gradient, curvature))
        moments = float(curvature.mean(dtype="f8")), dot(curvature, curvature) / curvature.size
        parabola = Expansion(residual, residual, diagonal, graph.Node(tuple, moments))
        step, _ = conjugate_gradients(
            residual,
            preconditioner(prior, parabola, *moments),
            _REDUCTION,
            0.0,
            lambda iterations: iterations < _MOST_ITERATIONS,
        )
        move, force = graph.evaluate(*step, *prior.precision(step))
    return Correction(move.copy(), force.copy(), table.shape)


def rms_move(found: Correction) -> float:
    """How far the long modes are from their answer."""
    return math.sqrt(np.mean(np.square(found.move, dtype=np.float64)))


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
        return np.tensordot(x, y @ (block @ z.T), 1)
    return (y @ np.tensordot(x, block, 1)) @ z.T
