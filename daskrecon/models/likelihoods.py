"""Likelihoods over a whole mesh, as the solvers see them (`solvers.problem.Likelihood`)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskrecon.engine.graph import Field, Node, each, evaluate, total, unzip
from daskrecon.engine.linalg import cellwise, combine, dot, filled, product
from daskrecon.fourier.convolution import multiply_modes
from daskrecon.fourier.pencils import PencilFFT
from daskrecon.models.cells import CellEnergy, ExponentialPoisson
from daskrecon.models.noise import EdgelessPoisson, Poisson
from daskrecon.solvers.problem import Expansion


class Data(NamedTuple):
    """Held meshes of what was observed and of its weight; `scale`·`weight` is what was expected.

    For counts these are N, w (or the number 1) and n̄.
    """

    observed: Field
    weight: Field | float
    scale: float


@dataclass(frozen=True)
class LocalLikelihood:
    """A sum over cells. `variance` is the prior's in one cell."""

    cell: CellEnergy
    data: Data
    variance: float

    @property
    def quadratic(self) -> bool:
        return self.cell.quadratic

    @property
    def bottomless(self) -> bool:
        return False

    @property
    def reach(self) -> float:
        return np.inf

    @property
    def _always_positive(self) -> bool:
        """Whether the density of tracers that the data see is positive for every x."""
        return isinstance(self.cell, ExponentialPoisson)

    def zeros(self) -> Field:
        return each(filled, self.data.observed, 0.0)

    def start(self) -> Field | None:
        mean = self.cell.response.link.mean
        # With b > 1 the prior's mode can give a negative count; the mean density cannot.
        edged = isinstance(self.cell.noise, Poisson) and not self._always_positive
        return each(filled, self.data.observed, -mean) if edged and mean else None

    def first_anchor(self, x: Field) -> Field | None:
        return each(cellwise, _first_anchor, x, self.cell, *self.data, self.variance)

    def expand(self, x: Field, anchor: Field | None = None, follow: bool = False) -> Expansion:
        parts = each(cellwise, _expand, x, anchor, follow, self.cell, *self.data)
        gradient, curvature, sums, squares, *moved = unzip(parts, 5 if follow else 4)
        moments = Node(_pair, total(sums), total(squares))
        return Expansion(moved[0] if follow else anchor or x, gradient, curvature, moments)

    def change(self, x: Field, step: Field, length: float) -> Node:
        return total(each(cellwise, _change, x, step, length, self.cell, *self.data))

    def gradient(self, x: Field, shift: float) -> Field:
        """∇L − shift·x, with no curvature: all that a leapfrog step needs."""
        return each(cellwise, _gradient, x, shift, self.cell, *self.data)


@dataclass(frozen=True)
class ConvolvedLikelihood(LocalLikelihood):
    """The data see 1 + K(τ − 1), where the convolution K is a beam, a bias b(k), or both.

    `kernel` holds K's eigenvalues. It reads only cells where `source` is positive. The Hessian
    costs two convolutions.
    """

    fft: PencilFFT
    kernel: Field
    source: Field | float = 1.0

    @property
    def bottomless(self) -> bool:
        # Through K's negative weights, a peak that no data hold down can lower counts without end.
        return type(self.cell.noise) is Poisson and self.cell.response.link.exponential

    @property
    def reach(self) -> float:
        # An FFT spreads the rounding error of one huge e^x over all cells.
        return 2.0 if self.cell.response.link.exponential else np.inf

    @property
    def _always_positive(self) -> bool:
        return False

    def confined(self) -> "ConvolvedLikelihood":
        """For counts whose energy is `bottomless`: K takes unobserved cells to have δ = 0."""
        cell = replace(self.cell, noise=EdgelessPoisson())
        return replace(self, cell=cell, source=self.data.weight)

    def first_anchor(self, x: Field) -> None:
        return None

    def expand(self, x: Field, anchor: Field | None = None, follow: bool = False) -> Expansion:
        outer = each(cellwise, _outer_derivatives, self._seen(x), self.cell, *self.data)
        first, second = unzip(outer, 2)
        inner = each(
            cellwise, _chain_rule, x, self._convolve(first), second, self.cell, self.source
        )
        gradient, curvature, slope, diagonal, sums, squares = unzip(inner, 6)

        def coupling(z: Field) -> Field:
            seen = self._convolve(each(product, slope, z))
            return each(product, slope, self._convolve(each(product, second, seen)))

        moments = Node(_pair, total(sums), total(squares))
        return Expansion(
            x, gradient, curvature, moments, coupling, diagonal, (slope, second, diagonal)
        )

    def change(self, x: Field, step: Field, length: float) -> Node:
        rise = self._convolve(each(cellwise, _rise, x, step, length, self.cell, self.source))
        return total(each(cellwise, _outer_change, self._seen(x), rise, self.cell, *self.data))

    def gradient(self, x: Field, shift: float) -> Field:
        return each(combine, self.expand(x).gradient, x, 1.0, -shift)

    def _seen(self, x: Field) -> Field:
        return self._convolve(each(cellwise, _overdensity, x, self.cell, self.source))

    def _convolve(self, mesh: Field) -> Field:
        return self.fft.convolve(mesh, multiply_modes, self.kernel)


