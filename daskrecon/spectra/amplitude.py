"""σ8 of a tabulated spectrum."""

import numpy as np

from daskrecon.spectra.power import PowerSpectrum

_RADIUS = 8.0
_LEAST_SHARE = 0.05


def sigma8_of(spectrum: PowerSpectrum) -> float | None:
    """The rms of the field in spheres of 8 Mpc/h, or None if the table's range cannot tell it.

    The table is not extrapolated, since the end slopes of a measured one are noise. The variance
    outside its range is taken to be the share that a ΛCDM-like shape has there.
    """
    k = np.geomspace(1e-4, 1e2, 8000)
    x = k * _RADIUS
    weight = k**3 * (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2 / (2 * np.pi**2)
    inside = (k >= spectrum.k[0]) & (k <= spectrum.k[-1])
    usual = weight * k / (1 + (k / 0.025) ** 1.3) ** 2
    share = usual[inside].sum() / usual.sum()
    if share < _LEAST_SHARE:
        return None
    variance = np.sum(weight[inside] * spectrum(k[inside])) * np.log(k[1] / k[0])
    return float(np.sqrt(variance / share))
