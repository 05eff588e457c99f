"""Galaxies drawn from a density field, as in the paper's experiments."""

import math

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError, positive
from daskrecon.core.grid import Grid, check_shape
from daskrecon.core.meshes import Mesh, Meshes
from daskrecon.engine import graph, random_draws
from daskrecon.engine.chunks import Region, as_pencils, chunk_regions, layout_of

# Keeps a mock's draws apart from those of a subsample or a chain with the same seed.
_STREAM = int.from_bytes(b"mock")


def mock(
    mesh: Mesh,
    grid: Grid,
    galaxies: float,
    *,
    seed: int,
    radial_scale: float | None = None,
    completeness: Mesh | None = None,
    bias_exponent: float = 1.0,
) -> Meshes:
    """Poisson counts with mean n̄·w·(1+δ)^α. Reads `mesh` once now; the counts are lazy.

    Parameters
    ----------
    mesh : array
        A density in any unit, such as particle counts. 1+δ is `mesh` over its mean.
    grid : Grid
        That of `mesh`.
    galaxies : float
        The expected total before any selection.
    seed : int
        It fixes the counts, for any chunks and workers.
    radial_scale : float, optional
        Multiplies w by exp(−(r/radial_scale)²), with r in Mpc/h from the box's centre.
    completeness : array, optional
        w, which is 1 by default.
    bias_exponent : float
        α.

    Returns
    -------
    Meshes
        `counts`, `completeness` if there is a selection, and the true n̄ as the attribute `nbar`.

    Raises
    ------
    InputError
        For a density or a completeness that is negative, not finite or all zero, and for numbers
        that are not positive.
    """
    check_shape(mesh, grid, "the density")
    seed = random_draws.check_seed(seed)
    positive(galaxies, "the number of galaxies")
    positive(bias_exponent, "the bias exponent")
    if radial_scale is not None:
        positive(radial_scale, "the radial scale")
    layout = layout_of(mesh)
    places = chunk_regions(layout.chunks)
    density = as_pencils(mesh, layout)

    selection = None
    if completeness is not None:
        check_shape(completeness, grid, "the completeness")
        selection = as_pencils(completeness, layout).astype(np.float32)
        _means(selection, 1.0, "the completeness")  # For its checks.
    if radial_scale is not None:
        blocks = graph.each(_radial_selection, places, grid, radial_scale)
        radial = graph.to_dask(blocks, layout.chunks, np.float32)
        selection = radial if selection is None else selection * radial

    mean, mean_of_power = _means(density, bias_exponent, "the density")
    rate = galaxies / grid.size / mean_of_power
    nbar = galaxies / grid.size * (mean**bias_exponent / mean_of_power)
    dtype = np.int32 if galaxies < 2**30 else np.int64
    weights = 1.0 if selection is None else graph.from_dask(selection)
    settings = (grid, rate, bias_exponent, seed, dtype)
    counts = graph.each(_draw, graph.from_dask(density), weights, places, *settings)

    arrays = {"counts": graph.to_dask(counts, layout.chunks, dtype)}
    attrs = {"nbar": nbar, "mock_galaxies": galaxies, "mock_seed": seed}
    attrs["mock_bias_exponent"] = bias_exponent
    if selection is not None:
        arrays["completeness"] = selection
    if radial_scale is not None:
        attrs["mock_radial_scale"] = radial_scale
    return Meshes(grid, arrays, attrs, "the mock")


def _means(mesh: da.Array, exponent: float, name: str) -> tuple[float, float]:
    """The means of `mesh` and of its power, to the same last bit for any chunks."""
    parts = graph.evaluate(*graph.each(_line_sums, graph.from_dask(mesh), exponent))
    bad = sum(part[0] for part in parts)
    if bad:
        raise InputError(
            f"{name} is negative or not finite in {bad:,} cells, where no galaxies can be drawn; "
            "give values ≥ 0 (for a density, counts or 1 + δ)"
        )
    plain, powered = (math.fsum(np.concatenate([part[i] for part in parts])) for i in (1, 2))
    if plain == 0:
        raise InputError(f"{name} is zero everywhere, so there are no galaxies to draw")
    if not 0 < powered < math.inf:
        raise InputError(f"{name} to the power {exponent:g} is out of range; lower the exponent")
    return plain / mesh.size, powered / mesh.size


def _line_sums(block: np.ndarray, exponent: float) -> tuple[int, np.ndarray, np.ndarray]:
    # No chunk cuts a z line, so sums along z are the same in every layout.
    values = np.ascontiguousarray(block, np.float64)
    bad = values.size - np.count_nonzero((values >= 0) & (values < np.inf))
    with np.errstate(invalid="ignore", over="ignore"):
        return int(bad), values.sum(axis=2).ravel(), (values**exponent).sum(axis=2).ravel()


def _radial_selection(region: Region, grid: Grid, scale: float) -> np.ndarray:
    offsets = (grid.centres(a) - grid.origin[a] - grid.box[a] / 2 for a in range(3))
    x, y, z = (np.exp(-((r / scale) ** 2))[part] for r, part in zip(offsets, region, strict=True))
    return (x[:, None, None] * y[:, None] * z).astype(np.float32)


def _draw(
    density: np.ndarray,
    weights: np.ndarray | float,
    region: Region,
    grid: Grid,
    rate: float,
    exponent: float,
    seed: int,
    dtype: type,
) -> np.ndarray:
    mean = density.astype(np.float64)
    mean **= exponent
    mean *= rate
    mean *= weights
    return random_draws.poisson(mean, region, grid.shape, seed, _STREAM).astype(dtype, copy=False)
