"""How far a field is from the optimum, by its gradient and by the error that is left in it.

A small gradient is not enough. Dense data or one rich cluster set its scale, and a long mode of an
unobserved region can then be far off while it adds next to nothing. So the Newton step that remains
is estimated too: its long modes on a coarse mesh, and the rest cell by cell.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskrecon.engine.chunks import Region, Shape, chunk_regions
from daskrecon.engine.graph import Field, Node, each, evaluate, total, unzip
from daskrecon.engine.linalg import cellwise, combine, fused, moments
from daskrecon.models.likelihoods import LocalLikelihood, TermKernel
from daskrecon.models.priors import GaussianPrior
from daskrecon.models.terms import Cells, Term
from daskrecon.reconstruction import long_modes
from daskrecon.solvers.newton import FieldError

# The error that may be left, in tolerances and in the prior's standard deviations.
_ERROR_PER_TOL = 2.5
# Rounding hides errors of fewer than this many of the dtype's last places.
_LAST_PLACES = 1000
# The least shift of splitting, over the prior's precision at the coarse mesh's shortest wave.
_SHIFT_OVER_PRECISION = 2.0


class Assessment(NamedTuple):
    """The gradient's norm; the error, if it was sought; and the held correction of long modes."""

    gradient: float
    error: FieldError | None
    correction: Node


class Goal(NamedTuple):
    """The largest norm of the gradient, and rms error of x, of a converged field."""

    gradient: float
    error: float = math.inf

    def excess(self, found: Assessment) -> float:
        """The larger of the two, each over its goal; infinite if either is not a number."""
        ratios = [found.gradient / self.gradient, *(e / self.error for e in found.error or ())]
        return max(ratios) if all(map(math.isfinite, ratios)) else math.inf


def allowed_error(tol: float, prior: GaussianPrior, dtype: np.dtype) -> float:
    """The rms error of x that a solve to this tolerance may leave."""
    share = max(_ERROR_PER_TOL * tol, _LAST_PLACES * float(np.finfo(dtype).eps))
    return share * math.sqrt(prior.variance)


@dataclass(frozen=True)
class DataSummary:
    """What a solve must know of the data beforehand. It serves for like data too."""

    prior: GaussianPrior
    likelihood: LocalLikelihood

    @cached_property
    def coverage(self) -> Node:
        """The share of each coarse cell that is observed. Lazy."""
        observed = self.likelihood.map(_observed, self.likelihood.filled(0.0))
        shares = _by_region(long_modes.restrict, self.prior, observed)
        return Node(long_modes.joined, list(shares), self.prior.fft.layout.shape)

    @cached_property
    def curvatures(self) -> tuple[float, float]:
        """The mean of D, and ΣD²/ΣD, for D guessed from each cell's own data. Computes."""
        zeros = self.likelihood.filled(0.0)
        sums = self.likelihood.map(_guessed_moments, zeros, self.prior.variance)
        first, second = map(float, *evaluate(total(sums)))
        return first / math.prod(self.prior.fft.layout.shape), second / first if first else 0.0


