"""Tile sweeps, which bring a solve to its answer with one global convolution each.

A sweep has three parts, each for the errors that the others leave:
1. Every tile solves the nonlinear problem on its own window.
2. A global step, smoothed = (A + c)⁻¹(c·x − ∇L), removes the seams between tiles. It also gives
   A·smoothed, and so the gradient, with no second convolution.
3. A coarse mesh finds the long modes, which the next sweep's tiles add.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskrecon.core.errors import at_intervals
from daskrecon.engine import buffers
from daskrecon.engine.graph import (
    Field,
    Node,
    each,
    evaluate,
    hold_with_progress,
    total,
    unzip,
)
from daskrecon.engine.halos import each_with_halo
from daskrecon.engine.linalg import cellwise, dot, moments
from daskrecon.engine.tiling import Tiling
from daskrecon.models.likelihoods import TermKernel, safe_derivatives
from daskrecon.models.terms import Cells, Term
from daskrecon.reconstruction import long_modes
from daskrecon.reconstruction.convergence import Assessment, Gauge, Goal
from daskrecon.reconstruction.tiles import Job, solve_tiles
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.newton import Newton, Step

# How far tiles reduce the gradient. The errors at their false edges make more of no use.
_REDUCTION = 0.04
# Tiles go for this share of the final gradient as soon as they would come this many times near it.
_FINAL, _NEAR = 0.6, 4.0
# c is the curvature of a typical peak plus this share of the prior's. Less overshoots in peaks.
_SHIFT = 0.4
# A sweep that leaves more than this of the error hands over to the global solver.
_SLOW = 0.75
_SECONDS_BETWEEN_LINES = 60
_log = logging.getLogger(__name__)


class Swept(NamedTuple):
    """A held x, or None before the first sweep; and what is known of the solve so far.

    An x that an earlier release called `converged`, by its gradient alone, needs only a check.
    """

    x: Field | None
    first_gradient: float
    history: tuple[Step, ...]
    converged: bool = False


class Reached(NamedTuple):
    """A held x and its Ax by a float64 transform, as `found`; and an `anchor` inside L's domain."""

    x: Field
    ax: Field
    anchor: Field
    found: Assessment
    history: tuple[Step, ...]


class _Smoothed(NamedTuple):
    """A sweep's held outcome. `error` is the larger of its two errors, each over its goal."""

    x: Field
    smoothed: Field
    correction: Node
    shift: float
    gradient: float
    error: float
    precise: bool


