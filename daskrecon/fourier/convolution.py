"""Transforms and convolutions of dask arrays."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, check_shape
from daskrecon.core.meshes import Mesh
from daskrecon.engine import graph
from daskrecon.engine.chunks import Layout, Region, as_pencils, float_type, layout_of, regions
from daskrecon.fourier.kernels import complex_type
from daskrecon.fourier.modes import mirrored, wavenumbers
from daskrecon.fourier.pencils import PencilFFT

Kernel = Callable[[np.ndarray], Any]
# In Mpc/h. Far wider radii overflow.
_WIDEST = 1e12


def convolve(mesh: Mesh, grid: Grid, kernel: Kernel) -> da.Array:
    """The periodic convolution that multiplies each Fourier mode by a function of k. Lazy.

    Parameters
    ----------
    mesh : array
        It may have any chunks, and those that hold whole z lines are kept.
    grid : Grid
        That of `mesh`.
    kernel : function
        It takes an array of wavenumbers in h/Mpc, zero among them, and returns real numbers.

    Returns
    -------
    dask array
        float64 for a float64 mesh, and float32 otherwise.

    Raises
    ------
    InputError
        For a wrong shape and, when computed, for a kernel that is not real and finite.
    """
    check_shape(mesh, grid, "the mesh")
    if not callable(kernel):
        raise InputError(f"the kernel must be a function of |k|, got a {type(kernel).__name__}")
    layout, dtype = layout_of(mesh), float_type(mesh.dtype)
    factors = kernel_field(kernel, grid, layout, dtype)
    result = PencilFFT(layout).convolve(real_field(mesh, layout), multiply_modes, factors)
    return graph.to_dask(result, layout.chunks, dtype)


def smooth(mesh: Mesh, grid: Grid, radius: float) -> da.Array:
    """`convolve` with a Gaussian of standard deviation `radius` (Mpc/h). Lazy."""
    return convolve(mesh, grid, gaussian_kernel(radius))


def gaussian_kernel(radius: float) -> Kernel:
    """exp(−k²·radius²/2). Raises InputError for an unusable radius."""
    check_smoothing(radius)
    return lambda k: np.exp(-0.5 * (k * radius) ** 2)


def check_smoothing(radius: float) -> None:
    """Raise InputError if no Gaussian has this radius."""
    if not (isinstance(radius, Real) and 0 <= float(radius) < np.inf):
        raise InputError(f"a smoothing radius must be finite and not negative, got {radius!r}")
    if radius > _WIDEST:
        raise InputError(f"a smoothing radius of {radius:g} Mpc/h is wider than the universe")


def rfftn(mesh: Any, layout: Layout | None = None) -> da.Array:
    """`numpy.fft.rfftn` of a 3-D mesh, in the layout's spectral chunks. Lazy."""
    layout = layout or layout_of(mesh)
    spectrum = PencilFFT(layout).forward(real_field(mesh, layout))
    return graph.to_dask(spectrum, layout.spectral_chunks, complex_type(float_type(mesh.dtype)))


def kernel_field(kernel: Kernel, grid: Grid, layout: Layout, dtype: np.dtype) -> graph.Field:
    """`kernel(|k|)` in the layout's spectral chunks. Lazy."""
    return graph.generate(_kernel_values, regions(layout.spectral_chunks), kernel, grid, dtype)


def multiply_modes(modes: np.ndarray, factors: np.ndarray) -> None:
    """The `multiply` of a plain convolution."""
    modes *= factors


def real_field(mesh: Any, layout: Layout) -> graph.Field:
    """The chunks of a mesh in `layout`, in the type in which to transform them. Lazy."""
    return graph.from_dask(as_pencils(mesh, layout).astype(float_type(mesh.dtype)))


def _kernel_values(region: Region, kernel: Kernel, grid: Grid, dtype: np.dtype) -> np.ndarray:
    nx = grid.shape[0]
    k = wavenumbers(grid, (slice(nx // 2 + 1), *region[1:]))
    try:
        values = np.broadcast_to(kernel(k), k.shape)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the kernel failed on an array of |k| ({error}); write it with NumPy's functions, "
            "such as np.exp and np.where"
        ) from error
    if np.iscomplexobj(values):
        raise InputError("the kernel must return real numbers")
    if not np.isfinite(values).all():
        raise InputError(
            f"the kernel is not finite at |k| = {k[~np.isfinite(values)][0]:.4g} h/Mpc"
        )
    return mirrored(values.astype(dtype), nx)