@dataclass(frozen=True)
class Gauge:
    """It assesses fields for one posterior."""

    prior: GaussianPrior
    likelihood: LocalLikelihood
    data: DataSummary

    @cached_property
    def shift(self) -> float:
        """A precision between those of the long modes and of the others. Computes."""
        [precision] = evaluate(Node(long_modes.precision_at_limit, self.prior.table))
        return _SHIFT_OVER_PRECISION * precision

    def assess(self, x: Field, ax: Field, with_error: bool = True) -> Assessment:
        """Of x, whose prior's gradient is `ax`. Both are then held. Computes."""
        sums, correction = self.look_at(x, ax)
        if not with_error:
            [(square, *_)] = evaluate(sums, keep=[x, ax, correction])
            return Assessment(math.sqrt(square), None, correction)
        squares = Node(long_modes.mean_squares, correction, self.data.coverage)
        (square, *local, observed), long = evaluate(
            sums, squares, keep=[x, ax, correction, self.data.coverage]
        )
        cells = (observed, math.prod(self.prior.fft.layout.shape) - observed)
        errors = (
            math.sqrt(of_cells / count + of_modes) if count else 0.0
            for of_cells, of_modes, count in zip(local, long, cells, strict=True)
        )
        return Assessment(math.sqrt(square), FieldError(*errors), correction)

    def look_at(self, x: Field, ax: Field) -> tuple[Node, Node]:
        """The sums behind an assessment, and the long modes of the step that remains. Lazy."""
        likelihood, scales = self.likelihood, (self.shift, 1 / self.prior.variance)
        if likelihood.splits:
            given: tuple[Any, ...] = (TermKernel(_by_splitting, likelihood.term), x, ax)
        else:
            parabola = likelihood.expand(x)
            parts = (parabola.gradient, parabola.diagonal or parabola.curvature, ax)
            given = (TermKernel(_by_parabola, likelihood.term), *parts)
        return self.measure(*given, *scales)

    def measure(self, kernel: TermKernel, *args: Any) -> tuple[Node, Node]:
        """`look_at`, by a kernel that gives each cell's gradient and curvature, and then sums."""
        parts = _by_region(_assess_chunk, self.prior, kernel, *args, *self.likelihood.inputs)
        sums, shares = unzip(parts, 2)
        return total(sums), Node(long_modes.correction, list(shares), self.prior.table)


def _by_region(func: Any, prior: GaussianPrior, *args: Any) -> Field:
    layout = prior.fft.layout
    return each(func, chunk_regions(layout.chunks), layout.shape, *args)


def _guessed_moments(
    zeros: np.ndarray, prior_variance: float, term: Term, cells: Cells
) -> tuple[float, float]:
    curvature = term.derivatives(term.first_anchor(zeros, prior_variance, cells), cells)[1]
    return moments(zeros + curvature)


def _observed(zeros: np.ndarray, term: Term, cells: Cells) -> np.ndarray:
    return zeros + term.observed(cells)


def _assess_chunk(
    region: Region, shape: Shape, measure: TermKernel, *args: Any
) -> tuple[list[float], long_modes.Share]:
    gradient, curvature, *sums = cellwise(measure, *args)
    return sums, long_modes.restrict(region, shape, gradient, curvature)


def _by_splitting(
    x: np.ndarray, ax: np.ndarray, shift: float, least: float, term: Term, cells: Cells
) -> tuple[Any, ...]:
    slope, curvature = term.derivatives(x, cells)
    u = term.minimum(combine(x, ax, shift, -1.0), shift, x, cells)
    measures = _measures(ax, slope, curvature, term.observed(cells), shift, least)
    return combine(x, u, shift, -shift), *measures


def _by_parabola(
    slope: Any, curvature: Any, ax: Any, shift: float, least: float, term: Term, cells: Cells
) -> tuple[Any, ...]:
    measures = _measures(ax, slope, curvature, term.observed(cells), shift, least)
    return (ax + slope) * shift / (shift + curvature), *measures


def _measures(
    ax: np.ndarray, slope: Any, curvature: Any, observed: Any, shift: float, least: float
) -> tuple[Any, ...]:
    """The curvature that long modes feel; Σg²; Σ error² where observed and not; and Σ observed.

    A long mode can bend round a stiff cell, so it feels that cell's curvature and gradient through
    a spring of `shift`. `least` is the least precision that the prior gives a cell, so the errors
    here are upper ones.
    """
    meshes = (np.asarray(mesh, ax.dtype) for mesh in (slope, curvature))
    softened, sums = _measure_cells(ax, *meshes, np.full_like(ax, observed), shift, least)
    return softened, *sums


@fused(outputs=1)
def _measure_cells(
    ax: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
    observed: np.ndarray,
    shift: float,
    least: float,
    softened: np.ndarray,
) -> tuple[float, float, float, float]:
    square = inside = outside = count = 0.0
    for i in range(ax.size):
        gradient = ax[i] + slope[i]
        error = np.float64(gradient / (curvature[i] + least)) ** 2
        softened[i] = shift - shift * shift / (shift + curvature[i])
        square += np.float64(gradient) ** 2
        inside += error * observed[i]
        outside += error * (1 - observed[i])
        count += observed[i]
    return square, inside, outside, count
