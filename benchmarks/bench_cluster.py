"""Solves and convolutions on worker processes, and how well `daskrecon plan` foretells them."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import daskrecon as dr
from benchmarks import cases
from benchmarks.cluster_probe import observe, peak_resident
from benchmarks.harness import Row, best_seconds, in_own_process
from daskrecon.engine import buffers, graph, planning, runtime
from daskrecon.engine.chunks import Split, plan_layout, regions
from daskrecon.engine.cluster import clients
from daskrecon.fourier.convolution import multiply_modes
from daskrecon.fourier.pencils import PencilFFT

MIB, GIB = 2**20, 2**30


def out_of_core(quick: bool) -> Iterator[Row]:
    """512³ from file to file on two workers of 1.5 GiB, against the same solve in memory."""
    side, limit = (192, 400 * MIB) if quick else (512, 3 * GIB // 2)
    name = f"{side}³ on 2 workers of {limit / GIB:.2g} GiB"
    with tempfile.TemporaryDirectory() as folder:
        survey, result = Path(folder, "survey.zarr"), Path(folder, "result.zarr")
        write_survey(survey, side)
        with clients.local(2, limit) as client, observe(client) as seen:
            plan = planning.plan((side,) * 3, np.float32, None, runtime.resources())
            started = time.perf_counter()
            solved = solve(survey, checkpoint=Path(folder, "checkpoint"), progress=seen.mark)
            solved.save(result)
            elapsed, busy = time.perf_counter() - started, client.run(time.process_time)
        yield Row(f"{name}: time", elapsed, "s")
        yield Row(f"{name}: CPU time of both workers", sum(busy.values()), "s")
        yield Row(f"{name}: convolutions", solved.convolutions)
        yield Row(f"{name}: working set over both limits", seen.managed / limit, "×", at_least=2)
        yield Row(f"{name}: workers killed", seen.deaths, at_most=0)
        yield Row(
            f"{name}: tasks away from their worker", 100 * seen.strays / seen.finished[-1], "%"
        )
        for what, planned, measured, unit, scale in (
            ("memory of a worker", plan.memory, seen.memory, "GiB", GIB),
            ("spill of a worker", plan.spill, seen.spill, "GiB", GIB),
            ("tasks of an iteration", plan.tasks, np.median(np.diff(seen.finished)), "", 1),
            ("sent in an iteration", plan.bytes_moved, np.median(np.diff(seen.sent)), "MiB", MIB),
        ):
            yield Row(f"{name}: {what}", measured / scale, unit)
            yield Row("… error of `plan`", 100 * abs(planned / measured - 1), "%", at_most=25)
        expected = solve(survey).delta
        difference = dr.read_meshes(result)["delta"] - expected
        error, size = runtime.compute(*((a**2).mean(dtype="f8") for a in (difference, expected)))
        yield Row(f"{name}: rms difference from in memory", np.sqrt(error / size), at_most=1e-4)


def plan_on_threads(quick: bool) -> Iterator[Row]:
    """The peak memory of a solve on threads, from file to file, against the plan."""
    side = 128 if quick else 256
    plan = planning.plan((side,) * 3, np.float32, None, runtime.resources())
    with tempfile.TemporaryDirectory() as folder:
        write_survey(Path(folder, "survey.zarr"), side)
        peak = in_own_process(_peak_of_solve, Path(folder))
    yield Row(f"{side}³ on threads: memory", peak / GIB, "GiB")
    yield Row("… error of `plan`", 100 * abs(plan.memory / peak - 1), "%", at_most=25)


def _peak_of_solve(folder: Path) -> int:
    solve(folder / "survey.zarr").save(folder / "result.h5")
    return peak_resident()


def long_solve(quick: bool) -> Iterator[Row]:
    """What the scheduler remembers, and its process's memory, over hundreds of iterations."""
    problem = cases.mock(16 if quick else 64, "steep", per_cell=3)
    with (
        tempfile.TemporaryDirectory() as folder,
        clients.local(2, GIB) as client,
        observe(client) as seen,
    ):
        options = {"chunks": (2, 1), "dtype": "float64", "tol": 1e-2 if quick else 1e-12}
        dr.reconstruct(**problem, **options, checkpoint=folder, progress=seen.mark)
    iterations = len(seen.known) - 1
    _, middle, last = np.array_split(np.arange(iterations), 3)
    known, memory = np.array(seen.known), np.array(seen.own_memory)
    yield Row("a long solve on 2 workers: iterations", iterations)
    yield Row("… tasks run", seen.finished[-1])
    yield Row("… most tasks known to the scheduler, middle third", known[middle].max())
    yield Row("… and in the last third", known[last].max())
    growth = (memory[last[-1]] - memory[middle[0]]) / (last[-1] - middle[0])
    yield Row("… growth of client and scheduler after the first third", growth / 1024, "KiB/iter.")


def cluster_convolution(quick: bool) -> Iterator[Row]:
    """The solver's convolution, mesh and eigenvalues held, as a multiple of ducc0's in memory."""
    side = 64 if quick else 512
    limit = cases.in_memory_convolution(side)
    with buffers.recycling():
        ours, theirs = best_seconds(held_convolution(side, (4, 4)), limit)
    yield Row(f"{side}³ convolution, 4 × 4 pencils on threads", ours / theirs, "× ducc0", at_most=2)
    with clients.local(2, None):
        ours, theirs = best_seconds(held_convolution(side, None), limit)
    yield Row(f"{side}³ convolution, 2 worker processes", ours / theirs, "× ducc0", at_most=1.7)


def write_survey(path: Path, side: int) -> None:
    """Galaxies in the demo's field, tiled in cells of 15.6 Mpc/h, under a radial selection."""
    tile = cases.field(16)
    grid = dr.Grid(side, tile.grid.box[0] * side / 16)
    truth = np.tile(np.asarray(tile["counts"], np.float32), (side // 16,) * 3)
    galaxies = 3e-4 * grid.size * grid.cell_volume
    drawn = dr.mock(truth, grid, galaxies, seed=1, radial_scale=0.45 * grid.box[0])
    dr.write_meshes(path, grid, drawn.arrays, drawn.attrs)


def solve(path: Path, **options: object) -> dr.Reconstruction:
    """The lognormal filter on a file, at the default tolerance."""
    survey, power = dr.read_meshes(path), dr.read_power(dr.demo_data().power)
    given = (survey["counts"], survey.grid, power, survey["completeness"], survey.attrs["nbar"])
    return dr.reconstruct(*given, **options)


def held_convolution(side: int, split: Split) -> Callable[[], object]:
    """A call that convolves a held mesh, and returns once every chunk of the result exists."""
    layout = plan_layout((side,) * 3, np.float32, split)
    fft = PencilFFT(layout)
    mesh = graph.generate(_noise, regions(layout.chunks))
    factors = graph.generate(_noise, regions(layout.spectral_chunks))
    graph.evaluate(keep=[mesh, factors])
    return lambda: graph.evaluate(*graph.each(len, fft.convolve(mesh, multiply_modes, factors)))


def _noise(region: tuple[slice, ...]) -> np.ndarray:
    return np.random.default_rng(0).random([part.stop - part.start for part in region], np.float32)


BENCHMARKS = [out_of_core, plan_on_threads, long_solve, cluster_convolution]
