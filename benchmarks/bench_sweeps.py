"""Tile sweeps: their global convolutions, and solves on workers against those on threads."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask
import numpy as np

import daskrecon as dr
from benchmarks import cases
from benchmarks.harness import Row
from daskrecon.engine import planning, runtime
from daskrecon.engine.cluster import clients


def sweeps(quick: bool) -> Iterator[Row]:
    """On 2 × 2 chunks, against the same solve with no tiles."""
    side = 32 if quick else 256
    problems: dict[str, Callable[[], dict[str, Any]]] = {
        f"{name} {side}³ mock": lambda name=name: cases.mock(side, name)
        for name in cases.SELECTIONS
    }
    problems[f"Mr19 at {side}³"] = lambda: _mr19(side)
    problems["SDSS-like mock"] = lambda: _sdss(16 if quick else 1.95)
    with dask.config.set(num_workers=cases.THREADS):
        for name, make in problems.items():
            problem = make()
            plain, plain_seconds = _timed(problem, tiles="off")
            swept, seconds = _timed(problem, tiles="on", chunks=(2, 2))
            difference = np.log1p(swept.delta) - np.log1p(plain.delta).rechunk(swept.delta.chunks)
            error = np.sqrt((difference**2).mean(dtype="f8").compute())
            yield Row(f"{name}: convolutions with no tiles", plain.convolutions)
            yield Row("… global convolutions with tiles", swept.convolutions, at_most=35)
            yield Row("… convolutions inside tiles", swept.tile_convolutions)
            yield Row("… rms difference in s", error, at_most=0.002)
            yield Row("… time with tiles ÷ without, on threads", seconds / plain_seconds)


def on_workers(quick: bool) -> Iterator[Row]:
    """The soft mock from a file, with the defaults. The workers share the threads' two cores."""
    side, warm_up = 32 if quick else 256, cases.mock(32, "soft")
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=cases.THREADS):
        problem = {"counts": Path(folder, "survey.zarr"), "power": warm_up["power"]}
        cases.write_tiled_mock(problem["counts"], side)
        dr.reconstruct(**warm_up)
        _, on_threads = _timed(problem)
        yield Row(f"soft {side}³ mock on threads", on_threads, "s")
        for workers, target in ((2, 1.7), (8, 3.5)):
            with clients.local(workers, None):
                dr.reconstruct(**warm_up, tiles="on", chunks=(workers, 1), tol=0.1)
                result, seconds = _timed(problem)
                plan = planning.plan((side,) * 3, "f4", None, runtime.resources(), tiles="auto")
            name = "… on {} workers, {} × {} chunks".format(workers, *plan.layout.split)
            yield Row(f"{name}: global convolutions", result.convolutions)
            yield Row(f"{name}: time ÷ that on threads", seconds / on_threads, at_most=target)


def _timed(problem: dict[str, Any], **options: Any) -> tuple[dr.Reconstruction, float]:
    started = time.perf_counter()
    result = dr.reconstruct(**problem, **options)
    result.delta.sum().compute()
    return result, time.perf_counter() - started


def _mr19(side: int) -> dict[str, Any]:
    grid = dr.Grid(side, 420)
    counts = dr.paint(dr.read_catalog(cases.real_file("catalogues/Mr19_box.npy")), grid)
    return {"counts": counts.persist(), "grid": grid, "power": dr.demo_data().power}


def _sdss(cell: float) -> dict[str, Any]:
    galaxies = dr.read_catalog(
        cases.real_file("catalogues/Mr19_mock_northonly.rdcz.dat"),
        columns=[0, 1, 2],
        coordinates="radec-cz",
    )
    survey = dr.grid_survey(
        galaxies, randoms=cases.real_file("catalogues/Mr19_randoms.fits"), cell=cell
    )
    held = {name: array.persist() for name, array in survey.arrays.items()}
    return {"counts": dr.Meshes(survey.grid, held, survey.attrs), "power": dr.demo_data().power}


BENCHMARKS = [sweeps, on_workers]
