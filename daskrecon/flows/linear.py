"""Linear theory: the flow that a density field drives."""

import math
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError, positive
from daskrecon.core.grid import Grid
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, as_pencils, float_type, layout_of, regions
from daskrecon.fourier.modes import wavevectors
from daskrecon.fourier.pencils import PencilFFT

# The x, y and z components of a vector field.
Flow = tuple[da.Array, ...]
COMPONENTS = ("vx", "vy", "vz")
_GROWTH_INDEX = 0.55
# Ω_m(z)^0.55 never passes 1. Much more than that is a percentage or a speed.
_FASTEST_GROWTH = 3


@dataclass(frozen=True)
class Growth:
    """f = d ln D / d ln a, and aH in km/s per comoving Mpc/h."""

    rate: float
    expansion: float

    @classmethod
    def at(cls, omega_m: float, redshift: float, rate: float | None = None) -> "Growth":
        """Those of flat ΛCDM, unless `rate` is given. Raises InputError for an absurd one."""
        matter = omega_m * (1 + redshift) ** 3
        squared = matter + 1 - omega_m
        check_growth_rate(rate)
        rate = rate or (matter / squared) ** _GROWTH_INDEX
        return cls(float(rate), 100 * math.sqrt(squared) / (1 + redshift))


def check_growth_rate(rate: float | None) -> None:
    """Raise InputError unless `rate` is None or could be f."""
    if rate is not None and positive(rate, "--growth-rate (growth_rate)") > _FASTEST_GROWTH:
        raise InputError(
            f"--growth-rate (growth_rate) is f = d ln D / d ln a, about 0.5 today; got {rate:g}"
        )


def linear_flow(delta: da.Array, grid: Grid, scale: float, smoothing: float) -> Flow:
    """The curl-free, periodic field whose divergence is −`scale`·δ, with no mean. Lazy.

    δ is first smoothed by a Gaussian of standard deviation `smoothing` (Mpc/h).
    """
    layout, dtype = layout_of(delta), float_type(delta.dtype)
    fft = PencilFFT(layout)
    spectrum = fft.forward(graph.from_dask(as_pencils(delta, layout).astype(dtype)))
    places = graph.generate(tuple, regions(layout.spectral_chunks))
    potential = graph.each(_potential, spectrum, places, grid, scale, smoothing)
    gradients = (graph.each(_derivative, potential, places, grid, axis) for axis in range(3))
    return tuple(graph.to_dask(fft.inverse(part), layout.chunks, dtype) for part in gradients)


def _potential(
    modes: np.ndarray, region: Region, grid: Grid, scale: float, smoothing: float
) -> np.ndarray:
    kx, ky, kz = (k.astype(modes.real.dtype) for k in wavevectors(grid, region))
    squared = kx**2 + ky**2 + kz**2
    factor = float(scale) * np.exp(-0.5 * float(smoothing) ** 2 * squared)
    return modes * np.divide(factor, squared, out=np.zeros_like(factor), where=squared > 0)


def _derivative(modes: np.ndarray, region: Region, grid: Grid, axis: int) -> np.ndarray:
    k = wavevectors(grid, region)[axis]
    # The Nyquist wave has its crests on the mesh points, so its slope there is zero.
    k = np.where(np.abs(k) * grid.cell_size[axis] < np.pi * (1 - 1e-9), k, 0)
    return modes * (1j * k).astype(modes.dtype)
