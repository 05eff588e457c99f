"""Peaceman–Rachford splitting (ADI), which solves for the data and for the prior by turns.

Newton–Krylov spends most of its convolutions on the stiffness of single cells, which each cell can
remove alone. With a shift ρ, a step of splitting is:
1. In each cell, u minimises L(u) + Ax·u + ½ρ(u − x)².
2. The source is c = Ax + ρx + ωρ(u − x).
3. x = (A + ρ)⁻¹c is one convolution, and Ax = c − ρx comes free.

A step removes the errors whose curvature, in the prior or in the data, is near ρ. A *round* climbs
a ladder of shifts with no sum, and so with no wait. The long modes, which would need lower shifts
still, come from a coarse mesh, and each round's outcome is mixed with the last (Anderson).
Nothing assures that rounds converge, so the best is kept for Newton's method to go on from.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from daskrecon.engine.chunks import Region, chunk_regions
from daskrecon.engine.graph import Field, Node, each, unzip
from daskrecon.engine.linalg import cellwise, combine, dot, flat, kernel
from daskrecon.models.likelihoods import LocalLikelihood, TermKernel
from daskrecon.models.priors import GaussianPrior
from daskrecon.models.terms import Cells, Term
from daskrecon.reconstruction.convergence import Gauge, Goal
from daskrecon.reconstruction.long_modes import Correction
from daskrecon.solvers.newton import Newton, Outcome, State, Step

# ω. At 2, an error that is stiff in the prior and soft in the data would only change its sign.
_RELAXATION = 1.7
# The largest ratio of two shifts in a row, and the top one over the curvature of a typical peak.
_RUNG, _OVER_PEAKS = 8.0, 2.0
# A leap from the top of a longer ladder to its foot magnifies the errors at a mask's edge.
_LONGEST_LEAP = 200.0
# An anchor's shift, over the prior's diagonal. A softer one would magnify errors at high k.
_FIRM = 2.0
# Rounds that may pass with no clear gain on the best.
_PATIENCE, _CLEAR_GAIN = 4, 0.9
# A round may well be the last if it is expected to end within this factor of its goal.
_NEAR, _USUAL_GAIN = 3.0, 0.3
# What a float32 transform leaves in Ax and in x, in last places of σ₀·diag(A) and of σ₀.
_NOISE_IN_GRADIENT, _NOISE_IN_FIELD = 25, 10_000


class Iterate(NamedTuple):
    """x with Ax, and perhaps a `correction` of its long modes that is still to be added."""

    x: Field
    ax: Field
    correction: Node | None = None


class Round(NamedTuple):
    """All that the next round needs: where the latest one ended, and the one before."""

    now: Iterate
    last: Iterate | None
    first_gradient: float
    history: tuple[Step, ...]

    @classmethod
    def at_zero(cls, data: LocalLikelihood, gradient: float, history: tuple[Step, ...]) -> "Round":
        """The start of a solve that has no guess. Lazy."""
        zeros = data.filled(0.0)
        return cls(Iterate(zeros, zeros), None, gradient, history)


def ladder(lowest: float, peak_curvature: float, prior: GaussianPrior) -> list[float]:
    """The shifts of a round, from the `lowest`.

    An error needs a high shift only if both the data and the prior are that stiff to it.
    """
    highest = max(min(_OVER_PEAKS * peak_curvature, prior.stiffness), _RUNG * lowest)
    rungs = math.ceil(math.log(highest / lowest, _RUNG) - 1e-6) + 1
    up = np.geomspace(lowest, highest, rungs).tolist()
    return up if highest < _LONGEST_LEAP * lowest else up + up[-2:0:-1]


@dataclass(frozen=True)
class Splitting:
    """Rounds on the problem of `newton`, whose limit and reports they share.

    `store` is given the state after a round, and returns it or an equal one with a shorter lineage.
    """

    newton: Newton
    gauge: Gauge
    shifts: Sequence[float]
    goal: Goal
    store: Callable[[Round], Round] | None = None

    @property
    def prior(self) -> GaussianPrior:
        return self.gauge.prior

    @property
    def likelihood(self) -> LocalLikelihood:
        return self.gauge.likelihood

    def run(self, state: Round, excess: float = math.inf) -> Outcome | State:
        """The converged outcome; or if rounds stall or reach the limit, the best. Computes.

        `excess` is how many times its goal the start is thought to be off, if that is known.
        """
        newton, (now, last, first, history) = self.newton, state
        del state
        best, least, stale, before, expected = now, math.inf, 0, math.inf, _USUAL_GAIN * excess
        while stale < _PATIENCE and (room := newton.max_convolutions - newton.convolutions()) > 0:
            precise = self._rounding_shows and expected < _NEAR
            x, ax = self._round(now, last, self.shifts[:room], precise)
            last = now if now.correction else None
            found = self.gauge.assess(x, ax, with_error=self.goal.error < math.inf)
            now, excess = Iterate(x, ax, found.correction), self.goal.excess(found)
            history += (Step(newton.convolutions(), found.gradient / first),)
            del x, ax
            converged = excess <= 1 and (precise or not self._rounding_shows)
            stale = 0 if excess < _CLEAR_GAIN * least else stale + 1
            if excess < least and not converged:
                if self.store is not None:
                    now, last = self.store(Round(now, last, first, history))[:2]
                best, least = now, excess
            expected = excess * (excess / before if excess < before < math.inf else _USUAL_GAIN)
            before = excess
            if newton.report is not None:
                newton.report(history[-1])
            if converged:
                return Outcome(now.x, history, None, error=found.error, ax=now.ax)
        reached = min(step.gradient for step in history)
        return State(best.x, best.ax, self.anchor(best), first, first * reached, history)

    def anchor(self, at: Iterate) -> Field:
        """Its x, but nearer to its own data in any cell where a convolution overshot. Lazy."""
        return self.likelihood.map(_cell_solution, at.x, at.ax, _FIRM * self.prior.stiffness)

    @property
    def _rounding_shows(self) -> bool:
        """Whether a claim to have converged needs a float64 transform behind it."""
        if self.goal.error == math.inf or self.newton.dtype == np.float64:
            return False
        place = float(np.finfo(self.newton.dtype).eps) * math.sqrt(self.prior.variance)
        noise = _NOISE_IN_GRADIENT * place * self.prior.stiffness * math.sqrt(self.newton.cells)
        return self.goal.gradient < noise or self.goal.error < _NOISE_IN_FIELD * place

    def _round(
        self, now: Iterate, last: Iterate | None, shifts: Sequence[float], precise: bool
    ) -> tuple[Field, Field]:
        """The next x and Ax. If `precise`, the last inverse transform is in float64. Lazy."""
        source = self._first_source(now, last, shifts[0])
        source_of, meshes = TermKernel(_source, self.likelihood.term), self.likelihood.inputs
        steps = [partial(_next_source, source_of, *pair) for pair in pairwise(shifts)]
        x, source = self.prior.shifted_inverses(source, shifts, steps, meshes, precise)
        x, ax = unzip(each(_with_gradient, x, source, shifts[-1]), 2)
        return x, ax

    def _first_source(self, now: Iterate, last: Iterate | None, shift: float) -> Field:
        if now.correction is None:
            return self.likelihood.map(_source, now.x, now.ax, 0.0, shift)
        last = last or now
        mixture = Node(_mixture, now.correction, last.correction)
        places = chunk_regions(self.prior.fft.layout.chunks)
        source_of = TermKernel(_mixed_source, self.likelihood.term)
        given = (now.x, now.ax, last.x, last.ax, shift, *self.likelihood.inputs)
        return each(_source_of_chunk, places, mixture, source_of, *given)


def _mixture(now: Correction, last: Correction) -> tuple[float, Correction]:
    """The share of the last outcome that leaves the least correction; and that correction."""
    apart = now.move - last.move
    square = dot(apart, apart)
    share = dot(now.move, apart) / square if 0 < square < math.inf else 0.0
    force = now.force + share * (last.force - now.force)
    return share, Correction(now.move - share * apart, force, now.shape)


def _source_of_chunk(
    region: Region, mixture: tuple[float, Correction], source_of: TermKernel, *blocks: Any
) -> np.ndarray:
    share, correction = mixture
    return cellwise(source_of, *correction.on(region), share, *blocks)


def _mixed_source(
    move: np.ndarray,
    force: np.ndarray,
    share: float,
    x: np.ndarray,
    ax: np.ndarray,
    last_x: np.ndarray,
    last_ax: np.ndarray,
    shift: float,
    term: Term,
    cells: Cells,
) -> np.ndarray:
    """`move` and `force` are the task's own, so they become the mixed x and Ax in place."""
    _add_mixture(*flat(x, last_x), move.dtype.type(share), move)
    _add_mixture(*flat(ax, last_ax), move.dtype.type(share), force)
    return _source(move, force, 0.0, shift, term, cells)


