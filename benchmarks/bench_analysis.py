"""Random draws and statistics, against NumPy and against the transform that they rest on."""

from collections.abc import Iterator

import numpy as np

import daskrecon as dr
from benchmarks.harness import Row, best_seconds
from daskrecon.engine import random_draws
from daskrecon.engine.chunks import as_pencils
from daskrecon.fourier.convolution import rfftn
from daskrecon.gridding.rows import held

WHOLE = (slice(None),) * 3


def draws(quick: bool) -> Iterator[Row]:
    """Chunk-independent draws on one thread, against NumPy's sequential ones."""
    n = 32 if quick else 256
    shape, rng = (n, n, n), np.random.default_rng(0)
    mean = 0.06 * rng.lognormal(-1, 1.4, shape)
    ours, theirs, our_counts, their_counts = best_seconds(
        lambda: random_draws.normal(WHOLE, shape, 0),
        lambda: rng.standard_normal(shape, np.float32),
        lambda: random_draws.poisson(mean, WHOLE, shape, 0),
        lambda: rng.poisson(mean),
        repeats=3,
    )
    yield Row(f"normal draws, {n}³: speed over NumPy's", theirs / ours, "×")
    yield Row(f"Poisson draws, {n}³: speed over NumPy's", their_counts / our_counts, "×")


def spectrum(quick: bool) -> Iterator[Row]:
    """A deconvolved P(k), against its FFT alone."""
    n = 32 if quick else 256
    grid = dr.Grid(n, 500)
    (mesh,) = held(as_pencils(random_draws.normal(WHOLE, grid.shape, 0)))
    whole, transform = best_seconds(
        lambda: dr.measure_power(mesh, grid, scheme="tsc", shot_noise=1.0),
        lambda: held(rfftn(mesh)),
        repeats=3,
    )
    yield Row(f"P(k), {n}³", whole, "s")
    yield Row(f"P(k), {n}³: time over its FFT's", whole / transform, "×")


BENCHMARKS = [draws, spectrum]
