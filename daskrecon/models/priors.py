"""Priors. Each is a Gaussian of mean zero in an unknown x, with a map from x to the density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskrecon.engine.chunks import Layout, Shape
from daskrecon.engine.graph import Field, Node, each, evaluate, in_one_chunk
from daskrecon.engine.linalg import combine, filled, flat, kernel
from daskrecon.engine.runtime import Resources
from daskrecon.fourier.pencils import PencilFFT
from daskrecon.spectra.covariance import Covariance, eigenvalue_table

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

    @property
    def precision_of_mean(self) -> float:
        """The eigenvalue of S⁻¹ at k = 0. Computes."""
        return 1 / float(*evaluate(Node(np.take, self.covariance.eigenvalues[0], 0)))

    @cached_property
    def table(self) -> Node:
        """The held EigenvalueTable of S. Computes."""
        table = eigenvalue_table(self.covariance.eigenvalues, self.fft.layout)
        evaluate(keep=[table])
        return table

    def precision(self, x: Field) -> Field:
        """S⁻¹x."""
        return self.fft.convolve(x, _divide, self.covariance.eigenvalues)

    def shifted_inverse(self, x: Field, shift: float) -> Field:
        """(S⁻¹ + shift)⁻¹x."""
        return self.fft.convolve(x, _multiply_shifted, self.covariance.eigenvalues, shift)

    def shifted_inverses(
        self,
        source: Field,
        shifts: Sequence[float],
        steps: Sequence[Callable[..., np.ndarray]] = (),
        meshes: Sequence[Field | float] = (),
        precise: bool = False,
    ) -> tuple[Field, Field]:
        """x = (S⁻¹ + shift)⁻¹·source for each shift in turn. Returns the last x and its source.

        Between two shifts, the next source is `step(x, source, *meshes)`, cell by cell.

        If `precise`, the last x is float64. S⁻¹ magnifies the rounding of an inverse transform a
        hundredfold, but not that of a forward one, which only changes the source.
        """
        fft, multiply = self.fft, (_multiply_shifted, self.covariance.eigenvalues)
        lines = fft.begin(source)
        for step, shift in zip(steps, shifts[:-1], strict=True):
            lines = fft.filter(lines, *multiply, shift)
            lines, source = fft.through_cells(lines, step, source, *meshes)
        return fft.real(fft.filter(lines, *multiply, shifts[-1], precise=precise)), source

    def shifted_inverse_root(self, x: Field, shift: float) -> Field:
        """(S⁻¹ + shift)^(−½)·x, which gives white noise the covariance (S⁻¹ + shift)⁻¹."""
        return self.fft.convolve(x, _multiply_root, self.covariance.eigenvalues, shift)


def prior_in_one_chunk(eigenvalues: np.ndarray, shape: Shape) -> GaussianPrior:
    """The operators of a prior on a small mesh with this half spectrum, for use inside a task."""
    fft = PencilFFT(Layout(shape[:1], shape[1:2], shape[2]), Resources(1, 1, 0))
    diagonals = (float(np.mean(values, dtype="f8")) for values in (eigenvalues, 1 / eigenvalues))
    variance, stiffness = diagonals
    held = Covariance(in_one_chunk(eigenvalues), variance, stiffness, 0.0)
    return GaussianPrior(held, fft, lognormal=False)


class FlatPrior:
    """No prior at all: x is δ, and S⁻¹ is zero."""

    variance, stiffness, precision_of_mean = np.inf, 0.0, 0.0
    link = Link(exponential=False)

    def precision(self, x: Field) -> Field:
        """Zero."""
        return each(filled, x, 0.0)

    def shifted_inverse(self, x: Field, shift: float) -> Field:
        """x / shift."""
        return each(combine, x, x, 1 / shift, 0.0)


def _divide(modes: np.ndarray, eigenvalues: np.ndarray) -> None:
    _scale(modes, eigenvalues, 1, 0, 0, 1)


def _multiply_shifted(modes: np.ndarray, eigenvalues: np.ndarray, shift: float) -> None:
    _scale(modes, eigenvalues, 0, 1, 1, shift)


def _multiply_root(modes: np.ndarray, eigenvalues: np.ndarray, shift: float) -> None:
    modes *= np.sqrt(eigenvalues / (1 + shift * eigenvalues))


def _scale(modes: np.ndarray, eigenvalues: np.ndarray, *coefficients: float) -> None:
    """Multiply a contiguous tile by (a + b·eigenvalue) / (c + d·eigenvalue), in place."""
    pairs = modes.reshape(-1).view(modes.real.dtype)
    values = np.ascontiguousarray(eigenvalues, pairs.dtype)
    _scale_pairs(pairs, *flat(values), *np.array(coefficients, pairs.dtype))


@kernel
def _scale_pairs(
    pairs: np.ndarray, values: np.ndarray, a: float, b: float, c: float, d: float
) -> None:
    for i in range(values.size):
        factor = (a + b * values[i]) / (c + d * values[i])
        pairs[2 * i] *= factor
        pairs[2 * i + 1] *= factor
