"""The cosmic web: void, sheet, filament or knot, from the tidal tensor (Hahn et al. 2007)."""

import math
from itertools import combinations_with_replacement
from numbers import Real

import dask.array as da
import numpy as np

from daskrecon.analysis.arrays import WEB_CLASSES, WEB_VOTES, Kind, samples_of
from daskrecon.analysis.fields import as_density, overdensity
from daskrecon.analysis.reductions import finite, sum_over
from daskrecon.analysis.resampling import further_smoothing
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.engine import graph
from daskrecon.engine.chunks import Layout, Region, chunk_regions, float_type, layout_of
from daskrecon.engine.linalg import cellwise, dot
from daskrecon.fourier.convolution import real_field
from daskrecon.fourier.modes import potential, slopes, wavevectors
from daskrecon.fourier.pencils import PencilFFT
from daskrecon.results import MeshesLike

# An eigenvalue must pass the threshold by this many roundings of the field's rms. Two of a plane
# wave's are zero, and would otherwise count or not by chance.
_ROUNDINGS = 16


def web(field: MeshesLike, *, smoothing: float = 4.0, threshold: float = 0.0) -> Meshes:
    """Class each cell by how many eigenvalues of the tidal tensor exceed a threshold.

    The tensor is T_ij(k) = k_i·k_j·δ(k)/k² of the smoothed δ, so its trace is that δ less its mean.
    Computes, one draw or sample at a time.

    Parameters
    ----------
    field : Meshes, result or path
        A density. For a survey, use the posterior mean.
    smoothing : float
        The standard deviation of a Gaussian, in Mpc/h. Any that the field has counts towards it.
    threshold : float
        In the unit of δ.

    Returns
    -------
    Meshes
        The field's own arrays, and `web_class`: 0 void, 1 sheet, 2 filament or 3 knot. With draws
        or samples, `web_void`, `web_sheet`, `web_filament` and `web_knot` are the shares of them in
        each class, and `web_probability` is the share that agrees with `web_class`.

    Raises
    ------
    InputError
        For a field that has no δ or is not finite, or an unusable smoothing or threshold.
    """
    if not (isinstance(threshold, Real) and math.isfinite(threshold)):
        raise InputError(f"--threshold must be a finite number, got {threshold!r}")
    meshes = as_density(field, "web")
    radius, delta = further_smoothing(meshes, smoothing), overdensity(meshes)
    layout = layout_of(delta)

    def classify(mesh: da.Array) -> graph.Field:
        return _classes(finite(mesh, meshes.source), meshes.grid, layout, radius, float(threshold))

    classes = classify(delta)
    graph.evaluate(keep=[classes])
    arrays = {"web_class": graph.to_dask(classes, layout.chunks, np.int8)}
    if samples := samples_of(meshes):
        votes: graph.Field | None = None
        for sample in samples:
            votes = graph.each(_with_vote, classify(sample), votes)
            graph.evaluate(keep=[votes])
        for name, voted in (("web_probability", classes), *zip(WEB_VOTES, range(4), strict=True)):
            shares = graph.each(_share, votes, voted, len(samples))
            arrays[name] = graph.to_dask(shares, layout.chunks, np.float32)
    carried = {n: array for n, array in meshes.arrays.items() if Kind.of(n) is not Kind.CLASS}
    own = {"web_smoothing": float(smoothing), "web_threshold": float(threshold)}
    return Meshes(meshes.grid, arrays | carried, {**meshes.attrs, **own}, meshes.source)


def volume_shares(classed: Meshes) -> dict[str, float]:
    """The share of the observed cells in each class. Computes."""
    meshes = [classed[name] for name in ("web_class", "completeness") if name in classed]
    cells = sum_over(_cells_by_class, meshes)
    return dict(zip(WEB_CLASSES, cells / max(cells.sum(), 1), strict=True))


def _cells_by_class(_: Region, classes: np.ndarray, completeness: np.ndarray | float = 1) -> list:
    return [np.count_nonzero((classes == n) & (completeness > 0)) for n in range(len(WEB_CLASSES))]


def _classes(
    delta: da.Array, grid: Grid, layout: Layout, radius: float, threshold: float
) -> graph.Field:
    """Each cell's class, as int8. Lazy."""
    dtype, fft = float_type(delta.dtype), PencilFFT(layout)
    blocks = real_field(delta, layout)
    squares = graph.total(graph.each(dot, blocks, blocks))
    level = graph.Node(_level, threshold, squares, grid.size, dtype)
    places = chunk_regions(layout.spectral_chunks)
    modes = graph.each(potential, fft.forward(blocks), places, grid, radius)
    tensor = [
        fft.inverse(graph.each(_second_derivative, modes, places, grid, i, j))
        for i, j in combinations_with_replacement(range(3), 2)
    ]
    return graph.each(np.asarray, graph.each(cellwise, _count_above, *tensor, level), np.int8)


def _level(threshold: float, squares: float, cells: int, dtype: np.dtype) -> float:
    return threshold + _ROUNDINGS * float(np.finfo(dtype).eps) * math.sqrt(squares / cells)


def _second_derivative(modes: np.ndarray, region: Region, grid: Grid, i: int, j: int) -> np.ndarray:
    k = wavevectors(grid, region) if i == j else slopes(grid, region)
    return modes * (k[i] * k[j]).astype(modes.real.dtype)


def _count_above(*arguments: np.ndarray) -> np.ndarray:
    """How many eigenvalues of (xx, xy, xz, yy, yz, zz) exceed a level, without finding them.

    A turn about x makes the tensor tridiagonal. Less the level, it then has as many positive pivots
    as positive eigenvalues, and rounding cannot upset that count (Sturm).
    """
    xx, xy, xz, yy, yz, zz, level = (np.asarray(part, np.float64) for part in arguments)
    across = np.sqrt(xy**2 + xz**2)
    cos, sin = np.where(across > 0, xy / across, 1), np.where(across > 0, xz / across, 0)
    middle = cos**2 * yy + 2 * cos * sin * yz + sin**2 * zz
    corner = cos * sin * (zz - yy) + (cos**2 - sin**2) * yz
    first = xx - level
    second = middle - level - across**2 / first
    third = yy + zz - middle - level - corner**2 / second
    return np.count_nonzero([first > 0, second > 0, third > 0], axis=0)


def _with_vote(classes: np.ndarray, votes: np.ndarray | None) -> np.ndarray:
    """The votes for each class so far, along a first axis."""
    new = classes == np.arange(len(WEB_CLASSES))[:, None, None, None]
    return new.astype(np.uint32) if votes is None else votes + new


def _share(votes: np.ndarray, voted: np.ndarray | int, samples: int) -> np.ndarray:
    return np.choose(voted, votes).astype(np.float32) / samples
