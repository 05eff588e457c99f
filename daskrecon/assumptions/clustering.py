"""How strongly tracers cluster on large scales, beside what the prior expects of the matter.

With the weights W of Feldman, Kaiser & Peacock (1994), the fluctuations are F = W(N − R), where
R = n̄w. Their power in a band of k, Σ g(k)|F(k)|², is also a sum over cells, Σ F·(g ∗ F). So it
can be totalled by distance, and by blocks of space, whose scatter gives its error. For matter of
covariance S the same sum would be Σ u·((gS) ∗ u), with u = WR, whatever the survey's shape.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError, positive
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh, Meshes
from daskrecon.engine.chunks import Region, as_pencils, chunk_regions, plan_layout
from daskrecon.engine.graph import Field, Node, each, evaluate, from_dask, total, unzip
from daskrecon.fourier.convolution import kernel_field, multiply_modes
from daskrecon.fourier.pencils import PencilFFT
from daskrecon.gridding.coarsen import coarsen, largest_factor
from daskrecon.spectra.covariance import Power, covariance

# h/Mpc. Errors of the selection live below the band, and fingers of God above it.
BAND = (0.02, 0.15)
TYPICAL_WAVENUMBER = 0.1
# Mpc/h. Cells this large still resolve the band, and blocks this large are all but independent.
_COARSEST_CELL, SMALLEST_BLOCK = 10.0, 50.0
_MOST_BLOCKS, _SHELLS = 1000, 24
_DTYPE = np.dtype(np.float32)


@dataclass(frozen=True)
class Clustering:
    """Sums over cells, each of shape (blocks, shells), for shells at `distances` in Mpc/h.

    `found` is the tracers' power in the band, less their shot noise, and `expected` is the
    matter's. `excess` is each part's share in the error of the mean density.
    """

    found: np.ndarray
    expected: np.ndarray
    excess: np.ndarray
    distances: np.ndarray
    galaxies: float

    @property
    def blocks(self) -> float:
        """How many blocks of equal weight the data amount to."""
        weights = self.expected.sum(axis=1)
        return float(weights.sum() ** 2 / (weights @ weights))

    def covariance(self, ratios: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """That of Σ basis·(found − ratios·expected) over shells; `basis` is (shells, n)."""
        fitted = ratios * self.expected
        # The power goes as 1/n̄², so an error of the mean density moves it everywhere.
        through_mean = 2 * np.outer(self.excess.sum(axis=1), fitted.sum(axis=0))
        misses = (self.found - fitted - through_mean) @ basis
        return misses.T @ misses * self.blocks / max(self.blocks - basis.shape[1], 1)


def as_poisson(meshes: Meshes) -> Meshes:
    """Sums of weights in units of ⟨w²⟩/⟨w⟩, in which their variance is their mean. Lazy."""
    unit = positive(meshes.attrs.get("weight_unit", 1), "the attribute weight_unit")
    relative = meshes.arrays.get("relative_weight")
    if unit == 1 and relative is None:
        return meshes
    arrays = {name: mesh for name, mesh in meshes.arrays.items() if name != "relative_weight"}
    arrays["counts"] = meshes["counts"] / unit
    if relative is not None:
        arrays["counts"] = arrays["counts"] / relative
        arrays["completeness"] = arrays.get("completeness", 1) / relative
    return replace(meshes, arrays=arrays, attrs={**meshes.attrs, "weight_unit": 1.0})


def clustering(
    counts: Mesh,
    completeness: Mesh | None,
    grid: Grid,
    power: Power,
    reach: tuple[float, float] | None,
) -> Clustering:
    """The clustering of Poisson `counts`, on a coarse mesh in chunks. Computes.

    `reach` is a survey's range of distances from (0, 0, 0); a periodic box has None, and one shell.
    """
    factor = largest_factor(grid, _COARSEST_CELL)
    grid = Grid([n // factor for n in grid.shape], grid.box, grid.origin)
    fft = PencilFFT(layout := plan_layout(grid.shape, _DTYPE))

    def coarse(mesh: Mesh) -> Field:
        return from_dask(as_pencils(coarsen(mesh, factor).astype(_DTYPE), layout))

    n = each(np.asarray, coarse(counts))
    w = each(np.ones_like, n) if completeness is None else each(np.asarray, coarse(completeness))
    typical = float(power(np.array([TYPICAL_WAVENUMBER]))[0]) / grid.cell_volume
    [(galaxies, volume)] = evaluate(total(each(_plain_sums, n, w)), keep=[n, w])
    if not (0 < galaxies < math.inf and 0 < volume < math.inf):
        raise InputError("a bias needs counts and a completeness that are finite, and not all 0")
    weights = each(_weights, w, float(galaxies / volume * typical))
    [sums] = evaluate(total(each(_weighted_sums, n, w, weights)))
    nbar = sums[0] / sums[1]
    noise = sums[2] / (nbar**2 * sums[3]) * grid.cell_volume

    band = kernel_field(_Band(power, noise), grid, layout, _DTYPE)
    matter = covariance(power, grid, fft, _DTYPE, lognormal=False).eigenvalues
    band_by_lag, matter_by_lag = (
        fft.inverse(each(np.asarray, spectrum, np.complex64)) for spectrum in (band, matter)
    )
    both = each(np.real, fft.forward(each(np.multiply, band_by_lag, matter_by_lag)))
    fluctuation, window, shot = unzip(each(_weighted, n, w, weights, float(nbar)), 3)
    around = fft.convolve(fluctuation, multiply_modes, band)
    found = each(_found, fluctuation, around, shot, Node(np.take, band_by_lag[0], 0))
    expected = each(np.multiply, window, fft.convolve(window, multiply_modes, both))

    edges = np.linspace(*reach, _SHELLS + 1) if reach else np.array([0.0, 0.0])
    places = chunk_regions(layout.chunks)
    [binned] = evaluate(total(each(_binned, places, grid, edges, found, expected, fluctuation)))
    middles = (edges[1:] + edges[:-1]) / 2
    return Clustering(binned[0], binned[1], binned[2] / sums[0], middles, float(galaxies))


@dataclass(frozen=True)
class _Band:
    """g(k), which weights each mode by what it tells. Soft edges keep its kernel short."""

    power: Power
    noise: float

    def __call__(self, k: np.ndarray) -> np.ndarray:
        k = np.clip(k, 1e-3, 0.5)
        edges = 1 / (1 + (BAND[0] / k) ** 6) / (1 + (k / BAND[1]) ** 16)
        signal = self.power(k)
        # Exact zeros spare single precision its slow, tiny numbers.
        return np.where(edges > 1e-6, edges * signal * self.noise / (signal + self.noise) ** 2, 0)


def _plain_sums(n: np.ndarray, w: np.ndarray) -> tuple[float, float]:
    return n.sum(dtype=np.float64), w.sum(dtype=np.float64)


def _weights(w: np.ndarray, signal_to_noise: float) -> np.ndarray:
    return 1 / (1 + w * signal_to_noise)


def _weighted_sums(n: np.ndarray, w: np.ndarray, weights: np.ndarray) -> tuple[Any, ...]:
    parts = weights * n, weights * w, weights**2 * n, np.square(weights * w, dtype=np.float64)
    return tuple(part.sum(dtype=np.float64) for part in parts)


def _weighted(n: np.ndarray, w: np.ndarray, weights: np.ndarray, nbar: float) -> tuple[Any, ...]:
    """F, u and the variance of F's shot noise."""
    return weights * (n - nbar * w), weights * nbar * w, weights**2 * n


def _found(own: np.ndarray, around: np.ndarray, shot: np.ndarray, at_no_lag: float) -> np.ndarray:
    return own * around - at_no_lag * shot


def _binned(region: Region, grid: Grid, edges: np.ndarray, *meshes: np.ndarray) -> np.ndarray:
    """The sums of each mesh by block and by shell."""
    side = max(SMALLEST_BLOCK, (math.prod(grid.box) / _MOST_BLOCKS) ** (1 / 3))
    blocks = np.clip(np.floor_divide(grid.box, side).astype(int), 1, grid.shape)
    cells = np.ix_(*(np.arange(part.start, part.stop) for part in region))
    i, j, k = (cells[axis] * blocks[axis] // grid.shape[axis] for axis in range(3))
    bins, shells = (i * blocks[1] + j) * blocks[2] + k, len(edges) - 1
    if shells > 1:
        x, y, z = (grid.centres(axis)[cells[axis]] for axis in range(3))
        bins = bins * shells + np.searchsorted(edges[1:-1] ** 2, x * x + y * y + z * z)
    sums = [np.bincount(bins.ravel(), mesh.ravel(), blocks.prod() * shells) for mesh in meshes]
    return np.reshape(sums, (len(meshes), -1, shells))
