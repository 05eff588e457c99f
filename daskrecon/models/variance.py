"""The posterior variance of every cell, from its surroundings and with no transform.

It is the diagonal of (A + D)⁻¹, where A is the prior's precision and D the likelihood's curvature.
A cell in a medium of even curvature c has the variance 1/(κ(c) + D): κ is the cavity precision,
which comes from the prior and all the other cells. Each cell's medium is the mean of D around it,
weighted by the variance, since a cell that is already pinned down can tell its neighbours no more.
"""

from dataclasses import dataclass

import numpy as np

from daskrecon.core.grid import Grid
from daskrecon.engine.buffers import empty
from daskrecon.engine.chunks import Layout, Region, chunk_regions
from daskrecon.engine.graph import Field, Node, each, evaluate, total, unzip
from daskrecon.engine.halos import Surroundings, each_with_halo
from daskrecon.engine.linalg import cellwise, flat, kernel, product
from daskrecon.fourier.modes import multiplicity
from daskrecon.spectra.covariance import Covariance

# The surroundings are two Gaussians: the share, width and reach of each, in cells. They are a fit
# to exact inverses with masks, for cells of 2 to 8 Mpc/h that hold 0.05 to 100 tracers.
_GAUSSIANS = ((0.96, 0.66, 2), (0.04, 2.8, 7))
_HALO = max(reach for _, _, reach in _GAUSSIANS)
# Eigenvalues are binned, and media tabulated, in even steps of the logarithm about σ₀² or 1/σ₀².
_STEPS_PER_E, _HALF_RANGE = 16, 24
_ENTRIES = 2 * _HALF_RANGE * _STEPS_PER_E + 1
_PLANES_AT_ONCE, _STRIP_CELLS = 32, 2048


@dataclass(frozen=True)
class CellVariances:
    """The rule for one prior and mesh.

    `cavity` is the table of κ, and `taps` has the x, y and z weights of each Gaussian.
    """

    layout: Layout
    prior_variance: float
    cavity: np.ndarray
    taps: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, prior: Covariance, grid: Grid, layout: Layout) -> "CellVariances":
        """Computes, in one pass over the prior's eigenvalues."""
        places = chunk_regions(layout.spectral_chunks)
        binned = total(each(_bin_modes, prior.eigenvalues, places, grid, prior.variance))
        [(modes, sums)] = evaluate(binned)
        modes, precisions = modes[modes > 0], modes[modes > 0] / sums[modes > 0]
        media = np.exp(np.linspace(-_HALF_RANGE, _HALF_RANGE, _ENTRIES)) / prior.variance
        variances = modes / (precisions + media[:, None])
        # This is 1/V − c, where V is the medium's own variance, without the cancellation.
        cavity = variances @ precisions / variances.sum(axis=1)
        taps = tuple(_taps(*gaussian, grid) for gaussian in _GAUSSIANS)
        return cls(layout, prior.variance, cavity, taps)

    def improve(self, variance: Field, curvature: Field, steepness: float) -> tuple[Field, Node]:
        """A better variance, and the sum of the squares of the changes in its logarithm. Lazy.

        `curvature` is that at the optimum for the given `variance`, and `steepness` is that of
        its term. Chunks do not affect the results.
        """
        parts = each_with_halo(
            _improve_chunk, self.layout, _HALO, variance, curvature, self, steepness
        )
        better, squares = unzip(parts, 2)
        return better, total(squares)


def _position(ratio: np.ndarray) -> np.ndarray:
    """Where these multiples of a table's middle entry lie in it."""
    return np.clip((np.log(ratio) + _HALF_RANGE) * _STEPS_PER_E, 0, _ENTRIES - 2)


def _bin_modes(eigenvalues: np.ndarray, region: Region, grid: Grid, variance: float) -> np.ndarray:
    """The number of modes in each bin, and the sum of their eigenvalues."""
    binned = np.zeros((2, _ENTRIES))
    copies = np.tile(multiplicity(grid, region), eigenvalues.shape[1])
    for plane in eigenvalues.reshape(len(eigenvalues), -1):
        bins = _position(plane / variance).astype(np.intp)
        binned += [np.bincount(bins, weights, _ENTRIES) for weights in (copies, copies * plane)]
    return binned


def _taps(share: float, width: float, reach: int, grid: Grid) -> np.ndarray:
    # The surroundings are round in space, so along a cell's longer edges they span fewer cells.
    edges = np.array(grid.cell_size)[:, None] / min(grid.cell_size)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) * edges / width) ** 2)
    return np.cbrt(share) * taps / taps.sum(axis=1, keepdims=True)


