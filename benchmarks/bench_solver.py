"""The convolution and the solver: against the in-memory FFT, and in convolutions and memory."""

import math
import time
from collections.abc import Iterator

import dask
import numpy as np

import daskrecon as dr
from benchmarks.cases import SELECTIONS, THREADS, field, in_memory_convolution, mock
from benchmarks.harness import Row, best_seconds, in_own_process, peak_memory
from daskrecon.engine import buffers, graph
from daskrecon.fourier.convolution import multiply_modes
from daskrecon.reconstruction.workspace import Workspace

LOWEST_R = {"uniform": 0.885, "soft": 0.755, "steep": 0.50}


def convolution(quick: bool) -> Iterator[Row]:
    side = 32 if quick else 256
    grid = dr.Grid(side, 500)
    mesh = np.random.default_rng(0).standard_normal(grid.shape, np.float32)
    space = Workspace(mesh, "mesh", grid, "float32", (4, 1))
    blocks, kernel = space.field(mesh, "mesh"), space.kernel(lambda k: np.exp(-k))
    graph.evaluate(keep=[blocks, kernel])

    def as_in_a_solve() -> None:
        graph.evaluate(keep=[space.fft.convolve(blocks, multiply_modes, kernel)])

    with dask.config.set(num_workers=THREADS):
        with buffers.recycling():
            limit, ours = best_seconds(in_memory_convolution(side), as_in_a_solve, repeats=9)
        lazy = dr.convolve(space.array(blocks), grid, lambda k: np.exp(-k))
        [public] = best_seconds(lazy.persist)
    yield Row(f"in-memory ducc0 convolution, {side}³", limit, "s")
    yield Row("convolution on 4 slabs ÷ ducc0", ours / limit, at_most=1.3)
    yield Row("one `dr.convolve`, with its kernel and fresh memory ÷ ducc0", public / limit)


def solve(quick: bool) -> Iterator[Row]:
    """How near the paper's mocks come to the truth."""
    side = 32 if quick else 256
    truth = field(side)
    for name in SELECTIONS:
        scores = dr.compare(dr.reconstruct(**mock(side, name)).delta, truth)
        yield Row(f"{name} {side}³ mock: r", scores.r, at_least=LOWEST_R[name])
        yield Row(f"{name}: D_Euc", scores.d_euc)


def growth(quick: bool) -> Iterator[Row]:
    sides = (16, 32) if quick else (128, 256, 512)
    runs = {side: in_own_process(_iterations, side) for side in sides}
    first_time = runs[sides[0]][0] / (sides[0] ** 3 * math.log(sides[0]))
    for side, (taken, peak, idle) in runs.items():
        cells = side**3
        yield Row(f"{side}³: time a convolution in a solve", taken, "s")
        if side > sides[0]:
            ratio = taken / (cells * math.log(side)) / first_time
            yield Row(f"{side}³: that ÷ n log n, relative to {sides[0]}³", ratio, at_most=1.3)
        yield Row(f"{side}³: memory above the idle process", (peak - idle) / cells, "B/cell")
        yield Row(f"{side}³: peak memory", peak / 1e9, "GB", at_most=64 * cells / 1e9 + 0.5)


def _iterations(side: int) -> tuple[float, int, int]:
    """Seconds a convolution over a solve's rounds; peak and idle resident bytes."""
    times: dict[int, float] = {}
    with dask.config.set(num_workers=THREADS):
        dr.reconstruct(**mock(32, "soft"))
        with peak_memory() as idle:
            time.sleep(0.1)
        problem = mock(side, "soft")
        problem |= {"progress": lambda step: times.update({step.convolutions: time.perf_counter()})}
        with peak_memory() as peak:
            dr.reconstruct(**problem)
    first, last = min(times), max(times)
    return (times[last] - times[first]) / (last - first), peak.own, idle.own


BENCHMARKS = [convolution, solve, growth]
