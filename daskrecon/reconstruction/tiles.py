"""What one task of a sweep does: it solves the whole problem on windows of its chunk. Serial."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from daskrecon.engine import buffers, graph, runtime
from daskrecon.engine.chunks import Region
from daskrecon.engine.halos import Surroundings
from daskrecon.engine.linalg import cellwise
from daskrecon.engine.tiling import Tile, Tiling
from daskrecon.models.likelihoods import LocalLikelihood, TermKernel, safe_derivatives
from daskrecon.models.priors import GaussianPrior, prior_in_one_chunk
from daskrecon.models.terms import Cells, Term
from daskrecon.reconstruction.convergence import DataSummary, Gauge, Goal
from daskrecon.reconstruction.long_modes import Correction
from daskrecon.reconstruction.splitting import Iterate, Round, Splitting
from daskrecon.solvers.newton import Newton, State, Step
from daskrecon.spectra.eigenvalue_table import EigenvalueTable

# A tile that is this hard leaves the rest to the next sweep.
_MOST_CONVOLUTIONS = 1000
# Names that no term's own meshes will have.
_ORIGIN, _ORIGIN_AX = "origin of the tile", "Ax at the origin of the tile"


@dataclass(frozen=True)
class Job:
    """What all tiles of a sweep share. Each ends when its rms gradient is `good_enough`.

    `shift` is the last sweep's c. Without the `shifts` of splitting, tiles take Newton's method.
    """

    tiling: Tiling
    term: Term
    variance: float
    dtype: np.dtype
    good_enough: float
    shift: float
    shifts: Sequence[float] | None


class Guess(NamedTuple):
    """The last sweep's `x`, its `smoothed` form (see `sweeps`), and the long modes still due."""

    x: Surroundings
    smoothed: Surroundings
    correction: Correction


def solve_tiles(
    region: Region,
    job: Job,
    table: EigenvalueTable,
    x: Surroundings | None,
    smoothed: Surroundings,
    correction: Correction,
    *meshes: Surroundings | float,
) -> tuple[np.ndarray, float]:
    """The chunk's new x, and the work done, in convolutions of the whole mesh.

    `meshes` are those that the term reads. In the first sweep, the parts of a Guess are None.
    """
    out = buffers.empty(tuple(part.stop - part.start for part in region), job.dtype)
    work, guess = 0.0, Guess(x, smoothed, correction) if x else None
    with runtime.serial(), buffers.recycling():
        for tile in job.tiling.of(region):
            windows = [
                mesh.window(tile.window, job.dtype) if isinstance(mesh, Surroundings) else mesh
                for mesh in meshes
            ]
            solved, convolutions = _solve(tile, job, table, windows, guess)
            out[_within(tile.core, region)] = solved[_within(tile.core, tile.window)]
            work += convolutions * solved.size / math.prod(table.shape)
    buffers.release()
    return out, work


@dataclass(frozen=True)
class _Displaced(Term):
    """A term as a function of the move from an origin, where the prior has a given gradient.

    A tile's own prior then acts on the move alone, so its false edges do no harm to the origin.
    """

    term: Term

    @property
    def reads(self) -> tuple[str, ...]:
        return (*self.term.reads, _ORIGIN, _ORIGIN_AX)

    @property
    def convex(self) -> bool:
        return self.term.convex

    def derivatives(self, x: np.ndarray, cells: Cells) -> tuple[Any, Any]:
        slope, curvature = self.term.derivatives(cells[_ORIGIN] + x, cells)
        return slope + cells[_ORIGIN_AX], curvature

    def change(self, x: np.ndarray, step: np.ndarray, cells: Cells) -> Any:
        return self.term.change(cells[_ORIGIN] + x, step, cells) + cells[_ORIGIN_AX] * step

    def minimum(self, force: np.ndarray, shift: float, guess: np.ndarray, cells: Cells) -> Any:
        origin = cells[_ORIGIN]
        force = force - cells[_ORIGIN_AX] + shift * origin
        return self.term.minimum(force, shift, origin + guess, cells) - origin