def _improve_chunk(
    region: Region,
    variance: Surroundings,
    curvature: Surroundings,
    rule: CellVariances,
    steepness: float,
) -> tuple[np.ndarray, float]:
    dtype = variance.pieces[0][2].dtype
    better, squares = empty(tuple(part.stop - part.start for part in region), dtype), 0.0
    meshes = variance, curvature
    for start in range(0, len(better), _PLANES_AT_ONCE):
        planes = better[start : start + _PLANES_AT_ONCE]
        first = region[0].start + start
        x, y, z = (
            slice(part.start - _HALO, part.stop + _HALO)
            for part in (slice(first, first + len(planes)), *region[1:])
        )
        v, d = (mesh.window((x, y, z)) for mesh in meshes)
        around = _smooth(product(v, d), rule.taps), _smooth(v, rule.taps)
        own = (mesh.window((slice(first, first + len(planes)), *region[1:])) for mesh in meshes)
        planes[:], square = cellwise(_improve_cells, *around, *own, rule, steepness)
        squares += square
    return better, squares


def _improve_cells(
    weighted: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    curvature: np.ndarray,
    rule: CellVariances,
    steepness: float,
) -> tuple[np.ndarray, float]:
    position = _position(weighted / weights * rule.prior_variance)
    cavity = _interpolated(position, rule.cavity.astype(position.dtype))
    # A new variance changes the cell's expected count, and so its mean and its curvature. Without
    # this Newton step towards their common fixed point, a strong bias makes the rounds swing.
    plain, gain = 1 / (cavity + curvature), steepness**2 / 2
    rise = gain * (plain - variance) / (1 + curvature * (gain * plain * plain + 1 / cavity))
    better = 1 / (cavity + curvature * np.exp(rise))
    return better, float(np.square(np.log(better / variance)).sum())


@kernel
def _interpolated(positions: np.ndarray, table: np.ndarray) -> np.ndarray:
    values = np.empty_like(positions)
    for i in range(positions.size):
        # A NaN must not become an index.
        below = int(positions[i]) if positions[i] > 0 else 0
        values[i] = table[below] + (positions[i] - below) * (table[below + 1] - table[below])
    return values


def _smooth(window: np.ndarray, gaussians: tuple[np.ndarray, ...]) -> np.ndarray:
    """The weighted mean around each cell of a window, less its halo."""
    out = empty(tuple(n - 2 * _HALO for n in window.shape), window.dtype)
    out.fill(0)
    planes = empty((len(out), window[0].size), window.dtype)
    for taps in gaussians:
        _add_smoothed(*flat(window), *window.shape[1:], taps.astype(window.dtype), planes, out)
    return out


@kernel
def _add_smoothed(
    window: np.ndarray, ny: int, nz: int, taps: np.ndarray, planes: np.ndarray, out: np.ndarray
) -> None:
    """Planes are flat and keep their z halo, so that every pass is one long vector loop."""
    skip, size = _HALO - taps.shape[1] // 2, ny * nz
    rows = np.empty(out.shape[1] * nz, out.dtype)
    # A strip of all planes stays in the cache while each of them is read by many taps.
    for start in range(0, size, _STRIP_CELLS):
        for i in range(len(out)):
            strip = planes[i, start : start + _STRIP_CELLS]
            strip[:] = 0
            _add_shifted(window[(i + skip) * size + start :], size, taps[0], strip)
    for i in range(len(out)):
        rows[:] = 0
        _add_shifted(planes[i, skip * nz :], nz, taps[1], rows)
        for j in range(out.shape[1]):
            _add_shifted(rows[j * nz + skip :], 1, taps[2], out[i, j])


@kernel
def _add_shifted(source: np.ndarray, stride: int, taps: np.ndarray, out: np.ndarray) -> None:
    """Five taps at a time, which is a whole share of each Gaussian's, to spare stores."""
    for k in range(0, taps.size, 5):
        a, b, c = source[k * stride :], source[(k + 1) * stride :], source[(k + 2) * stride :]
        d, e = source[(k + 3) * stride :], source[(k + 4) * stride :]
        of_a, of_b, of_c, of_d, of_e = taps[k : k + 5]
        for i in range(out.size):
            out[i] += of_a * a[i] + of_b * b[i] + of_c * c[i] + of_d * d[i] + of_e * e[i]
