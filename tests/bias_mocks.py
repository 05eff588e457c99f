"""Lognormal surveys about an observer, drawn with NumPy alone."""

import dense
import numpy as np
from scipy.integrate import quad
from sky_mocks import redshift

import daskrecon as dr

POWER = dr.PowerSpectrum(dense.K, 4 * dense.P)


def distances(grid):
    x, y, z = np.ix_(*map(grid.centres, range(3)))
    return np.sqrt(x * x + y * y + z * z)


def growth(z, omega_m=0.31):
    """D(z) over D(0), from the growth integral."""

    def rate(a):
        return np.sqrt(omega_m / a**3 + 1 - omega_m)

    scales = np.linspace(0.25, 1, 60)
    table = np.array([rate(a) * quad(lambda a: (a * rate(a)) ** -3, 0, a)[0] for a in scales])
    return np.interp(1 / (1 + np.asarray(z)), scales, table / table[-1])


def gaussian_field(grid, seed, power=POWER):
    """s − μ for cell averages of this spectrum, and its variance."""
    k, h, spectrum = dense.wavevectors(grid), np.array(grid.cell_size), 0
    for alias in np.ndindex(3, 3, 3):
        shifted = k + 2 * np.pi * (np.array(alias) - 1) / h
        window = np.prod(np.sinc(shifted * h / 2 / np.pi) ** 2, axis=1)
        spectrum = spectrum + power(np.linalg.norm(shifted, axis=1)) * window / h.prod()
    correlation = np.fft.ifftn(spectrum.reshape(grid.shape)).real
    values = np.maximum(np.fft.fftn(np.log1p(correlation)).real, 0)
    white = np.fft.fftn(np.random.default_rng(seed).standard_normal(grid.shape))
    return np.fft.ifftn(white * np.sqrt(values)).real, values.mean()


def survey_attrs(near, far, **more):
    """Those of a survey in real space between two distances."""
    attrs = {"frame": "equatorial", "omega_m": 0.31, "real_space": True}
    attrs |= {"distance_range": [near, far], "redshift_range": redshift([near, far]).tolist()}
    return attrs | {"redshift": float(redshift(0.75 * far))} | more


def drawn(grid, field, exponent, completeness, nbar, attrs=None, seed=0):
    """Tracers of a `gaussian_field`, with `nbar` in a cell on average for any exponent."""
    unknown, variance = field
    rate = nbar * completeness * np.exp(exponent * unknown - exponent**2 * variance / 2)
    counts = np.random.default_rng(seed).poisson(rate)
    weights = np.broadcast_to(completeness, grid.shape).astype(np.float32)
    return dr.Meshes(grid, {"counts": counts, "completeness": weights}, attrs or {})