def likelihood_of(
    cell: CellEnergy, data: Data, variance: float, fft: PencilFFT, kernel: Field | None
) -> LocalLikelihood:
    """The likelihood that sees the tracers through `kernel`, which it holds, or directly."""
    if kernel is None:
        return LocalLikelihood(cell, data, variance)
    evaluate(keep=[kernel])
    return ConvolvedLikelihood(cell, data, variance, fft, kernel)


def _pair(*values: float) -> tuple[float, ...]:
    return values


def moments(diagonal: np.ndarray) -> tuple[float, float]:
    """Σ d and Σ d² of a flat run of curvatures d."""
    return float(np.einsum("i->", diagonal)), dot(diagonal, diagonal)


def _first_anchor(
    x: Any, cell: CellEnergy, observed: Any, weight: Any, scale: float, variance: float
) -> Any:
    return cell.first_anchor(x, observed, scale * weight, variance)


def _expand(
    x: Any, anchor: Any, follow: bool, cell: CellEnergy, observed: Any, weight: Any, scale: float
) -> tuple[Any, ...]:
    if follow:
        anchor = cell.follow(anchor, x, observed).astype(x.dtype, copy=False)
    slope, curvature = cell.derivatives(x if anchor is None else anchor, observed, scale * weight)
    # Overstating a concave cell's curvature slows the steps there, but keeps them downhill.
    curvature = curvature if isinstance(cell, ExponentialPoisson) else np.maximum(curvature, 0)
    gradient = slope if anchor is None else slope + curvature * (x - anchor)
    return gradient, curvature, *moments(curvature), *[anchor] * follow


def _gradient(
    x: Any, shift: float, cell: CellEnergy, observed: Any, weight: Any, scale: float
) -> Any:
    return cell.derivatives(x, observed, scale * weight)[0] - shift * x


def _change(
    x: Any, step: Any, length: float, cell: CellEnergy, observed: Any, weight: Any, scale: float
) -> float:
    # Near the optimum the change is far smaller than its terms.
    x, step = x.astype(np.float64), step.astype(np.float64)
    return float(cell.change(x, length * step, observed, scale * weight).sum())


def _overdensity(x: Any, cell: CellEnergy, source: Any) -> Any:
    return (cell.response.tracers(x)[0] - 1) * (source > 0)


def _rise(x: Any, step: Any, length: float, cell: CellEnergy, source: Any) -> Any:
    return cell.response.rise(x, length * step) * (source > 0)


def _outer_derivatives(
    seen: Any, cell: CellEnergy, observed: Any, weight: Any, scale: float
) -> tuple[Any, Any]:
    return cell.noise.derivatives(1 + seen, observed, scale * weight)


def _outer_change(
    seen: Any, rise: Any, cell: CellEnergy, observed: Any, weight: Any, scale: float
) -> float:
    seen, rise = seen.astype(np.float64), rise.astype(np.float64)
    return float(cell.noise.change(1 + seen, rise, observed, scale * weight).sum())


def _chain_rule(x: Any, first: Any, second: Any, cell: CellEnergy, source: Any) -> tuple[Any, ...]:
    _, slope, bend = cell.response.tracers(x)
    slope, bend = np.broadcast_to(slope * (source > 0), x.shape), bend * (source > 0)
    curvature = np.maximum(first * bend, 0)
    diagonal = curvature + second * slope * slope
    return first * slope, curvature, slope, diagonal, *moments(diagonal)
