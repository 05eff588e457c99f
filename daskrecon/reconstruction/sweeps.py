"""Tile sweeps, which bring a solve to its answer with one global convolution each.

A sweep has three parts, each for the errors that the others leave:
1. Every tile solves the nonlinear problem on its own window.
2. A global step, smoothed = (A + c)⁻¹(c·x − ∇L), removes the seams between tiles. It also gives
   A·smoothed, and so the gradient, with no second convolution.
3. A coarse mesh finds the long modes, which the next sweep's tiles add.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskrecon.engine import buffers
from daskrecon.engine.chunks import Region, Shape, regions
from daskrecon.engine.graph import (
    Field,
    Node,
    each,
    evaluate,
    generate,
    hold_in_sight,
    total,
    unzip,
)
from daskrecon.engine.halos import each_with_halo
from daskrecon.engine.linalg import cellwise, dot, moments
from daskrecon.engine.tiling import Tiling
from daskrecon.models.likelihoods import LocalLikelihood, TermKernel, safe_derivatives
from daskrecon.models.priors import GaussianPrior
from daskrecon.models.terms import Cells, Term
from daskrecon.reconstruction import long_modes
from daskrecon.reconstruction.tiles import Job, solve_tiles
from daskrecon.solvers.newton import Newton, Step
from daskrecon.spectra.eigenvalue_table import eigenvalue_table

# How far tiles reduce the gradient. The errors at their false edges make more of no use.
_REDUCTION = 0.04
# Tiles go for this share of the final gradient as soon as they would come this many times near it.
_FINAL, _NEAR = 0.6, 4.0
# The long modes are found when they move x by this many tolerances, in the prior's deviations.
_LONG_MODES = 2.0
# c is the curvature of a typical peak plus this share of the prior's. Less overshoots in peaks.
_SHIFT = 0.4
# A sweep that leaves more than this of the error hands over to the global solver.
_SLOW = 0.75
_SECONDS_BETWEEN_LINES = 60
_log = logging.getLogger(__name__)


class Swept(NamedTuple):
    """A held x, or None before the first sweep; and what is known of the solve so far."""

    x: Field | None
    first_gradient: float
    history: tuple[Step, ...]


class _Smoothed(NamedTuple):
    """A sweep's held outcome. `error` is the larger of its two errors, each over its goal."""

    x: Field
    smoothed: Field
    correction: Node
    shift: float
    gradient: float
    error: float


