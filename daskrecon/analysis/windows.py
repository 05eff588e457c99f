"""What painting does to a spectrum: the window, the shape of the shot noise, and aliasing.

The formulae are those of Jing (2005), with the shot noise of PCS from Sefusatti et al. (2016).
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid

# Along one axis, Σ W² over all aliases as a polynomial in sin²(k·h/2). Its length is W's order.
_ALIAS_SUMS = {
    "ngp": (1.0,),
    "cic": (1.0, -2 / 3),
    "tsc": (1.0, -1.0, 2 / 15),
    "pcs": (1.0, -4 / 3, 2 / 5, -4 / 315),
}
_ALIASES = np.array(list(itertools.product(range(-2, 3), repeat=3)))
# Spectra steeper than the first alias too little to matter, and none rises past the Nyquist.
_SLOPES = (-4.0, 0.0)


def window(scheme: str | None, k: Sequence[np.ndarray], grid: Grid) -> np.ndarray:
    """W(k), by which painting multiplies a mode. `k` is kx, ky and kz in h/Mpc."""
    order = len(_ALIAS_SUMS[scheme]) if scheme else 0
    x, y, z = (
        np.sinc(part * h / (2 * np.pi)) ** order for part, h in zip(k, grid.cell_size, strict=True)
    )
    return x * y * z


def noise_shape(scheme: str | None, k: Sequence[np.ndarray], grid: Grid) -> np.ndarray:
    """The spectrum of painted Poisson points over their shot noise."""
    terms = _ALIAS_SUMS[scheme or "ngp"]
    x, y, z = (
        polynomial.polyval(np.sin(part * h / 2) ** 2, terms)
        for part, h in zip(k, grid.cell_size, strict=True)
    )
    return x * y * z


def remove_aliases(k: np.ndarray, power: np.ndarray, scheme: str, grid: Grid) -> np.ndarray:
    """A deconvolved spectrum without the power folded in from past the Nyquist wavenumber.

    That power is taken to go on as the power law of the last octave. Raises InputError if the
    octave has too few bins with power in them to fit one.
    """
    from scipy.optimize import minimize_scalar

    nyquist = np.pi / max(grid.cell_size)
    octave = (k > nyquist / 2) & (k < nyquist)
    if octave.sum() < 3 or (power[octave] <= 0).any():
        raise InputError(
            "removing aliases needs three or more bins above half the Nyquist wavenumber, all "
            "above the shot noise; use more bins or more particles, or leave the aliases in"
        )

    def misfit(slope: float) -> float:
        model = k[octave] ** slope * _alias_ratio(k[octave], slope, scheme, grid)
        return float(np.var(np.log(power[octave] / model)))

    slope = minimize_scalar(misfit, bounds=_SLOPES, options={"xatol": 1e-3}).x
    return power / _alias_ratio(k, slope, scheme, grid)


def _alias_ratio(k: np.ndarray, slope: float, scheme: str, grid: Grid) -> np.ndarray:
    """The deconvolved spectrum over the true one, k^slope, averaged over directions."""
    # One octant is enough, and equal steps in the polar cosine and the azimuth are equal areas.
    steps = (np.arange(10) + 0.5) / 10
    cosine, azimuth = (part.ravel() for part in np.meshgrid(steps, steps * np.pi / 2))
    sine = np.sqrt(1 - cosine**2)
    directions = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine])
    shifts = (2 * np.pi * _ALIASES / grid.cell_size).T
    ratios = []
    for size in k:
        own = size * directions[:, :, None]
        folded = own + shifts[:, None, :]
        weights = (window(scheme, list(folded), grid) / window(scheme, list(own), grid)) ** 2
        ratios.append((weights * (np.linalg.norm(folded, axis=0) / size) ** slope).sum(1).mean())
    return np.array(ratios)
