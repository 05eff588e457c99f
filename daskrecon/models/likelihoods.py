"""Likelihoods over a whole mesh, as the solvers see them (`solvers.problem.Likelihood`)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from daskrecon.engine.graph import Field, Node, each, evaluate, total, unzip
from daskrecon.engine.linalg import cellwise, combine, filled, moments, product
from daskrecon.fourier.convolution import multiply_modes
from daskrecon.fourier.pencils import PencilFFT
from daskrecon.models.noise import EdgelessPoisson
from daskrecon.models.terms import Cells, Term
from daskrecon.models.tracers import NoisyResponse
from daskrecon.solvers.problem import Expansion

# The least eigenvalue of a kernel that is nearly local, over its largest.
_NEARLY_FLAT = 0.4


@dataclass(frozen=True)
class TermKernel:
    """`func(*args, term, cells)` as a function of `args` and then the meshes that `term` reads."""

    func: Callable[..., Any]
    term: Term

    def __call__(self, *values: Any) -> Any:
        names = self.term.reads
        cells = dict(zip(names, values[-len(names) :], strict=True))
        return self.func(*values[: -len(names)], self.term, cells)


@dataclass(frozen=True)
class LocalLikelihood:
    """A term summed over cells. `meshes` has a held mesh, or a number, for each that it reads."""

    term: Term
    meshes: Mapping[str, Field | float]

    @property
    def quadratic(self) -> bool:
        return self.term.quadratic

    @property
    def splits(self) -> bool:
        """Whether each cell has one minimum of its own, whatever parabola is added."""
        return self.term.convex and not self.term.has_edge

    @property
    def unbounded_below(self) -> bool:
        return False

    @property
    def reach(self) -> float:
        return np.inf

    @property
    def inputs(self) -> list[Field | float]:
        """The meshes that the term reads, in its order."""
        return [self.meshes[name] for name in self.term.reads]

    def having(self, term: Term | None = None, **meshes: Field | float) -> "LocalLikelihood":
        """The same with another term, or with meshes added or replaced."""
        return replace(self, term=term or self.term, meshes={**self.meshes, **meshes})

    def map(self, func: Callable[..., Any], x: Field, *args: Any) -> Field:
        """`func(x, *args, term, cells)` over the mesh, as `linalg.cellwise` runs it. Lazy."""
        return each(cellwise, TermKernel(func, self.term), x, *args, *self.inputs)

    def filled(self, value: float) -> Field:
        return each(filled, next(mesh for mesh in self.inputs if isinstance(mesh, Field)), value)

    @property
    def start(self) -> float:
        return self.term.start

    def first_anchor(self, x: Field, prior_variance: float) -> Field | None:
        return self.map(_first_anchor, x, prior_variance)

    def expand(self, x: Field, anchor: Field | None = None, follow: bool = False) -> Expansion:
        if follow:
            anchor, *parts = unzip(self.map(_follow_and_expand, x, anchor), 5)
        else:
            parts = list(unzip(self.map(_expand, x, anchor), 4))
        gradient, curvature, sums, squares = parts
        return Expansion(
            anchor or x, gradient, curvature, Node(list, [total(sums), total(squares)])
        )

    def curvature(self, x: Field) -> Field:
        """That of `expand`, with nothing else."""
        return self.map(_curvature, x)

    def change(self, x: Field, step: Field, length: float) -> Node:
        return total(self.map(_change, x, step, length))

    def gradient(self, x: Field, shift: float) -> Field:
        """∇L − shift·x, with no curvature: all that a leapfrog step needs."""
        return self.map(_gradient, x, shift)


@dataclass(frozen=True)
class ConvolvedLikelihood(LocalLikelihood):
    """The data see 1 + K(τ − 1), where the convolution K is a beam, a bias b(k), or both.

    `kernel` holds K's eigenvalues. It reads only cells where `source` is positive. The Hessian
    costs two convolutions.
    """

    term: NoisyResponse
    fft: PencilFFT
    kernel: Field
    source: Field | float = 1.0
    # Whether K treats all waves much alike, as most b(k) do and a beam does not.
    nearly_local: bool = field(init=False)

    def __post_init__(self) -> None:
        [ranges] = evaluate(Node(list, list(each(_range, self.kernel))), keep=[self.kernel])
        least, most = zip(*ranges, strict=True)
        object.__setattr__(self, "nearly_local", min(least) > _NEARLY_FLAT * max(most))

    @property
    def splits(self) -> bool:
        return False

    @property
    def unbounded_below(self) -> bool:
        # Through K's negative weights, a peak that no data hold down can lower counts without end.
        return self.term.has_edge and self.term.response.link.exponential

    @property
    def reach(self) -> float:
        # An FFT spreads the rounding error of one huge e^x over all cells.
        return 2.0 if self.term.response.link.exponential else np.inf

    def confined(self) -> "ConvolvedLikelihood":
        """For counts whose energy is unbounded below: K takes unobserved cells to have δ = 0."""
        term = replace(self.term, noise=EdgelessPoisson())
        return replace(self, term=term, source=self.meshes[term.weight])

    def first_anchor(self, x: Field, prior_variance: float) -> None:
        return None

    def expand(self, x: Field, anchor: Field | None = None, follow: bool = False) -> Expansion:
        first, second = unzip(self.map(_outer_derivatives, self._seen(x)), 2)
        inner = each(
            cellwise, _chain_rule, x, self._convolve(first), second, self.term, self.source
        )
        gradient, curvature, slope, diagonal, signed, sums, squares = unzip(inner, 7)

        def coupling(z: Field) -> Field:
            seen = self._convolve(each(product, slope, z))
            return each(product, slope, self._convolve(each(product, second, seen)))

        both = Node(list, [total(sums), total(squares)])
        held = (slope, second, diagonal, signed)
        return Expansion(
            x, gradient, curvature, both, coupling, diagonal, held, signed, self.nearly_local
        )

    def change(self, x: Field, step: Field, length: float) -> Node:
        rise = self._convolve(each(cellwise, _rise, x, step, length, self.term, self.source))
        return total(self.map(_outer_change, self._seen(x), rise))

    def gradient(self, x: Field, shift: float) -> Field:
        return each(combine, self.expand(x).gradient, x, 1.0, -shift)

    def _seen(self, x: Field) -> Field:
        return self._convolve(each(cellwise, _overdensity, x, self.term, self.source))

    def _convolve(self, mesh: Field) -> Field:
        return self.fft.convolve(mesh, multiply_modes, self.kernel)


def safe_derivatives(x: np.ndarray, term: Term, cells: Cells) -> tuple[Any, Any]:
    """The term's, but with no negative curvature: steps are slower there, but go downhill."""
    slope, curvature = term.derivatives(x, cells)
    return slope, curvature if term.convex else np.maximum(curvature, 0)