def _solve(
    tile: Tile, job: Job, table: EigenvalueTable, windows: list[Any], guess: Guess | None
) -> tuple[np.ndarray, int]:
    held = (graph.in_one_chunk(w) if isinstance(w, np.ndarray) else w for w in windows)
    likelihood = LocalLikelihood(job.term, dict(zip(job.term.reads, held, strict=True)))
    prior = prior_in_one_chunk(table.on(tile.shape, tile.shape), tile.shape)

    def convolutions() -> int:
        return prior.fft.transforms // 2

    size = math.prod(tile.shape)
    newton = Newton(prior, likelihood, size, job.dtype, 1.0, _MOST_CONVOLUTIONS, convolutions)
    target, history = job.good_enough * math.sqrt(size), (Step(0, 1.0),)

    def start() -> State:
        if guess is None:
            return newton.first_state(target, history)
        x, ax, anchor = map(graph.in_one_chunk, _warm_start(tile, job, guess, windows))
        return State(x, ax, anchor, target, target, history)

    if job.shifts is not None:
        if guess is None:
            return _split(newton, prior, likelihood, job.shifts, target), convolutions()
        x, ax = map(graph.in_one_chunk, _warm_start(tile, job, guess, windows)[:2])
        about_x = likelihood.having(_Displaced(job.term), **{_ORIGIN: x, _ORIGIN_AX: ax})
        return x[0].value + _split(newton, prior, about_x, job.shifts, target), convolutions()
    solved, anchor = (field[0].value for field in newton.approach(start()))
    if not likelihood.splits:
        # Where L is not convex or has an edge, only the anchor is safe.
        cells = dict(zip(job.term.reads, windows, strict=True))
        solved = np.where(job.term.observed(cells), anchor, solved)
    return solved, convolutions()


def _split(
    newton: Newton, prior: GaussianPrior, data: LocalLikelihood, shifts: Sequence[float], aim: float
) -> np.ndarray:
    """The x that rounds reach from zero, once the gradient's norm is `aim`."""
    rounds = Splitting(newton, Gauge(prior, data, DataSummary(prior, data)), shifts, Goal(aim))
    reached = rounds.run(Round.at_zero(data, aim, ()))
    assert reached.ax is not None
    return graph.evaluate(*rounds.anchor(Iterate(reached.x, reached.ax)))[0]


def _warm_start(
    tile: Tile, job: Job, guess: Guess, windows: list[Any]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, Ax and the anchor. The gradient fades towards the window's false edges."""
    anchor, smoothed = guess.x.window(tile.window), guess.smoothed.window(tile.window)
    move, force = guess.correction.on(tile.window)
    tapers = np.ix_(*map(_taper, tile.core, tile.window, guess.x.shape))
    taper = reduce(np.multiply, (taper.astype(job.dtype) for taper in tapers))
    given = (anchor, smoothed, move, force, taper, job.shift, *windows)
    x, ax = cellwise(TermKernel(_moved, job.term), *given)
    return x, ax, anchor


def _moved(
    anchor: Any,
    smoothed: Any,
    move: Any,
    force: Any,
    taper: Any,
    shift: float,
    term: Term,
    cells: Cells,
) -> tuple[Any, Any]:
    slope, curvature = safe_derivatives(anchor, term, cells)
    smoothing = smoothed - anchor
    steepening = curvature * (smoothing + move)
    return smoothed + move, taper * (steepening - shift * smoothing + force) - steepening - slope


def _taper(core: slice, window: slice, period: int) -> np.ndarray:
    """1, falling as sin² over the outer half of each halo."""
    length = window.stop - window.start
    if length == period:
        return np.ones(length)
    depth = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi * np.minimum(depth / (core.start - window.start), 0.5)) ** 2


def _within(part: Region, whole: Region) -> tuple[slice, ...]:
    return tuple(
        slice(p.start - w.start, p.stop - w.start) for p, w in zip(part, whole, strict=True)
    )
