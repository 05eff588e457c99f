"""Coarsening and smoothing all the arrays of a mesh file, each as its meaning asks."""

import math
from collections.abc import Callable
from typing import overload

import dask.array as da

from daskrecon.analysis.arrays import Kind, cell_errors, has_logarithm, samples_of
from daskrecon.analysis.reductions import finite
from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh, Meshes, stored_nbar
from daskrecon.fourier import convolution
from daskrecon.gridding.coarsen import check_factor, coarsen
from daskrecon.results import MeshesLike, as_meshes


@overload
def smooth(mesh: Mesh, grid: Grid, radius: float) -> da.Array: ...
@overload
def smooth(mesh: MeshesLike, grid: float | None = None, radius: float | None = None) -> Meshes: ...
def smooth(
    mesh: Mesh | MeshesLike, grid: Grid | float | None = None, radius: float | None = None
) -> da.Array | Meshes:
    """Convolve with a Gaussian, as `smooth(array, grid, 5)` or `smooth(result, 5)`.

    Parameters
    ----------
    mesh : array, Meshes, result or path
        One NumPy or dask array, or all the arrays of a mesh file.
    grid : Grid
        That of an array. The others bring their own, and take the radius in this place.
    radius : float
        The Gaussian's standard deviation, in Mpc/h.

    Returns
    -------
    dask array or Meshes
        Lazy, except that errors are found again from any draws or samples. Without those, errors
        are left out with a warning, as web classes always are.

    Raises
    ------
    InputError
        For a wrong shape or radius and, when `Meshes` are computed, for a cell that is not finite.
    """
    meshes = as_meshes(mesh)
    if not isinstance(meshes, Meshes):
        return convolution.smooth(meshes, grid, radius)  # type: ignore[arg-type]
    if radius is None and not isinstance(grid, Grid):
        grid, radius = None, grid
    if grid not in (None, meshes.grid):
        raise InputError(f"{meshes.source} brings its own grid; give the radius alone")
    return smooth_meshes(meshes, radius)  # type: ignore[arg-type]


def coarsen_meshes(meshes: Meshes, factor: int) -> Meshes:
    """Counts are summed and fields averaged, and n̄ grows with the cell."""
    grid = meshes.grid
    check_factor(grid.shape, factor)
    arrays = _averaged(
        meshes, lambda name, array: coarsen(array, factor, mean=Kind.of(name) is not Kind.COUNTS)
    )
    attrs = {**meshes.attrs, "coarsened_by": factor * meshes.attrs.get("coarsened_by", 1)}
    if nbar := stored_nbar(meshes):
        attrs["nbar"] = nbar * factor**3
    coarse = Grid([n // factor for n in grid.shape], grid.box, grid.origin)
    return Meshes(coarse, arrays, attrs, meshes.source)


def smooth_meshes(meshes: Meshes, radius: float) -> Meshes:
    """Each array convolved with a Gaussian of standard deviation `radius` (Mpc/h)."""

    def smoothed(name: str, array: da.Array) -> da.Array:
        return convolution.smooth(finite(array, f"{name} of {meshes.source}"), meshes.grid, radius)

    arrays = _averaged(meshes, smoothed)
    attrs = {**meshes.attrs, "smoothed_by": math.hypot(radius, meshes.attrs.get("smoothed_by", 0))}
    return Meshes(meshes.grid, arrays, attrs, meshes.source)


def further_smoothing(meshes: Meshes, radius: float) -> float:
    """The Gaussian that brings a field, which may be smoothed already, to `radius` in all.

    Raises InputError for a radius that is unusable, or less than the field's own.
    """
    convolution.check_smoothing(radius)
    own = math.hypot(meshes.attrs.get("smoothing", 0), meshes.attrs.get("smoothed_by", 0))
    if radius < own * (1 - 1e-6):
        raise InputError(
            f"{meshes.source} is smoothed on {own:g} Mpc/h already, so --smoothing cannot be "
            f"{radius:g}; ask for {own:g} or more, or start from the unsmoothed field"
        )
    return math.sqrt(max(radius - own, 0) * (radius + own))


def _averaged(meshes: Meshes, average: Callable[[str, da.Array], da.Array]) -> dict[str, da.Array]:
    """`average(name, array)` of those that have one, and their errors if samples give them."""
    kinds = {name: Kind.of(name) for name in meshes.arrays}
    arrays = {n: meshes[n] for n, kind in kinds.items() if kind not in (Kind.ERROR, Kind.CLASS)}
    if not arrays:
        raise InputError(f"{meshes.source} holds only {', '.join(kinds)}, which cannot be averaged")
    if "data" in arrays and "mask" in arrays:
        # Where nothing was observed a measured field may hold anything, which must not spread.
        arrays["data"] = da.where(arrays["mask"] > 0, arrays["data"], 0)
    arrays = {name: average(name, array) for name, array in arrays.items()}
    if samples := samples_of(Meshes(meshes.grid, arrays)):
        arrays |= cell_errors(samples, has_logarithm(meshes))
    if errors := [n for n, kind in kinds.items() if kind is Kind.ERROR and n not in arrays]:
        warn(
            f"leaving out {' and '.join(errors)}: the error of an average is not the average of "
            "the errors"
        )
    if Kind.CLASS in kinds.values():
        warn("leaving out the web's classes, which have no average; run `web` on the result")
    return arrays
