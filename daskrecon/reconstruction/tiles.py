"""What one task of a sweep does: it solves the whole problem on windows of its chunk. Serial."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from daskrecon.engine import buffers, graph, runtime
from daskrecon.engine.chunks import Region, within
from daskrecon.engine.halos import Surroundings
from daskrecon.engine.linalg import cellwise, combine
from daskrecon.engine.tiling import Tile, Tiling
from daskrecon.models.likelihoods import LocalLikelihood, TermKernel, safe_derivatives
from daskrecon.models.priors import GaussianPrior, prior_in_one_chunk
from daskrecon.models.terms import Cells, Term
from daskrecon.reconstruction.convergence import DataSummary, Gauge, Goal
from daskrecon.reconstruction.long_modes import Correction
from daskrecon.reconstruction.splitting import Iterate, Round, Splitting
from daskrecon.solvers.newton import Newton, State, Step
from daskrecon.spectra.covariance import EigenvalueTable

# A tile that is this hard leaves the rest to the next sweep.
_MOST_CONVOLUTIONS = 1000


@dataclass(frozen=True)
class Job:
    """What all tiles of a sweep share. Each ends when its rms gradient is `good_enough`.

    `shift` is the last sweep's c. Without the `shifts` of splitting, tiles take Newton's method.
    """

    tiling: Tiling
    term: Term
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
    solve = _by_newton if job.shifts is None else _by_splitting
    with runtime.serial(), buffers.recycling():
        for tile in job.tiling.of(region):
            windows = (
                mesh.window(tile.window, job.dtype) if isinstance(mesh, Surroundings) else mesh
                for mesh in meshes
            )
            cells = dict(zip(job.term.reads, windows, strict=True))
            prior = prior_in_one_chunk(table.on(tile.shape, tile.shape), tile.shape)
            solved = solve(tile, job, prior, cells, guess)
            out[within(tile.core, region)] = solved[within(tile.core, tile.window)]
            work += prior.fft.transforms // 2 * solved.size / math.prod(table.shape)
    return out, work


def _by_splitting(
    tile: Tile, job: Job, prior: GaussianPrior, cells: Cells, guess: Guess | None
) -> np.ndarray:
    """The unknown is the move from the guess, so the tile's false edges do no harm to that."""
    assert job.shifts is not None
    term, origin = job.term, None
    if guess is not None:
        origin, ax = _warm_start(tile, job, guess, cells)[:2]
        term, cells = term.displaced(origin, ax, cells)
        del ax
    data, target = _likelihood(term, cells), _target(tile, job)
    gauge = Gauge(prior, data, DataSummary(prior, data))
    rounds = Splitting(_newton(tile, job, prior, data), gauge, job.shifts, Goal(target))
    reached = rounds.run(Round.at_zero(data, target, ()))
    assert reached.ax is not None
    [move] = graph.evaluate(*rounds.anchor(Iterate(reached.x, reached.ax)))
    return move if origin is None else combine(origin, move, 1.0, 1.0)


def _by_newton(
    tile: Tile, job: Job, prior: GaussianPrior, cells: Cells, guess: Guess | None
) -> np.ndarray:
    data, target, history = _likelihood(job.term, cells), _target(tile, job), (Step(0, 1.0),)
    newton = _newton(tile, job, prior, data)

    def start() -> State:
        if guess is None:
            return newton.first_state(target, history)
        x, ax, anchor = map(graph.in_one_chunk, _warm_start(tile, job, guess, cells))
        return State(x, ax, anchor, target, target, history)

    solved, anchor = (field[0].value for field in newton.approach(start()))
    # Where L is not convex or has an edge, only the anchor is safe.
    return solved if data.splits else np.where(job.term.observed(cells), anchor, solved)


def _likelihood(term: Term, cells: Cells) -> LocalLikelihood:
    held = {name: graph.in_one_chunk(m) if np.ndim(m) else m for name, m in cells.items()}
    return LocalLikelihood(term, held)


def _target(tile: Tile, job: Job) -> float:
    return job.good_enough * math.sqrt(math.prod(tile.shape))


def _newton(tile: Tile, job: Job, prior: GaussianPrior, data: LocalLikelihood) -> Newton:
    def convolutions() -> int:
        return prior.fft.transforms // 2

    size = math.prod(tile.shape)
    return Newton(prior, data, size, job.dtype, 1.0, _MOST_CONVOLUTIONS, convolutions)


def _warm_start(
    tile: Tile, job: Job, guess: Guess, cells: Cells
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, Ax and the anchor. The gradient fades towards the window's false edges."""
    anchor, smoothed = guess.x.window(tile.window), guess.smoothed.window(tile.window)
    move, force = guess.correction.on(tile.window)
    tapers = np.ix_(*map(_taper, tile.core, tile.window, guess.x.shape))
    taper = reduce(np.multiply, (taper.astype(job.dtype) for taper in tapers))
    given = (anchor, smoothed, move, force, taper, job.shift, *cells.values())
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
