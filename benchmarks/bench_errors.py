"""Errors from draws: against the true matter, against the sampler, and what they cost."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy.ndimage import map_coordinates

import daskrecon as dr
from benchmarks import calibration, cases
from benchmarks.harness import Row, in_own_process, peak_memory
from daskrecon.cli.main import run

_DRAWS = 24
_SCORED_RADIUS = 100


def _between(name: str, value: float, low: float, high: float) -> Iterator[Row]:
    yield Row(name, value, "%", at_least=low)
    yield Row(name, value, "%", at_most=high)


def _true_matter(factor: int) -> dr.Meshes:
    """About the observer. A survey cannot know its own mean density, so that counts as 1."""
    counts = dr.read_meshes(cases.real_file("nbody/haloes_250.h5"))["counts"]
    counts = dr.coarsen(counts, factor).compute().astype(float)
    grid = dr.Grid(len(counts), 250, -125)
    radius = np.linalg.norm(np.meshgrid(*map(grid.centres, range(3))), axis=0)
    return dr.Meshes(grid, {"delta": counts / counts[radius < 118].mean() - 1}, {"omega_m": 0.25})


def errors_at_galaxies(quick: bool = False) -> Iterator[Row]:
    """Galaxies in haloes, from their angles and redshifts, against the matter at their places."""
    factor = 4 if quick else 2
    galaxies = Table.read(cases.real_file("nbody/haloes_250_sky.fits"))
    seen = galaxies["RA", "DEC", "Z"]
    model = {"bias": "auto", "power": dr.demo_data().power}
    footprint = {"full_sky": True, "selection": "flat", "zmax": 0.04, "omega_m": 0.25}
    survey = dr.grid_survey(seen, cell=factor * 250 / 128, real_space=True, **footprint, **model)
    field = dr.reconstruct(survey, estimate="mean", draws=4 if quick else _DRAWS, seed=1, **model)
    columns = dr.readout_catalog(dr.web(field), seen, smoothing=[4, 8])
    columns |= dr.readout_catalog(dr.velocity(field), seen)
    yield from _scores(columns, galaxies, _true_matter(factor))

    seen["modulus"] = 5 * np.log10(galaxies["true_distance"] * (1 + galaxies["Z"])) + 25
    seen["error"] = 0.01
    mean = replace(field, draws=())
    for groups in ("find", "none"):
        fitted = dr.velocity(mean, distances=seen, modulus="modulus,error", groups=groups)
        yield Row(
            f"the scale that fits true distances, with groups {groups}", fitted.attrs["scale"]
        )


def _scores(columns: dict, galaxies: Table, truth: dr.Meshes) -> Iterator[Row]:
    """The truth is interpolated to each true place, but for its class, which is the cell's."""
    distance = np.asarray(galaxies["true_distance"], float)
    scored = (distance > 10) & (distance < _SCORED_RADIUS)
    found = {name: np.asarray(column)[scored] for name, column in columns.items()}
    lon, lat = (np.radians(np.asarray(galaxies[name], float))[scored] for name in ("RA", "DEC"))
    towards = np.column_stack([np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)])
    cells = (towards * distance[scored, None] + 125) / truth.grid.cell_size - 0.5

    def true(mesh: object, order: int = 1) -> np.ndarray:
        return map_coordinates(np.asarray(mesh), cells.T, order=order, mode="grid-wrap")

    for radius in (4, 8):
        low, high = (np.log1p(found[f"delta_{radius}_{end}"]) for end in ("low", "high"))
        matter = np.log1p(true(dr.smooth(truth["delta"], truth.grid, radius)))
        misses = np.abs(2 * matter - low - high) / (high - low)
        name = f"δ on {radius} Mpc/h"
        yield from _between(f"{name}: within the interval", 100 * np.mean(misses < 1), 62, 75)
        yield Row(f"{name}: within twice its width", 100 * np.mean(misses < 2), "%", at_least=90)

    right = np.mean(found["web_class"] == true(dr.web(truth)["web_class"], order=0))
    yield Row("web classes: right", 100 * right, "%", at_least=74)
    yield Row("web classes: claimed", 100 * found["web_probability"].mean(), "%")
    yield Row("web classes: the gap", abs(found["web_probability"].mean() - right), at_most=0.07)

    flow = dr.velocity(truth)
    missed = sum(true(flow[f"v{axis}"]) * towards[:, i] for i, axis in enumerate("xyz"))
    missed -= found["radial_velocity"]
    missed -= towards @ np.linalg.lstsq(towards, missed)[0]
    held = 100 * np.mean(np.abs(missed) < found["radial_velocity_std"])
    yield Row("velocity: rms error, after a bulk flow", np.std(missed), "km/s")
    yield from _between("velocity: within the interval", held, 60, 78)


