"""Coarsening and smoothing all the arrays of a mesh file, each as its meaning asks."""

import math

import dask.array as da

from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes, stored_nbar
from daskrecon.fourier.convolution import smooth
from daskrecon.gridding.coarsen import check_factor, coarsen

# Standard deviations, which do not average as the fields that they belong to.
_ERRORS = ("delta_std", "s_std", "noise")


def coarsen_meshes(meshes: Meshes, factor: int) -> Meshes:
    """Counts are summed and fields averaged, and n̄ grows with the cell. Lazy."""
    grid = meshes.grid
    check_factor(grid.shape, factor)
    arrays = {
        name: coarsen(array, factor, mean=name != "counts")
        for name, array in _linear_arrays(meshes).items()
    }
    attrs = {**meshes.attrs, "coarsened_by": factor * meshes.attrs.get("coarsened_by", 1)}
    if nbar := stored_nbar(meshes):
        attrs["nbar"] = nbar * factor**3
    coarse = Grid([n // factor for n in grid.shape], grid.box, grid.origin)
    return Meshes(coarse, arrays, attrs, meshes.source)


def smooth_meshes(meshes: Meshes, radius: float) -> Meshes:
    """Each array convolved with a Gaussian of standard deviation `radius` (Mpc/h). Lazy."""
    arrays = {name: smooth(a, meshes.grid, radius) for name, a in _linear_arrays(meshes).items()}
    attrs = {**meshes.attrs, "smoothed_by": math.hypot(radius, meshes.attrs.get("smoothed_by", 0))}
    return Meshes(meshes.grid, arrays, attrs, meshes.source)


def _linear_arrays(meshes: Meshes) -> dict[str, da.Array]:
    errors = " and ".join(name for name in _ERRORS if name in meshes)
    arrays = {name: array for name, array in meshes.arrays.items() if name not in _ERRORS}
    if not arrays:
        raise InputError(f"{meshes.source} holds only {errors}, which cannot be averaged")
    if errors:
        warn(f"leaving out {errors}: the error of an average is not the average of the errors")
    if "data" in arrays and "mask" in arrays:
        # Where nothing was observed a measured field may hold anything, which must not spread.
        arrays["data"] = da.where(arrays["mask"] > 0, arrays["data"], 0)
    return arrays