@dataclass(frozen=True)
class Sweeps:
    """Sweeps on the problem of `newton`.

    Tiles solve by splitting with these `shifts`, or if there are none by Newton's method.
    `store` is given each sweep's x, and returns it or an equal one with a shorter lineage.
    The work in tiles is added to that of `space`.
    """

    newton: Newton
    gauge: Gauge
    goal: Goal
    tiling: Tiling
    shifts: Sequence[float] | None
    store: Callable[[Swept], Swept]
    space: Workspace

    def run(self, state: Swept) -> Reached:
        """Sweep until the goal is met, or while it pays. Computes."""
        newton, (x, first, history) = self.newton, state[:3]
        del state
        target, last, before = self.goal.gradient, None, math.inf
        while True:
            if x is None:
                aim = _REDUCTION * (last.gradient if last else first)
                final = aim < _NEAR * _FINAL * target
                x, shift = self._tiles(last, _FINAL * target if final else aim)
                last = None
                x = self.store(Swept(x, first, history)).x
                assert x is not None
            else:
                _, shift = self._work_and_shift(self._tallies(x, 0.0))
                # A sweep that is resumed may well have been the last.
                final = len(history) > 1
            last, x = self._smooth(x, shift, final), None
            history += (Step(newton.convolutions(), last.gradient / first),)
            if newton.report is not None:
                newton.report(history[-1])
            error, reached = last.error, None
            if error <= 1:
                reached = self._checked(last, history)
                error = self.goal.excess(reached.found)
            # A convex energy has no other minimum to stray to, however rough a first sweep is.
            astray = self.shifts is None and not last.gradient < first
            worth_more = 1 < error < _SLOW * before and not astray
            if not worth_more or newton.convolutions() + 1 >= newton.max_convolutions:
                return reached or self._checked(last, history)
            del reached
            # The first sweep's seams can leave more than a good guess had.
            before = error if len(history) > 2 else math.inf

    def _checked(self, last: _Smoothed, history: tuple[Step, ...]) -> Reached:
        if last.precise:
            ax = self.gauge.likelihood.map(_ax_of_smoothed, last.x, last.smoothed, last.shift)
        else:
            ax = self.newton.exact_ax(last.smoothed)
        return Reached(last.smoothed, ax, last.x, self.gauge.assess(last.smoothed, ax), history)

    def _tiles(self, last: _Smoothed | None, aim: float) -> tuple[Field, float]:
        """The next x, held, and its c. `aim` is a norm of the gradient over the whole mesh."""
        likelihood, tiling = self.gauge.likelihood, self.tiling
        good_enough, shift = aim / math.sqrt(self.newton.cells), last.shift if last else 0.0
        job = Job(tiling, likelihood.term, self.newton.dtype, good_enough, shift, self.shifts)
        guess = last[:3] if last else (None, None, None)
        given = (job, self.gauge.prior.table, *guess, *likelihood.inputs)
        solved = each_with_halo(solve_tiles, tiling.layout, tiling.halo, *given, slow=True)
        x, work = unzip(solved, 2)
        tallies = self._tallies(x, work)
        # These would keep every halo to the end of the sweep.
        del solved, work
        buffers.release()
        # A sweep of a large mesh takes minutes.
        tell = at_intervals(_SECONDS_BETWEEN_LINES, _log.info)
        hold_with_progress(tallies, lambda done: tell(f"sweeping: {done} of {len(x)} chunks"), x)
        done, shift = self._work_and_shift(tallies)
        buffers.release()
        self.space.tile_convolutions += done
        return x, shift

    def _tallies(self, x: Field, work: Field | float) -> Field:
        sums = TermKernel(_curvature_sums, self.gauge.likelihood.term)
        # One task needs both of a chunk's outputs. Else dask leaves `work` for last, and with it
        # a second copy of x.
        return each(_tally, work, sums, x, *self.gauge.likelihood.inputs)

    def _work_and_shift(self, tallies: Field) -> tuple[float, float]:
        work, first, second = map(float, *evaluate(total(tallies)))
        return work, (second / first if first > 0 else 0) + _SHIFT * self.gauge.prior.stiffness

    def _smooth(self, x: Field, shift: float, final: bool) -> _Smoothed:
        likelihood = self.gauge.likelihood
        source = likelihood.map(_source, x, shift)
        smoothed, _ = self.gauge.prior.shifted_inverses(source, [shift], precise=final)
        smoothed = each(np.asarray, smoothed, self.newton.dtype)
        kernel = TermKernel(_gradient, likelihood.term)
        sums, correction = self.gauge.measure(kernel, x, smoothed, shift)
        rms_move = Node(long_modes.rms_move, correction)
        [square], move = evaluate(sums, rms_move, keep=[smoothed, correction])
        gradient = math.sqrt(square)
        error = max(gradient / self.goal.gradient, move / self.goal.error)
        return _Smoothed(x, smoothed, correction, shift, gradient, error, final)


def _tally(work: float, sums: TermKernel, *blocks: object) -> tuple[float, ...]:
    return work, *cellwise(sums, *blocks)


def _curvature_sums(x: np.ndarray, term: Term, cells: Cells) -> tuple[float, float]:
    return moments(safe_derivatives(x, term, cells)[1])


def _source(x: np.ndarray, shift: float, term: Term, cells: Cells) -> np.ndarray:
    return shift * x - term.derivatives(x, cells)[0]


def _ax_of_smoothed(
    x: np.ndarray, smoothed: np.ndarray, shift: float, term: Term, cells: Cells
) -> np.ndarray:
    return _source(x, shift, term, cells) - shift * smoothed


def _gradient(
    x: np.ndarray, smoothed: np.ndarray, shift: float, term: Term, cells: Cells
) -> tuple[np.ndarray, np.ndarray, float]:
    """That at `smoothed`, with L expanded about x; the curvature; and the gradient's square."""
    curvature = safe_derivatives(x, term, cells)[1]
    gradient = (curvature - shift) * (smoothed - x)
    return gradient, curvature, dot(gradient, gradient)