def draws_against_sampler(quick: bool = False) -> Iterator[Row]:
    """A lognormal mock under a mask and a selection. Errors are compared cell by cell."""
    side, cell, fields = (8, 8, 4) if quick else (32, 2 * calibration.CELL, 200)
    problem = calibration.survey(calibration.prior_draw(side, 1, cell)[0], 1, cell)
    drawn = dr.reconstruct(**problem, estimate="mean", draws=fields, seed=1)
    sampled = dr.sample(**problem, seed=1, samples=2 * fields, warmup=fields // 4, keep_every=2)
    errors = [
        {f"δ on {radius} Mpc/h": dr.smooth(result, radius)["s_std"] for radius in (4, 8)}
        | {"velocity": dr.velocity(result)["vx_std"]}
        for result in (drawn, sampled)
    ]
    for name in errors[0]:
        ours, theirs = (np.asarray(found[name]) for found in errors)
        for region, cells in calibration.regions(problem).items():
            ratio = np.median(ours[cells] / theirs[cells])
            yield Row(f"{name}, {region}: the draws' error over the sampler's", ratio)
            yield Row(f"{name}, {region}: the gap", 100 * abs(ratio - 1), "%", at_most=10)


def _command(*words: object) -> tuple[float, float]:
    """The seconds and the peak GiB of one command."""
    started = time.perf_counter()
    with peak_memory() as peak:
        assert run([*map(str, words), "--overwrite"]) == 0
    return time.perf_counter() - started, peak.own / 2**30


def draws_cost(quick: bool = False) -> Iterator[Row]:
    """The command on the paper's soft mock, with its file written."""
    problem = cases.mock(32 if quick else 256, "soft")
    with tempfile.TemporaryDirectory() as folder:
        counts, output = Path(folder, "counts.h5"), Path(folder, "field.h5")
        arrays = {name: problem[name] for name in ("counts", "completeness")}
        dr.write_meshes(counts, problem["grid"], arrays, {"nbar": problem["nbar"]})
        words = "reconstruct", counts, "--power", dr.demo_data().power, "--estimate=mean"
        mean, few, many = (
            in_own_process(_command, *words, *flags, "-o", output)
            for flags in ([], ["--draws=6"], [f"--draws={_DRAWS}"])
        )
    yield Row("the mean", mean[0], "s")
    yield Row(f"{_DRAWS} draws, over the mean's time", (many[0] - mean[0]) / mean[0], at_most=6)
    yield Row("the mean: peak memory", mean[1], "GiB")
    yield Row(f"peak memory of {_DRAWS} draws, over that of 6", many[1] / few[1], at_most=1.1)


def readout_growth(quick: bool = False) -> Iterator[Row]:
    """A real-space map, read with intervals at ten times the rows."""
    rows = 10**3 if quick else 3 * 10**5
    u = np.random.default_rng(3).random((3, 10 * rows))
    sky = {"RA": 360 * u[0], "DEC": np.degrees(np.arcsin(2 * u[1] - 1)), "Z": 0.15 * np.cbrt(u[2])}
    table, costs = Table(sky), []
    with tempfile.TemporaryDirectory() as folder:
        field, output = Path(folder, "field.h5"), Path(folder, "out.fits")
        options = {"full_sky": True, "selection": "flat", "real_space": True, "groups": "none"}
        survey = dr.grid_survey(table[:rows], mesh=16 if quick else 64, **options)
        dr.reconstruct(survey, power=dr.demo_data().power, estimate="mean", draws=4).save(field)
        for count in (rows, 10 * rows):
            table[:count].write(given := Path(folder, f"{count}.fits"))
            words = "readout", field, given, "--smoothing=8", "--geometry", "-o", output
            costs.append(in_own_process(_command, *words))
    yield Row(f"readout of {10 * rows:.0e} rows", costs[1][0], "s")
    yield Row("ten times the rows: time", costs[1][0] / costs[0][0], "×", at_most=12)
    yield Row("ten times the rows: memory", costs[1][1] / costs[0][1], "×", at_most=12)


BENCHMARKS = [errors_at_galaxies, draws_cost, readout_growth]
ON_REQUEST = [draws_against_sampler]
