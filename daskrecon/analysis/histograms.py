"""How the values of a field are distributed, alone and against the truth."""

import math
from dataclasses import dataclass

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskrecon.analysis.fields import observed_cells, overdensity
from daskrecon.analysis.reductions import bin_edges, bin_sums, check_mesh, finite, sum_over, total
from daskrecon.analysis.scores import paired
from daskrecon.core.errors import InputError
from daskrecon.core.meshes import Mesh, Meshes
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region
from daskrecon.results import MeshesLike, as_meshes

_MOST_BINS = 100_000
# A linear filter comes as near to 1 + δ = 0 as it likes, which would stretch log bins for nothing.
_LEAST_DENSITY = 0.01


@dataclass(frozen=True)
class DensityHistogram:
    """The distribution of s = ln(1+δ): `counts` cells between `edges`, and the moments of s.

    `kurtosis` is the excess, so it and `skewness` are 0 for a lognormal field. `excluded` counts
    the cells with δ ≤ −1, which have no logarithm and enter neither the bins nor the moments.
    If that is every cell, the moments are NaN.
    """

    edges: np.ndarray
    counts: np.ndarray
    excluded: int
    mean: float
    std: float
    skewness: float
    kurtosis: float


@dataclass(frozen=True)
class CellToCell:
    """`counts[i, j]` cells have a true 1+δ in bin i of `edges` and the field's 1+δ in bin j.

    `excluded` cells fall outside on either axis. `mean[i]` is the field's mean 1+δ over all cells
    whose truth is in bin i, and `true_mean[i]` the truth's own; they are NaN for an empty bin.
    """

    edges: np.ndarray
    counts: np.ndarray
    excluded: int
    mean: np.ndarray
    true_mean: np.ndarray


def density_histogram(delta: MeshesLike | Mesh, *, width: float = 0.2) -> DensityHistogram:
    """The histogram and moments of ln(1+δ). Computes, a chunk at a time, in two passes.

    Parameters
    ----------
    delta : Meshes, result, path or array
        As in `compare`. Of a survey's meshes, only the observed cells count.
    width : float
        The bins' edges are multiples of this.

    Returns
    -------
    DensityHistogram

    Raises
    ------
    InputError
        If a cell is not finite.
    """
    if isinstance(delta := as_meshes(delta), Meshes):
        return histogram_within(overdensity(delta), observed_cells(delta), width)
    return histogram_within(delta, None, width)


def histogram_within(delta: Mesh, observed: Mesh | None, width: float = 0.2) -> DensityHistogram:
    """`density_histogram` of the cells where `observed` is true, or of all."""
    check_mesh(delta, "the field")
    cells = delta.size
    if observed is not None:
        cells, delta = int(total(observed)), da.where(observed, delta, -1)
    if not 0 < width < math.inf:
        raise InputError(f"the width of a bin must be positive and finite, got {width}")
    least, greatest = delta_range(delta, "the field")
    if least > greatest:
        undefined = [math.nan] * 4
        return DensityHistogram(np.array([0, width]), np.zeros(1, int), cells, *undefined)
    low, high = np.log1p([least, greatest])
    if high - low > _MOST_BINS * width:
        raise InputError(f"bins of {width:g} are too narrow for ln(1+δ) from {low:g} to {high:g}")
    edges = np.arange(math.floor(low / width), math.floor(high / width) + 2) * width

    # Powers are summed about the middle of the range, so that a narrow spread does not cancel.
    middle = (low + high) / 2
    sums = sum_over(_log_density_sums, [delta], edges, middle)
    counts = sums[4:].astype(np.int64)
    m1, m2, m3, m4 = sums[:4] / counts.sum()
    variance = m2 - m1**2 if high > low else np.float64(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        skewness = (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5
        kurtosis = (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / variance**2 - 3
    moments = map(float, (middle + m1, np.sqrt(variance), skewness, kurtosis))
    return DensityHistogram(edges, counts, int(cells - counts.sum()), *moments)


def cell_to_cell(
    delta: MeshesLike | Mesh, truth: MeshesLike | Mesh, *, bins: ArrayLike = 60
) -> CellToCell:
    """The 2-D histogram of a field's 1+δ against the truth's. Computes, a chunk at a time.

    Parameters
    ----------
    delta, truth : Meshes, result, path or array
        As in `compare`.
    bins : int or array
        Edges in 1+δ, or a number of logarithmic bins that span both fields, down to 0.01 at the
        lowest.

    Returns
    -------
    CellToCell

    Raises
    ------
    InputError
        For meshes that do not match or are not finite.
    """
    fields = paired(delta, truth)
    names = ("the field", "the truth")
    ranges = [delta_range(mesh, name) for mesh, name in zip(fields, names, strict=True)]
    edges = density_edges(ranges, bins)
    sums = sum_over(_pair_sums, fields, edges)
    counts, (cells, own, true) = sums[:-3].T.astype(np.int64), sums[-3:]
    with np.errstate(invalid="ignore"):
        return CellToCell(
            edges, counts, int(fields[0].size - counts.sum()), own / cells, true / cells
        )


def delta_range(delta: Mesh, name: str) -> tuple[float, float]:
    """The least and the greatest δ above −1: (inf, −inf) if there is none.

    Computes. Raises InputError if a cell is not finite.
    """
    parts = graph.evaluate(*graph.each(_extremes, graph.from_dask(finite(delta, name))))
    return min(least for least, _ in parts), max(greatest for _, greatest in parts)


def density_edges(ranges: list[tuple[float, float]], bins: ArrayLike) -> np.ndarray:
    """Edges in 1+δ as given, or of so many logarithmic bins over these ranges of δ."""
    if np.ndim(bins):
        return bin_edges(bins, 0, 1)
    low = np.clip(1 + min(least for least, _ in ranges), _LEAST_DENSITY, 0.99)
    high = max(1 + max(greatest for _, greatest in ranges), 1.01)
    margin = 1e-6
    return np.exp(bin_edges(bins, math.log(low) - margin, math.log(high) + margin))


def _extremes(delta: np.ndarray) -> tuple[float, float]:
    kept = delta[delta > -1]
    return (float(kept.min()), float(kept.max())) if kept.size else (math.inf, -math.inf)


def _log_density_sums(_: Region, delta: np.ndarray, edges: np.ndarray, middle: float) -> np.ndarray:
    s = np.log1p(delta[delta > -1])
    # The outer edges span the range, but for rounding.
    counts = np.bincount(np.searchsorted(edges[1:-1], s, side="right"), minlength=edges.size - 1)
    s -= middle
    square = s * s
    return np.array([s.sum(), square.sum(), (square * s).sum(), (square * square).sum(), *counts])


def _pair_sums(_: Region, delta: np.ndarray, truth: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Rows of counts [field's bin, truth's bin], then by the truth's bin: cells and both sums."""
    own, true, side = 1 + delta.ravel(), 1 + truth.ravel(), edges.size + 1
    row, column = (np.searchsorted(edges, values, side="right") for values in (own, true))
    counts = np.bincount(row * side + column, minlength=side**2).reshape(side, side)
    return np.vstack([counts[1:-1, 1:-1], *bin_sums(true, edges, [None, own, true])])
