"""From a large-scale bias b to the exponent α of tracers that follow (1+δ)^α, and back.

To first order α = b. But such tracers of a lognormal field have the correlation function
(1 + ξ)^(α²) − 1, whose higher orders add power on large scales too. Galaxies in haloes are best
mapped with about the first, and tracers that truly follow a power with the second. Nothing in the
power tells them apart, so the exponent is the geometric mean of the two.
"""

import numpy as np

from daskrecon.assumptions.clustering import BAND
from daskrecon.core.grid import Grid
from daskrecon.spectra.covariance import Power

_EXPONENTS = np.geomspace(0.1, 8, 120)
# In cells. Farther out ξ² adds next to nothing.
_FARTHEST = 16


class ExponentRule:
    """The relation of b to α for one prior and cell size. Serial, and takes milliseconds."""

    def __init__(self, power: Power, grid: Grid) -> None:
        cell = grid.cell_volume ** (1 / 3)
        steps = np.arange(-_FARTHEST, _FARTHEST + 1) ** 2
        lags = np.bincount((steps[:, None, None] + steps[:, None] + steps).ravel())
        cells = lags[: _FARTHEST**2]
        radii, volumes = cell * np.sqrt(np.arange(cells.size)), grid.cell_volume * cells
        k = np.geomspace(1e-3, 12 / cell, 1000)
        # This Gaussian has the variance of a cell's cubic window.
        per_mode = k**3 * power(k) * np.exp(-((k * cell) ** 2) / 12) / (2 * np.pi**2)
        xi = np.sinc(np.outer(radii, k) / np.pi) @ per_mode * np.log(k[1] / k[0])
        xi = np.maximum(xi, -0.9)
        band = np.linspace(*BAND, 16)
        waves = np.average(np.sinc(np.outer(radii, band) / np.pi) / power(band), 1, band**2)
        squares = _EXPONENTS[:, None] ** 2
        higher_orders = (1 + xi) ** squares - 1 - squares * xi
        gain = _EXPONENTS**2 + higher_orders @ (volumes * waves)
        self._biases = np.sqrt(np.maximum.accumulate(np.maximum(gain, 1e-2 * _EXPONENTS**2)))

    def lognormal_bias(self, exponent: np.ndarray | float) -> np.ndarray:
        """The b of tracers that follow this power of a lognormal field."""
        return np.exp(np.interp(np.log(exponent), np.log(_EXPONENTS), np.log(self._biases)))

    def exponent(self, bias: np.ndarray | float) -> np.ndarray:
        """The α with which to map tracers of this b."""
        lognormal = np.exp(np.interp(np.log(bias), np.log(self._biases), np.log(_EXPONENTS)))
        return np.sqrt(bias * lognormal)
