"""The solver beside that of release 387dd08, which had no splitting; and on its hardest data."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import daskrecon as dr
from benchmarks import cases
from benchmarks.harness import Row

RELEASE, ROOT = "387dd08", Path(__file__).parents[1]
# Cells on a side, tracers in a cell, the radius observed over the side, and one cluster's members.
HARD = [
    (128, 2, 0.4, 0),
    (128, 30, None, 0),
    (48, 0.06, None, 10**4),
    (48, 0.06, None, 10**5),
    (48, 10, 0.35, 0),
    (48, 300, None, 0),
    (48, 300, 0.35, 0),
]


class Run(NamedTuple):
    seconds: float
    peak: int
    convolutions: int
    tile_convolutions: float


def against_release(quick: bool) -> Iterator[Row]:
    """The paper's mocks and a masked one, from a file, on two threads."""
    side = 32 if quick else 256
    with _beside_release() as folder:
        for name in (*cases.SELECTIONS, "masked"):
            survey = _write(_mock(side, name), folder / "survey.zarr")
            for estimate in ("mode", "mean"):
                old, new = _both(folder, survey, estimate=estimate)
                label = f"{name} {side}³, {estimate}"
                yield Row(f"{label}: time", new.seconds, "s")
                yield Row(
                    f"… ÷ {RELEASE}'s {old.seconds:.1f} s", new.seconds / old.seconds, "", 0.5
                )
                yield Row(f"… convolutions, for {old.convolutions}", new.convolutions, "", 60)
                yield Row(f"… memory ÷ its {old.peak / 1e9:.2f} GB", new.peak / old.peak, "", 1)
                optimum = _optimum(counts=survey, power=dr.demo_data().power, estimate=estimate)
                error = max(_errors(dr.read_meshes(folder / "new.zarr"), optimum))
                yield Row("… rms of s from the optimum", error, at_most=0.001)


def workers_against_release(quick: bool) -> Iterator[Row]:
    """The soft mock on workers that share the two cores, in memory and out of core."""
    small, large = (32, 64) if quick else (256, 512)
    out_of_core = {"workers": 2, "memory": 3 * 2**29}
    with _beside_release() as folder:
        for side, options in (
            (small, {"workers": 2}),
            (small, {"workers": 8}),
            (large, out_of_core),
        ):
            survey = folder / f"survey-{side}.zarr"
            if not survey.exists():
                cases.write_tiled_mock(survey, side)
            old, new = _both(folder, survey, checkpoint=side == large, **options)
            yield Row(f"{side}³ on {options['workers']} workers: time", new.seconds, "s")
            yield Row(f"… ÷ {RELEASE}'s {old.seconds:.1f} s", new.seconds / old.seconds, "", 0.6)
            yield Row("… global convolutions", new.convolutions)
            yield Row("… convolutions inside tiles", new.tile_convolutions)


def hard_data(quick: bool) -> Iterator[Row]:
    """Dense data and rich clusters, which dominate the first gradient; and the mocks in tiles."""
    for side, per_cell, radius, members in HARD[-3:-2] if quick else HARD:
        matter = np.asarray(cases.field(128)["counts"][:side, :side, :side], np.float32)
        weight = None if radius is None else _ball(side, radius)
        rate = per_cell * matter / matter.mean() * (1 if weight is None else weight)
        counts = np.random.default_rng(1).poisson(rate)
        counts[26, 26, 26] += members
        problem = {"counts": counts, "completeness": weight, "power": dr.demo_data().power}
        problem["grid"] = dr.Grid(side, side * 250 / 128)
        name = f"{side}³, {per_cell} a cell" + (", masked" if radius else "")
        name += f", a cluster of {members}" if members else ""
        yield from _accuracy(name, problem, ("off", "on"), 300 if per_cell == 2 else None)


def mocks_in_tiles(quick: bool) -> Iterator[Row]:
    """The accuracy of sweeps on the mocks of `against_release`."""
    side = 32 if quick else 256
    for name in (*cases.SELECTIONS, "masked"):
        yield from _accuracy(f"{name} {side}³", _mock(side, name), ("on",), None)


def _accuracy(
    name: str, problem: dict[str, Any], ways: tuple[str, ...], most: int | None
) -> Iterator[Row]:
    for estimate in ("mode", "mean"):
        optimum = _optimum(**problem, estimate=estimate)
        for tiles in ways:
            try:
                result = dr.reconstruct(**problem, estimate=estimate, tiles=tiles, chunks=(2, 2))
            except dr.NotConvergedError as failure:
                label = f"{name}, {estimate}, tiles {tiles}: NOT CONVERGED after"
                yield Row(label, failure.result.convolutions, "convolutions")
                continue
            yield Row(
                f"{name}, {estimate}, tiles {tiles}: convolutions", result.convolutions, "", most
            )
            if tiles == "on":
                yield Row("… inside tiles", result.tile_convolutions)
            yield Row("… rms of s from the optimum", max(_errors(result, optimum)), at_most=0.005)


def _mock(side: int, name: str) -> dict[str, Any]:
    if name != "masked":
        return cases.mock(side, name)
    problem, weight = cases.mock(side, "uniform"), _ball(side, 0.4)
    return problem | {"counts": np.asarray(problem["counts"]) * weight, "completeness": weight}


def _ball(side: int, radius: float) -> np.ndarray:
    x, y, z = np.ix_(*[(np.arange(side) + 0.5) / side - 0.5] * 3)
    return (x * x + y * y + z * z < radius**2).astype(np.float32)


def _optimum(**problem: Any) -> dr.Reconstruction:
    return dr.reconstruct(**problem, dtype="float64", tol=1e-6)


def _errors(found: Any, optimum: dr.Reconstruction) -> list[float]:
    """The rms of s over the observed cells, and over any others."""
    ours, best = (
        np.asarray(one["s_mean"] if "s_mean" in one.arrays else np.log1p(one["delta"]))
        for one in (found, optimum)
    )
    seen = np.broadcast_to(np.asarray(optimum.arrays.get("completeness", 1)) > 0, best.shape)
    return [float(np.sqrt(np.mean((ours - best)[c] ** 2))) for c in (seen, ~seen) if c.any()]


def _write(problem: dict[str, Any], path: Path) -> Path:
    arrays = {name: problem[name] for name in ("counts", "completeness") if name in problem}
    dr.write_meshes(path, problem["grid"], arrays, {"nbar": problem["nbar"]}, overwrite=True)
    return path


@contextmanager
def _beside_release() -> Iterator[Path]:
    """A scratch folder that holds the release's package in `old`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", "--prefix=old/", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def _both(folder: Path, survey: Path, checkpoint: bool = False, **options: Any) -> list[Run]:
    """The release's run and ours, each in a process of its own."""
    runs = []
    for name, package in (("old", folder / "old"), ("new", ROOT)):
        own = {"checkpoint": str(folder / f"{name}-checkpoint")} if checkpoint else {}
        words = [sys.executable, ROOT / "benchmarks/one_solve.py", survey, folder / f"{name}.zarr"]
        environment = os.environ | {"PYTHONPATH": str(package)}
        printed = subprocess.check_output([*words, json.dumps(options | own)], env=environment)
        runs.append(Run(*json.loads(printed.splitlines()[-1])))
    return runs


BENCHMARKS = [against_release, workers_against_release, hard_data, mocks_in_tiles]
