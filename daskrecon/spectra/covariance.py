"""The eigenvalues of S and S_L on a mesh, built chunk by chunk in the spectral layout.

From a small table of them, a task can make those of a smaller mesh.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid
from daskrecon.engine.chunks import Layout, Region, Shape, chunk_regions
from daskrecon.engine.graph import Field, Node, each, evaluate, total, unzip
from daskrecon.fourier.kernels import complex_type
from daskrecon.fourier.modes import mirrored, multiplicity, wavevectors
from daskrecon.fourier.pencils import PencilFFT
from daskrecon.spectra.power import PowerSpectrum

Power = Callable[[np.ndarray], np.ndarray]
# Eigenvalues are raised to this share of the variance of a cell.
_FLOOR = 1e-3
_TILE_MODES = 2**16
# On each axis the table has all of the longest modes, and an even spread of the others.
_LONGEST, _OTHERS = 48, 80


@dataclass(frozen=True)
class Covariance:
    """Held eigenvalues; the diagonals of the matrix and its inverse; the share of modes raised."""

    eigenvalues: Field
    variance: float
    stiffness: float
    raised: float


def covariance(
    power: Power,
    grid: Grid,
    fft: PencilFFT,
    dtype: np.dtype,
    *,
    lognormal: bool,
    cell_average: bool = True,
) -> Covariance:
    """S, the covariance of δ, or with `lognormal` S_L = ln(1 + S), that of ln(1 + δ). Computes.

    `power` gives P in (Mpc/h)³ at k > 0 in h/Mpc. Without `cell_average` the eigenvalues of S are
    the bare P(k)/V_cell. Raises InputError for a P that is negative or not finite, or that no
    lognormal field can have.
    """
    places = chunk_regions(fft.layout.spectral_chunks)
    values = each(_eigenvalues, places, power, grid, dtype, cell_average)
    variance = total(each(_share_of_mean, values, places, grid))
    if lognormal:
        correlation = fft.inverse(each(np.asarray, values, complex_type(dtype)))
        source = getattr(power, "source", "the power spectrum")
        values = each(_real_part, fft.forward(each(_log_correlation, correlation, source)))
        variance = Node(np.log1p, variance)
    longest = total(each(_longest_mode, values, places, grid))
    values, sums = unzip(each(_floored, values, places, grid, longest, variance), 2)
    [summary] = evaluate(total(sums), keep=[values])
    return Covariance(values, *summary.tolist())


def check_power(power: Power | None, grid: Grid) -> Power:
    """`power`, if it is a function of k, or InputError. Warns if a table stops short of `grid`."""
    if not callable(power):
        raise InputError(
            "the prior needs a P(k); give power=, as a table's path, a PowerSpectrum, a pair "
            "(k, P) or a function of k"
        )
    nyquist = np.pi / min(grid.cell_size)
    if isinstance(power, PowerSpectrum) and nyquist > power.k[-1]:
        warn(
            f"{power.source} ends at k = {power.k[-1]:.3g} h/Mpc, short of the mesh's Nyquist "
            f"wavenumber {nyquist:.3g}; it is continued as a power law"
        )
    return power


@dataclass(frozen=True)
class EigenvalueTable:
    """`values` at the `modes` (whole numbers, not negative) of each axis of a mesh of `shape`."""

    shape: Shape
    modes: tuple[np.ndarray, ...]
    values: np.ndarray

    def on(self, shape: Shape, sides: Sequence[int]) -> np.ndarray:
        """The half spectrum of a mesh of `shape`, whose `sides` are given in this one's cells."""
        values = self.values
        for axis, (n, side) in enumerate(zip(shape, sides, strict=True)):
            wanted, known = np.arange(n // 2 + 1) * self.shape[axis] / side, self.modes[axis]
            place = np.interp(wanted, known, np.arange(known.size))
            below = place.astype(int)
            share = np.expand_dims(place - below, tuple(range(1, 3 - axis))).astype(values.dtype)
            above = values.take(np.minimum(below + 1, known.size - 1), axis)
            values = (1 - share) * values.take(below, axis) + share * above
        x, y = (mirrored(np.arange(n), n) for n in shape[:2])
        return np.ascontiguousarray(values[x[:, None], y])


def eigenvalue_table(eigenvalues: Field, layout: Layout) -> Node:
    """The EigenvalueTable, of 8 MiB at most in float32, of a function even in each k. Lazy."""
    places = chunk_regions(layout.spectral_chunks)
    return Node(_join, list(each(_entries, eigenvalues, places, layout.shape)), layout.shape)


def _eigenvalues(
    region: Region, power: Power, grid: Grid, dtype: np.dtype, cell_average: bool
) -> np.ndarray:
    kx, ky, kz = (k.ravel() for k in wavevectors(grid, region))
    nx = kx.size
    # A chunk holds whole x lines, which are even in kx: half of each is enough.
    axes = zip((np.abs(kx[: nx // 2 + 1]), ky, kz), grid.cell_size, strict=True)
    (x2, x_window), (y2, y_window), (z2, z_window) = (_images(*a, cell_average) for a in axes)
    half = np.zeros((x2.shape[1], ky.size, kz.size))
    rows = max(_TILE_MODES // (ky.size * kz.size), 1)
    power_of_square, (x2, y2, z2) = _by_square(power, grid, (x2, y2, z2), half.size)
    for j, k in itertools.product(range(len(y2)), range(len(z2))):
        across = y2[j][:, None] + z2[k]
        window = y_window[j][:, None] * z_window[k] / grid.cell_volume
        for i, start in itertools.product(range(len(x2)), range(0, len(half), rows)):
            tile = slice(start, start + rows)
            term = power_of_square(x2[i, tile, None, None] + across)
            half[tile] += term * window * x_window[i, tile, None, None]
    if not (half.min() >= 0 and half.max() < np.finfo(dtype).max):
        raise InputError("the power spectrum must be finite and not negative at every k")
    return mirrored(half.astype(dtype), nx)


def _images(k: np.ndarray, cell: float, cell_average: bool) -> tuple[np.ndarray, np.ndarray]:
    """k² and the squared window of a cell, with a row for each alias of the modes on one axis."""
    if not cell_average:
        return k[None] ** 2, np.ones((1, k.size))
    aliases = k + 2 * np.pi / cell * np.arange(-1, 2)[:, None]
    return aliases**2, np.sinc(aliases * cell / (2 * np.pi)) ** 2


def _by_square(
    power: Power, grid: Grid, squares: tuple[np.ndarray, ...], modes: int
) -> tuple[Power, tuple[np.ndarray, ...]]:
    """P as a function of k², and each axis's k² in the unit that it takes.

    In a cubic box k² is a whole multiple of the fundamental's, so one table of P serves all.
    """
    unit = (2 * np.pi / grid.box[0]) ** 2
    largest = round(sum(square.max() for square in squares) / unit)
    if len(set(grid.box)) > 1 or largest > max(2 * modes, _TILE_MODES):
        return lambda square: _power_at(power, np.sqrt(square)), squares
    k = np.sqrt(unit * np.arange(largest + 1))
    table = np.broadcast_to(_power_at(power, k), k.shape)
    return table.take, tuple(np.rint(square / unit).astype(np.intp) for square in squares)


def _power_at(power: Power, k: np.ndarray) -> np.ndarray:
    # Only a tile's first mode can be k = 0, where P is 0 whatever the function says.
    if k.flat[0] > 0:
        return power(k)
    return np.where(k > 0, power(np.where(k > 0, k, 1.0)), 0.0)


def _share_of_mean(values: np.ndarray, region: Region, grid: Grid) -> float:
    """This chunk's part of the mean over the full spectrum."""
    planes = values.sum(axis=(0, 1), dtype=np.float64)
    return float(planes @ multiplicity(grid, region)) / grid.size


def _log_correlation(correlation: np.ndarray, source: str) -> np.ndarray:
    if correlation.min() <= -1:
        raise InputError(
            f"no lognormal field has the spectrum of {source}: its correlation function on this "
            f"mesh falls to {correlation.min():.3g}, and must stay above −1; check its units and "
            "amplitude, or use a filter with a Gaussian prior"
        )
    return np.log1p(correlation)


def _real_part(modes: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(modes.real)


def _longest_mode(values: np.ndarray, region: Region, grid: Grid) -> float:
    """The eigenvalue of the box's longest mode if this chunk holds it, and otherwise 0."""
    axis = np.argmax([side * (n > 1) for side, n in zip(grid.box, grid.shape, strict=True)])
    index = tuple(int(a == axis) - part.start for a, part in enumerate(region))
    inside = all(0 <= i < n for i, n in zip(index, values.shape, strict=True))
    return float(values[index]) if inside else 0.0


def _floored(
    values: np.ndarray, region: Region, grid: Grid, longest: float, variance: float
) -> tuple[np.ndarray, tuple[float, float, float]]:
    values, floor = values.copy(), _FLOOR * float(variance)
    if not floor > 0:
        raise InputError("the power spectrum is zero on every mode of this mesh")
    if all(part.start == 0 for part in region):
        values[0, 0, 0] = longest
    raised = _share_of_mean(values < floor, region, grid)
    np.maximum(values, floor, out=values)
    means = (_share_of_mean(values, region, grid), _share_of_mean(1 / values, region, grid))
    return values, (*means, raised)


def _modes(length: int) -> np.ndarray:
    last = length // 2
    spread = np.linspace(min(_LONGEST, last), last, _OTHERS).round().astype(int)
    return np.union1d(np.arange(min(_LONGEST, last)), spread)


def _entries(values: np.ndarray, region: Region, shape: Shape) -> tuple[Region, np.ndarray]:
    rows, own = [], []
    for part, modes in zip(region, map(_modes, shape), strict=True):
        rows.append(slice(*np.searchsorted(modes, [part.start, part.stop])))
        own.append(modes[rows[-1]] - part.start)
    return (rows[0], rows[1], rows[2]), values[np.ix_(*own)]


def _join(entries: list[tuple[Region, np.ndarray]], shape: Shape) -> EigenvalueTable:
    modes = tuple(map(_modes, shape))
    values = np.empty([axis.size for axis in modes], entries[0][1].dtype)
    for rows, part in entries:
        values[rows] = part
    return EigenvalueTable(shape, modes, values)