def _first_anchor(x: Any, prior_variance: float, term: Term, cells: Cells) -> Any:
    return term.first_anchor(x, prior_variance, cells)


def _expand(x: Any, anchor: Any, term: Term, cells: Cells) -> tuple[Any, ...]:
    slope, curvature = safe_derivatives(x if anchor is None else anchor, term, cells)
    gradient = slope if anchor is None else slope + curvature * (x - anchor)
    return gradient, curvature, *moments(curvature)


def _follow_and_expand(x: Any, anchor: Any, term: Term, cells: Cells) -> tuple[Any, ...]:
    anchor = term.follow(anchor, x, cells).astype(x.dtype, copy=False)
    return anchor, *_expand(x, anchor, term, cells)


def _curvature(x: Any, term: Term, cells: Cells) -> Any:
    return safe_derivatives(x, term, cells)[1]


def _gradient(x: Any, shift: float, term: Term, cells: Cells) -> Any:
    return term.derivatives(x, cells)[0] - shift * x


def _change(x: Any, step: Any, length: float, term: Term, cells: Cells) -> float:
    # Near the optimum the change is far smaller than its terms.
    x, step = x.astype(np.float64), step.astype(np.float64)
    return float(term.change(x, length * step, cells).sum())


def _range(eigenvalues: np.ndarray) -> tuple[float, float]:
    return float(eigenvalues.min(initial=np.inf)), float(eigenvalues.max(initial=-np.inf))


def _overdensity(x: Any, term: NoisyResponse, source: Any) -> Any:
    return (term.response.tracers(x)[0] - 1) * (source > 0)


def _rise(x: Any, step: Any, length: float, term: NoisyResponse, source: Any) -> Any:
    return term.response.rise(x, length * step) * (source > 0)


def _outer_derivatives(seen: Any, term: NoisyResponse, cells: Cells) -> tuple[Any, Any]:
    return term.noise.derivatives(1 + seen, *term.datum(cells))


def _outer_change(seen: Any, rise: Any, term: NoisyResponse, cells: Cells) -> float:
    seen, rise = seen.astype(np.float64), rise.astype(np.float64)
    return float(term.noise.change(1 + seen, rise, *term.datum(cells)).sum())


def _chain_rule(
    x: Any, first: Any, second: Any, term: NoisyResponse, source: Any
) -> tuple[Any, ...]:
    _, slope, own_curvature = term.response.tracers(x)
    slope = np.broadcast_to(slope * (source > 0), x.shape)
    signed = first * own_curvature * (source > 0)
    curvature = np.maximum(signed, 0)
    diagonal = curvature + second * slope * slope
    return first * slope, curvature, slope, diagonal, signed, *moments(diagonal)