@dataclass(frozen=True)
class Sweeps:
    """Sweeps on the problem of `newton`.

    `store` is given each sweep's x, and returns it or an equal one with a shorter lineage.
    `count` hears of the work in tiles, in convolutions of the whole mesh.
    """

    newton: Newton
    prior: GaussianPrior
    likelihood: LocalLikelihood
    tiling: Tiling
    store: Callable[[Swept], Swept]
    count: Callable[[float], None]

    def run(self, state: Swept) -> tuple[Field, Field, tuple[Step, ...]]:
        """Sweep while it pays. Returns the smoothed x, the tiles' x and the history. Computes."""
        newton, (x, first, history) = self.newton, state
        table = eigenvalue_table(self.prior.covariance.eigenvalues, self.tiling.layout)
        evaluate(keep=[table])
        del state
        target, last, before = newton.tol * first, None, math.inf
        while True:
            if x is None:
                aim = _REDUCTION * (last.gradient if last else first)
                final = aim < _NEAR * _FINAL * target
                x, shift = self._tiles(table, last, _FINAL * target if final else aim)
                last = None
                x = self.store(Swept(x, first, history)).x
                assert x is not None
            else:
                _, shift = self._work_and_shift(self._tallies(x, 0.0))
                # A sweep that is resumed may well have been the last.
                final = len(history) > 1
            last, x = self._smooth(table, x, shift, target, final), None
            history += (Step(newton.convolutions(), last.gradient / first),)
            if newton.report is not None:
                newton.report(history[-1])
            worth_more = 1 < last.error < _SLOW * before and last.gradient < first
            if not worth_more or newton.convolutions() + 1 >= newton.max_convolutions:
                return last.smoothed, last.x, history
            # The first sweep's seams can leave more than a good guess had.
            before = last.error if len(history) > 2 else math.inf

    def _tiles(self, table: Node, last: _Smoothed | None, aim: float) -> tuple[Field, float]:
        """The next x, held, and its c. `aim` is a norm of the gradient over the whole mesh."""
        likelihood, tiling = self.likelihood, self.tiling
        good_enough, shift = aim / math.sqrt(self.newton.cells), last.shift if last else 0.0
        job = Job(
            tiling, likelihood.term, self.prior.variance, self.newton.dtype, good_enough, shift
        )
        given = (job, table, *(last[:3] if last else (None, None, None)), *likelihood.inputs)
        solved = each_with_halo(solve_tiles, tiling.layout, tiling.halo, *given, slow=True)
        x, work = unzip(solved, 2)
        tallies = self._tallies(x, work)
        # These would keep every halo to the end of the sweep.
        del solved, work
        buffers.release()
        hold_in_sight(tallies, _telling(len(tallies)), x)
        done, shift = self._work_and_shift(tallies)
        buffers.release()
        self.count(done)
        return x, shift

    def _tallies(self, x: Field, work: Field | float) -> Field:
        sums = TermKernel(_curvature_sums, self.likelihood.term)
        # One task needs both of a chunk's outputs. Else dask leaves `work` for last, and with it
        # a second copy of x.
        return each(_tally, work, sums, x, *self.likelihood.inputs)

    def _work_and_shift(self, tallies: Field) -> tuple[float, float]:
        work, first, second = map(float, *evaluate(total(tallies)))
        return work, (second / first if first > 0 else 0) + _SHIFT * self.prior.stiffness

    def _smooth(self, table: Node, x: Field, shift: float, target: float, final: bool) -> _Smoothed:
        layout, likelihood = self.tiling.layout, self.likelihood
        source = likelihood.map(_source, x, shift)
        # A magnifies the rounding of a float32 FFT to about the default tolerance.
        source = each(np.asarray, source, np.float64) if final else source
        smoothed = each(np.asarray, self.prior.shifted_inverse(source, shift), self.newton.dtype)
        places = generate(tuple, regions(layout.chunks))
        given = (TermKernel(_gradient, likelihood.term), x, smoothed, shift, *likelihood.inputs)
        squares, shares = unzip(each(_assess, places, layout.shape, *given), 2)
        correction = Node(long_modes.correction, list(shares), table)
        square, move = evaluate(
            total(squares), Node(long_modes.rms_move, correction), keep=[smoothed, correction]
        )
        allowed_move = _LONG_MODES * self.newton.tol * math.sqrt(self.prior.variance)
        gradient = math.sqrt(square)
        error = max(gradient / (0.9 * target), move / allowed_move)
        return _Smoothed(x, smoothed, correction, shift, gradient, error)


def _telling(chunks: int) -> Callable[[int], None]:
    """A sweep of a large mesh takes minutes, so it says at times how far it has come."""
    last_line = time.monotonic()

    def tell(done: int) -> None:
        nonlocal last_line
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            _log.info("sweeping: %d of %d chunks", done, chunks)

    return tell


def _tally(work: float, sums: TermKernel, *blocks: object) -> tuple[float, ...]:
    return work, *cellwise(sums, *blocks)


def _curvature_sums(x: np.ndarray, term: Term, cells: Cells) -> tuple[float, float]:
    return moments(safe_derivatives(x, term, cells)[1])


def _source(x: np.ndarray, shift: float, term: Term, cells: Cells) -> np.ndarray:
    return shift * x - term.derivatives(x, cells)[0]


def _assess(
    region: Region, shape: Shape, kernel: TermKernel, *args: object
) -> tuple[float, long_modes.Share]:
    gradient, curvature = cellwise(kernel, *args)
    return dot(gradient, gradient), long_modes.restrict(region, shape, gradient, curvature)


def _gradient(
    x: np.ndarray, smoothed: np.ndarray, shift: float, term: Term, cells: Cells
) -> tuple[np.ndarray, np.ndarray]:
    """That at `smoothed`, with L expanded about x; and the curvature."""
    curvature = safe_derivatives(x, term, cells)[1]
    return (curvature - shift) * (smoothed - x), curvature