@kernel
def _add_mixture(now: np.ndarray, last: np.ndarray, share: float, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] += now[i] + share * (last[i] - now[i])


def _source(
    x: np.ndarray, last: np.ndarray, last_shift: float, shift: float, term: Term, cells: Cells
) -> np.ndarray:
    """c, from the `last` one, which is (A + last_shift)·x."""
    force = combine(x, last, shift + last_shift, -1.0)
    u = term.minimum(force, shift, x, cells)
    # This is 2ρx − force + ωρ(u − x).
    weights = np.multiply(shift, [_RELAXATION, 2 - _RELAXATION]).astype(x.dtype)
    _reflect(*flat(u, x), *weights, force)
    return force


@kernel
def _reflect(u: np.ndarray, x: np.ndarray, of_u: float, of_x: float, force: np.ndarray) -> None:
    for i in range(force.size):
        force[i] = of_u * u[i] + of_x * x[i] - force[i]


def _next_source(
    source_of: TermKernel, last_shift: float, shift: float, x: Any, last: Any, *meshes: Any
) -> np.ndarray:
    return cellwise(source_of, x, last, last_shift, shift, *meshes)


def _with_gradient(x: np.ndarray, source: np.ndarray, shift: float) -> tuple[Any, Any]:
    """x and Ax in the source's precision. Ax is formed before a float64 x is rounded."""
    if x.dtype == source.dtype:
        return x, combine(source, x, 1.0, -shift)
    return cellwise(lambda source, x: (x, source - shift * x), source, x)


def _cell_solution(x: np.ndarray, ax: np.ndarray, shift: float, term: Term, cells: Cells) -> Any:
    return term.minimum(shift * x - ax, shift, x, cells)
