"""Solves and convolutions on worker processes, and how well `daskrecon plan` foretells them."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

import daskrecon as dr
from benchmarks import cases
from benchmarks.cluster_probe import observe, peak_resident
from benchmarks.harness import Row, best_seconds, in_own_process, seconds
from daskrecon.engine import buffers, graph, planning, runtime
from daskrecon.engine.chunks import Split, plan_layout, regions
from daskrecon.engine.cluster import clients
from daskrecon.engine.methods import Exchange, Method
from daskrecon.engine.planning import estimated_seconds
from daskrecon.fourier.convolution import multiply_modes
from daskrecon.fourier.pencils import PencilFFT

MIB, GIB = 2**20, 2**30


def out_of_core(quick: bool) -> Iterator[Row]:
    """512³ from file to file on two workers of 1.5 GiB, against the same in memory on threads."""
    side, limit = (192, 400 * MIB) if quick else (512, 3 * GIB // 2)
    name = f"{side}³ on 2 workers of {limit / GIB:.2g} GiB"
    with tempfile.TemporaryDirectory() as folder:
        survey, result, reference = (Path(folder, f"{n}.zarr") for n in ("in", "out", "memory"))
        cases.write_tiled_mock(survey, side)
        with clients.local(2, limit) as client, observe(client) as seen:
            plan = planning.plan((side,) * 3, "f4", None, runtime.resources(), tiles="auto")
            started = time.perf_counter()
            solved = solve(survey, checkpoint=Path(folder, "checkpoint"), progress=seen.mark)
            solved.save(result)
            elapsed = time.perf_counter() - started
        yield Row(f"{name}: global convolutions", solved.convolutions)
        yield Row(f"{name}: convolutions inside tiles", solved.tile_convolutions)
        yield Row(f"{name}: workers killed", seen.deaths, at_most=0)
        for what, planned, measured, unit, scale in (
            ("memory of a worker", plan.memory, seen.memory, "GiB", GIB),
            ("spill of a worker", plan.spill, seen.spill, "GiB", GIB),
            ("time", estimated_seconds(plan), elapsed, "s", 1),
        ):
            yield Row(f"{name}: {what}", measured / scale, unit)
            yield Row("… error of `plan`", 100 * abs(planned / measured - 1), "%", at_most=25)
        in_memory = seconds(lambda: solve(survey).save(reference))
        yield Row(f"{side}³ in memory: time", in_memory, "s")
        yield Row(f"{name} ÷ in memory", elapsed / in_memory, at_most=3)
        ours, theirs = (np.log1p(dr.read_meshes(path)["delta"]) for path in (result, reference))
        error = np.sqrt(((ours - theirs) ** 2).mean(dtype="f8").compute())
        yield Row(f"{name}: rms difference in s", error, at_most=0.002)


def billion_cells(quick: bool) -> Iterator[Row]:
    """1024³ by the command line on two workers of 4 GiB. The disk holds the files too."""
    side, limit = (128, "500MiB") if quick else (1024, "4GiB")
    folder = Path(tempfile.mkdtemp())
    survey, result = folder / "survey.zarr", folder / "result.zarr"
    cases.write_tiled_mock(survey, side)
    words = [sys.executable, "-m", "daskrecon", "reconstruct", survey, "-o", result]
    words += ["--power", dr.demo_data().power, "--checkpoint", folder / "checkpoint"]
    words += ["--workers", "2", "--memory-limit", limit]
    started, disk = time.perf_counter(), 0
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
    with subprocess.Popen(words, env=environment, stdout=sys.stderr) as run:
        while run.poll() is None:
            disk = max(disk, _bytes_in(folder))
            time.sleep(5)
    if run.returncode:
        sys.exit(f"the run failed; to resume it: {shlex.join(map(str, words))}")
    elapsed, attrs = time.perf_counter() - started, dr.read_meshes(result).attrs
    shutil.rmtree(folder)
    name = f"{side}³ on 2 workers of {limit}"
    yield Row(f"{name}: time", elapsed / 60, "min", at_most=25)
    yield Row(f"{name}: most disk", disk / GIB, "GiB", at_most=60)
    yield Row(f"{name}: last gradient", attrs["history_gradient"][-1], at_most=1e-4)
    yield Row(f"{name}: global convolutions", attrs["convolutions"])
    yield Row(f"{name}: convolutions inside tiles", attrs["tile_convolutions"])


def _bytes_in(folder: Path) -> int:
    size = 0
    for directory, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                size += Path(directory, name).stat().st_size
    return size


def plan_on_threads(quick: bool) -> Iterator[Row]:
    """The peak memory of each job on threads, from file to file, against the plan."""
    side = 64 if quick else 256
    with tempfile.TemporaryDirectory() as folder:
        cases.write_tiled_mock(Path(folder, "survey.zarr"), side)
        for method in Method:
            plan = planning.plan((side,) * 3, np.float32, None, runtime.resources(), method)
            peak = in_own_process(_peak_of, method, Path(folder))
            yield Row(f"{side}³ on threads, {method.name.lower()}: memory", peak / GIB, "GiB")
            yield Row("… error of `plan`", 100 * abs(plan.memory / peak - 1), "%", at_most=25)


def _peak_of(method: Method, folder: Path) -> int:
    """A loose tolerance and a short chain reach the same peak sooner."""
    survey, options = folder / "survey.zarr", {"tol": 0.02}
    options["tiles"] = "on" if method.sweeps else "off"
    if method in (Method.MEAN, Method.MEAN_IN_SWEEPS):
        options["estimate"] = "mean"
    elif method is Method.COUPLED:
        options["bias"] = dr.ScaleDependentBias([0.01, 1], [1, 0.8])
    if method is Method.SAMPLE:
        result = dr.sample(survey, power=dr.demo_data().power, seed=1, samples=4, warmup=1)
    else:
        result = solve(survey, **options)
    result.save(folder / "result.h5", overwrite=True)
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


def solve(path: Path, **options: object) -> dr.Reconstruction:
    """The lognormal filter on a file."""
    return dr.reconstruct(path, power=dr.demo_data().power, **options)


def held_convolution(
    side: int, split: Split, exchange: Exchange = Exchange.TASKS
) -> Callable[[], object]:
    """A call that convolves a held mesh, and returns once every chunk of the result exists."""
    layout = plan_layout((side,) * 3, np.float32, split)
    fft = PencilFFT(layout, exchange=exchange)
    mesh = graph.generate(_noise, regions(layout.chunks))
    factors = graph.generate(_noise, regions(layout.spectral_chunks))
    graph.evaluate(keep=[mesh, factors])
    return lambda: graph.evaluate(*graph.each(len, fft.convolve(mesh, multiply_modes, factors)))


def _noise(region: tuple[slice, ...]) -> np.ndarray:
    return np.random.default_rng(0).random([part.stop - part.start for part in region], np.float32)


BENCHMARKS = [out_of_core, plan_on_threads, long_solve, cluster_convolution]
ON_REQUEST = [billion_cells]
