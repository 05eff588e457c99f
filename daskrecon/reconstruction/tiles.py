"""What one task of a sweep does: it solves the whole problem on windows of its chunk. Serial."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from daskrecon.engine import buffers, graph, runtime
from daskrecon.engine.chunks import Region
from daskrecon.engine.halos import Surroundings
from daskrecon.engine.linalg import cellwise
from daskrecon.engine.tiling import Tile, Tiling
from daskrecon.models.cells import CellEnergy, ExponentialPoisson
from daskrecon.models.likelihoods import Data, LocalLikelihood
from daskrecon.models.priors import prior_in_one_chunk
from daskrecon.reconstruction.long_modes import Correction
from daskrecon.solvers.newton import Newton, State, Step
from daskrecon.spectra.eigenvalue_table import EigenvalueTable

# A tile that is this hard leaves the rest to the next sweep.
_MOST_CONVOLUTIONS = 1000


@dataclass(frozen=True)
class Job:
    """What all tiles of a sweep share. Each ends when its rms gradient is `good_enough`."""

    tiling: Tiling
    cell: CellEnergy
    scale: float
    variance: float
    dtype: np.dtype
    good_enough: float
    shift: float = 0.0


class Guess(NamedTuple):
    """The last sweep's `x`, its `smoothed` form (see `sweeps`), and the long modes still due."""

    x: Surroundings
    smoothed: Surroundings
    correction: Correction


def solve_tiles(
    region: Region,
    job: Job,
    table: EigenvalueTable,
    observed: Surroundings,
    weight: Surroundings | float,
    *guess: Any,
) -> tuple[np.ndarray, float]:
    """The chunk's new x, and the work done, in convolutions of the whole mesh.

    `guess` is the parts of a Guess, or nothing in the first sweep.
    """
    out = buffers.empty(tuple(part.stop - part.start for part in region), job.dtype)
    work = 0.0
    with runtime.serial(), buffers.recycling():
        for tile in job.tiling.of(region):
            x, convolutions = _solve(
                tile, job, table, observed, weight, Guess(*guess) if guess else None
            )
            out[_within(tile.core, region)] = x[_within(tile.core, tile.window)]
            work += convolutions * x.size / math.prod(table.shape)
    return out, work


def _solve(
    tile: Tile,
    job: Job,
    table: EigenvalueTable,
    observed: Surroundings,
    weight: Surroundings | float,
    guess: Guess | None,
) -> tuple[np.ndarray, int]:
    counts = observed.window(tile.window, job.dtype)
    weights = weight.window(tile.window) if isinstance(weight, Surroundings) else weight
    held = graph.in_one_chunk(weights) if isinstance(weights, np.ndarray) else weights
    data = Data(graph.in_one_chunk(counts), held, job.scale)
    likelihood = LocalLikelihood(job.cell, data, job.variance)
    prior = prior_in_one_chunk(table.on(tile.shape, tile.shape), tile.shape)
    newton = Newton(
        prior,
        likelihood,
        counts.size,
        job.dtype,
        1.0,
        _MOST_CONVOLUTIONS,
        lambda: prior.fft.transforms // 2,
    )

    def start() -> State:
        if guess is None:
            x = likelihood.start()
            pull = likelihood.zeros() if x is None else prior.precision(x)
            meshes: Any = (x or pull, pull, likelihood.first_anchor(x or pull))
        else:
            meshes = map(graph.in_one_chunk, _warm_start(tile, job, guess, counts, weights))
        target = job.good_enough * math.sqrt(counts.size)
        x, pull, anchor = meshes
        return State(x, pull, anchor, target, target, (Step(0, 1.0),))

    x, anchor = (field[0].value for field in newton.approach(start()))
    if not isinstance(job.cell, ExponentialPoisson):
        # Where L is not convex or has an edge, only the anchor is safe.
        x = np.where(weights > 0, anchor, x)
    return x, prior.fft.transforms // 2


def _warm_start(
    tile: Tile, job: Job, guess: Guess, observed: np.ndarray, weight: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, its pull and its anchor. The gradient fades towards the window's false edges."""
    anchor, smoothed = guess.x.window(tile.window), guess.smoothed.window(tile.window)
    move, force = guess.correction.on(tile.window)
    tapers = np.ix_(*map(_taper, tile.core, tile.window, guess.x.shape))
    taper = reduce(np.multiply, (taper.astype(job.dtype) for taper in tapers))
    x, pull = cellwise(_moved, anchor, smoothed, move, force, taper, job, observed, weight)
    return x, pull, anchor


def _moved(
    anchor: Any, smoothed: Any, move: Any, force: Any, taper: Any, job: Job, *data: Any
) -> tuple[Any, Any]:
    slope, curvature = job.cell.derivatives(anchor, data[0], job.scale * data[1])
    curvature, smoothing = np.maximum(curvature, 0), smoothed - anchor
    bend = curvature * (smoothing + move)
    return smoothed + move, taper * (bend - job.shift * smoothing + force) - bend - slope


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
