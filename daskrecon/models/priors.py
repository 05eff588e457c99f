"""Priors. Each is a Gaussian of mean zero in an unknown x, with a map from x to the density."""

from dataclasses import dataclass

import numba
import numpy as np

from daskrecon.fourier.pencils import PencilFFT
from daskrecon.graph import Field, each
from daskrecon.linalg import combine, filled
from daskrecon.spectra.covariance import Covariance

# A value with its first and second derivatives, each an array or a number.
Jet = tuple[np.ndarray, np.ndarray | float, np.ndarray | float]


@dataclass(frozen=True)
class Link:
    """The density ρ = 1 + δ: exp(x + mean) if `exponential`, and otherwise 1 + x. Serial."""

    exponential: bool
    mean: float = 0.0

    def density(self, x: np.ndarray) -> Jet:
        """ρ and its derivatives by x."""
        if not self.exponential:
            return 1 + x, 1.0, 0.0
        density = np.exp(x + self.mean)
        return density, density, density

    def rise(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """ρ(x + step) − ρ(x), with no cancellation."""
        return np.exp(x + self.mean) * np.expm1(step) if self.exponential else step

    def delta(self, x: np.ndarray) -> np.ndarray:
        """δ."""
        return np.expm1(x + self.mean) if self.exponential else x

    def unknown(self, density: np.ndarray) -> np.ndarray:
        """The x that has this density."""
        return np.log(density) - self.mean if self.exponential else density - 1


class GaussianPrior:
    """x is δ, with covariance S; or with `lognormal`, ln(1 + δ) − μ, with S_L. Methods are lazy."""

    def __init__(self, covariance: Covariance, fft: PencilFFT, *, lognormal: bool) -> None:
        self.covariance, self.fft = covariance, fft
        self.variance, self.stiffness = covariance.variance, covariance.stiffness
        self.link = Link(lognormal, -covariance.variance / 2 if lognormal else 0.0)

    def precision(self, x: Field) -> Field:
        """S⁻¹x."""
        return self.fft.convolve(x, _divide, self.covariance.eigenvalues)

    def shifted_inverse(self, x: Field, shift: float) -> Field:
        """(S⁻¹ + shift)⁻¹x."""
        return self.fft.convolve(x, _multiply_shifted, self.covariance.eigenvalues, shift)


class FlatPrior:
    """No prior at all: x is δ, and S⁻¹ is zero."""

    variance, stiffness = np.inf, 0.0
    link = Link(exponential=False)

    def precision(self, x: Field) -> Field:
        """Zero."""
        return each(filled, x, 0.0)

    def shifted_inverse(self, x: Field, shift: float) -> Field:
        """x / shift."""
        return each(combine, x, x, 1 / shift, 0.0)


def _divide(modes: np.ndarray, eigenvalues: np.ndarray) -> None:
    _scale_modes(modes, eigenvalues, *np.array([1, 0, 0, 1], modes.real.dtype))


def _multiply_shifted(modes: np.ndarray, eigenvalues: np.ndarray, shift: float) -> None:
    _scale_modes(modes, eigenvalues, *np.array([0, 1, 1, shift], eigenvalues.dtype))


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _scale_modes(
    modes: np.ndarray, eigenvalues: np.ndarray, a: float, b: float, c: float, d: float
) -> None:
    """Multiply by (a + b·eigenvalue) / (c + d·eigenvalue), in place."""
    for i in range(modes.shape[0]):
        for j in range(modes.shape[1]):
            line, values = modes[i, j], eigenvalues[i, j]
            for k in range(line.size):
                factor = (a + b * values[k]) / (c + d * values[k])
                line[k] = complex(line[k].real * factor, line[k].imag * factor)
