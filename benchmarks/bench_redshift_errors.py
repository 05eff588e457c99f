"""Maps from photometric redshifts: against the matter, against a sampler, and at scale."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial

import dask.array as da
import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from scipy import fft
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.sparse import csr_array

import daskrecon as dr
from benchmarks.cases import real_file
from benchmarks.harness import Row, in_own_process, peak_memory

_BOX, _OMEGA_M, _EXPONENT = 250.0, 0.25, 1.15
_Z = np.linspace(0, 0.6, 2001)
_R = FlatLambdaCDM(H0=100, Om0=_OMEGA_M).comoving_distance(_Z).value
_WHOLE_SKY = {"full_sky": True, "selection": "flat", "omega_m": _OMEGA_M}


def observe(points: np.ndarray, errors, zmax: float, rng: np.random.Generator) -> Table:
    """The rows of these (n, 3) points whose redshift, with its error, is from 0 to `zmax`."""
    distance = np.linalg.norm(points, axis=1)
    table = Table({"RA": np.degrees(np.arctan2(points[:, 1], points[:, 0])) % 360})
    table["DEC"] = np.degrees(np.arcsin(points[:, 2] / distance))
    table["error"] = errors
    table["Z"] = np.interp(distance, _R, _Z) + table["error"] * rng.normal(size=len(table))
    table["true_distance"] = distance
    return table[(table["Z"] > 0) & (table["Z"] < zmax)]


def _points(table: Table) -> np.ndarray:
    lon, lat = (np.radians(np.asarray(table[name], float)) for name in ("RA", "DEC"))
    towards = np.column_stack([np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)])
    return towards * np.asarray(table["true_distance"], float)[:, None]


def _matter(cell: float, radius: float, mean_within: float) -> np.ndarray:
    """The simulation's smoothed δ, about the mean of the matter near its centre."""
    counts = dr.read_meshes(real_file("nbody/haloes_250.h5"))["counts"]
    counts = np.asarray(dr.coarsen(counts, round(cell * len(counts) / _BOX)), float)
    centres = (np.arange(len(counts)) + 0.5) * cell - _BOX / 2
    near = np.linalg.norm(np.meshgrid(centres, centres, centres), axis=0) < mean_within
    return gaussian_filter(counts / counts[near].mean() - 1, radius / cell, mode="wrap")


def _at(matter: np.ndarray, points: np.ndarray, order: int) -> np.ndarray:
    places = (points + _BOX / 2) * len(matter) / _BOX - 0.5
    return map_coordinates(matter, places.T, order=order, mode="grid-wrap")


def _score(result: dr.Reconstruction, matter: np.ndarray, radius: float, within: float) -> float:
    """D_Euc of the smoothed map."""
    grid = result.grid
    cells = np.stack(np.meshgrid(*map(grid.centres, range(3)), indexing="ij"), axis=-1)
    near = np.linalg.norm(cells, axis=-1) < within
    ours = gaussian_filter(np.asarray(result.delta), radius / grid.cell_size[0], mode="wrap")
    return float(np.sqrt(np.mean((ours[near] - _at(matter, cells[near], 0)) ** 2)))


def _trial(table: Table, zmax: float, cell: float, within: float, mean_within: float) -> dict:
    """The figures of one catalogue, scored within a distance on about one cell."""
    model = {"power": real_file("nbody/pk_halofit.txt"), "estimate": "mean"}
    model["bias"] = dr.PowerLawBias(_EXPONENT)
    options, radius = _WHOLE_SKY | {"zmax": zmax, "cell": cell}, round(cell)
    with warnings.catch_warnings(action="ignore", category=dr.DaskreconWarning):
        exact = dr.reconstruct(dr.grid_survey(table, **options), **model)
    survey = dr.grid_survey(table, redshift_error="error", **options)
    result = dr.reconstruct(survey, draws=24, seed=1, **model)
    near = table["true_distance"] < within
    found = dr.readout_catalog(result, table, smoothing=8, scheme="cic")
    found = {name: np.asarray(column)[near] for name, column in found.items()}
    rows, matter = table[near], _matter(cell, radius, mean_within)
    before = np.abs(np.interp(rows["Z"], _Z, _R) - rows["true_distance"])
    after = np.abs(found["distance"] - rows["true_distance"])
    true = _at(_matter(cell, 8, mean_within), _points(rows), 1)
    return {
        "exact": _score(exact, matter, radius, within),
        "shared": _score(result, matter, radius, within),
        "passes": result.attrs["passes"],
        "fall": 1 - np.median(after) / np.median(before),
        "distances": np.mean(after < found["distance_std"]),
        "densities": np.mean((found["delta_8_low"] < true) & (true < found["delta_8_high"])),
    }


def _rows(name: str, trials: list[dict], score: float | None, fall: float | None) -> Iterator[Row]:
    mean = {key: float(np.mean([trial[key] for trial in trials])) for key in trials[0]}
    yield Row(f"{name}: D_Euc, taken as exact", mean["exact"])
    yield Row(f"{name}: D_Euc, with the errors", mean["shared"], at_most=score)
    yield Row(f"{name}: passes", mean["passes"])
    yield Row(f"{name}: fall in the median error of a distance", mean["fall"], at_least=fall)
    for what in ("distances", "densities"):
        yield Row(f"{name}: {what} inside their intervals", mean[what], at_least=0.6)
        yield Row(f"{name}: {what} outside their intervals", 1 - mean[what], at_least=0.22)


def redshift_errors_accuracy(quick: bool = False) -> Iterator[Row]:
    """Galaxies in haloes to z = 0.04, with errors of 0.003; and a tenth of them with 0.0005."""
    points = _points(Table.read(real_file("nbody/haloes_250_sky.fits")))
    cell = _BOX / (16 if quick else 64)
    for name, spectra, target in (("errors of 9 Mpc/h", 0, 0.48), ("a tenth at 1.5", 0.1, 0.42)):
        trials = []
        for rng in map(np.random.default_rng, range(1 if quick else 4)):
            errors = np.where(rng.random(len(points)) < spectra, 0.0005, 0.003)
            trials.append(_trial(observe(points, errors, 0.04, rng), 0.04, cell, 80, 118))
        yield from _rows(name, trials, target, 0.2)


def redshift_errors_deep(quick: bool = False) -> Iterator[Row]:
    """The same box, repeated out to z = 0.08, with errors of 0.01; and a tenth with 0.0005."""
    galaxies = dr.read_catalog(real_file("nbody/haloes_250_galaxies.fits"))
    images = np.stack(np.meshgrid(*[[-1.5, -0.5, 0.5]] * 3), axis=-1).reshape(-1, 1, 3) * _BOX
    points = (np.asarray(galaxies.positions)[:: 10 if quick else 1] + images).reshape(-1, 3)
    cell = _BOX / (8 if quick else 32)
    for name, spectra in (("errors of 30 Mpc/h", 0), ("30 Mpc/h, a tenth at 1.5", 0.1)):
        rng = np.random.default_rng(0)
        errors = np.where(rng.random(len(points)) < spectra, 0.0005, 0.01)
        trial = _trial(observe(points, errors, 0.08, rng), 0.08, cell, 180, np.inf)
        yield from _rows(name, [trial], None, None)


def lognormal_prior(grid: dr.Grid, power: dr.PowerSpectrum) -> tuple[np.ndarray, float]:
    """The half spectrum and the mean of ln(1+δ) for the bare P(k), by NumPy alone."""
    axes = (2 * np.pi * fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.cell_size, strict=True))
    k = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)
    spectrum = np.where(k > 0, power(np.maximum(k, 1e-4)), 0) / grid.cell_volume
    by_lag = np.log1p(fft.ifftn(spectrum).real)
    values = fft.fftn(by_lag).real
    values[0, 0, 0] = values[1, 0, 0]
    values = np.maximum(values, 1e-3 * by_lag[0, 0, 0])
    return values[:, :, : grid.shape[2] // 2 + 1], -values.mean() / 2


def lognormal_galaxies(
    grid: dr.Grid, power: dr.PowerSpectrum, nbar: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points drawn by the filter's own model, and its ln(1+δ)."""
    values, mu = lognormal_prior(grid, power)
    s = mu + fft.irfftn(fft.rfftn(rng.normal(size=grid.shape)) * np.sqrt(values), grid.shape)
    cells = np.repeat(np.argwhere(np.isfinite(s)), rng.poisson(nbar * np.exp(s)).ravel(), axis=0)
    return grid.origin + (cells + rng.random(cells.shape)) * grid.cell_size, s


def sample_exactly(
    table: Table, result: dr.Reconstruction, power: dr.PowerSpectrum, samples: int
) -> dict[str, np.ndarray]:
    """The posterior's moments, by Hamiltonian steps in the field and exact draws of distances.

    It shares only the grid, the completeness and n̄ with `result`.
    """
    grid, rng = result.grid, np.random.default_rng(1)
    expected = result.nbar * np.asarray(result.completeness, float).ravel()
    deviations = np.linspace(-3, 3, 121)
    r = np.interp(np.add(table["Z"][:, None], np.outer(table["error"], deviations)), _Z, _R)
    places = (_points(table) / np.asarray(table["true_distance"])[:, None])[:, None] * r[..., None]
    index = ((places - grid.origin) // grid.cell_size).astype(int)
    cells = np.ravel_multi_index(tuple(index.T), grid.shape, mode="clip").T
    chance = np.exp(-(deviations**2) / 2) * r**2 * (expected[cells] > 0)
    rows = np.repeat(np.arange(len(r)), r.shape[1])
    lines = csr_array((chance.ravel(), (rows, cells.ravel())), shape=(len(r), grid.size))
    values, mu = lognormal_prior(grid, power)

    def coloured(white: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(white.reshape(grid.shape)) * np.sqrt(values)).ravel()

    def energy(white: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        density = np.exp(mu + coloured(white))
        each = lines @ density
        slope = white + coloured(density * (expected - (1 / each) @ lines))
        return white @ white / 2 + expected @ density - np.log(each).sum(), slope, density

    white, step, kept = 0.5 * rng.normal(size=grid.size), 0.02, []
    now = energy(white)
    for number in range(-samples // 4, samples):
        momentum, moved, then = rng.normal(size=grid.size), white, now
        before, size = now[0] + momentum @ momentum / 2, step * rng.uniform(0.7, 1.3)
        for _ in range(30):
            momentum = momentum - size / 2 * then[1]
            moved = moved + size * momentum
            then = energy(moved)
            momentum = momentum - size / 2 * then[1]
        accepted = np.log(rng.random()) < before - then[0] - momentum @ momentum / 2
        if accepted:
            white, now = moved, then
        if number < 0:
            step *= 1.03 if accepted else 0.9
            continue
        below = np.cumsum(chance * now[2][cells], axis=1)
        drawn = np.argmax(below > rng.random((len(r), 1)) * below[:, -1:], axis=1)
        kept.append((np.log(now[2]), r[np.arange(len(r)), drawn], places[np.arange(len(r)), drawn]))
    s, distance, points = (np.array(part) for part in zip(*kept, strict=True))
    return {
        "s_mean": s.mean(axis=0),
        "s_std": s.std(axis=0),
        "distance": distance.mean(axis=0),
        "distance_std": distance.std(axis=0),
        "density": np.exp(s).reshape(-1, *grid.shape),
        "points": points,
    }


def _errors_on_eight(result: dr.Reconstruction, columns: dict, exact: dict) -> dict[str, float]:
    """On 8 Mpc/h: the draws' σ over the sampler's, and its share inside the rows' intervals."""
    grid, seen = result.grid, np.asarray(result.completeness) > 0.5
    smooth = partial(gaussian_filter, sigma=8 / grid.cell_size[0], mode="wrap", axes=(1, 2, 3))
    both = 1 + np.asarray(result.samples), exact["density"]
    of_s = [smooth(np.log(density)).std(axis=0) for density in both]
    of_density = [np.log(smooth(density)).std(axis=0) for density in both]
    places = (exact["points"] - grid.origin) / grid.cell_size - 0.5
    pairs = zip(smooth(exact["density"]) - 1, places, strict=True)
    at_rows = np.array([map_coordinates(delta, at.T, order=1) for delta, at in pairs])
    inside = (columns["delta_8_low"] < at_rows) & (at_rows < columns["delta_8_high"])
    return {
        "smooth_s": float(np.divide(*of_s)[seen].mean()),
        "smooth_density": float(np.divide(*of_density)[seen].mean()),
        "inside": float(inside.mean()),
    }


def against_the_sampler(samples: int, draws: int) -> dict[str, float]:
    """For s in cells, and for distances: the rms miss in posterior σ, and the ratio of the σ.

    It also has the figures of `_errors_on_eight`.
    """
    rng, power = np.random.default_rng(0), dr.read_power(dr.demo_data().power)
    points, _ = lognormal_galaxies(dr.Grid(20, 160, -80), power, 2, rng)
    table = observe(points, 0.003, 0.015, rng)
    options = _WHOLE_SKY | {"zmax": 0.015, "cell": 8, "padding": 0}
    survey = dr.grid_survey(table, redshift_error="error", **options)
    model = {"power": power, "nbar": 2, "cell_average": False}
    result = dr.reconstruct(survey, estimate="mean", draws=draws, **model)
    exact = sample_exactly(table, result, power, samples)
    seen = np.asarray(result.completeness).ravel() > 0.5
    ours = {name: np.asarray(result[name]).ravel()[seen] for name in ("s_mean", "s_std")}
    exact |= {name: exact[name][seen] for name in ours}
    columns = dr.readout_catalog(result, table, smoothing=8, scheme="cic")
    ours |= {name: np.asarray(column) for name, column in columns.items() if name not in ours}
    found = _errors_on_eight(result, ours, exact)
    for mean, std in (("s_mean", "s_std"), ("distance", "distance_std")):
        found[mean] = float(np.sqrt(np.mean(((ours[mean] - exact[mean]) / exact[std]) ** 2)))
        found[std] = float(np.mean(ours[std] / exact[std]))
    return found


def redshift_errors_sampler(quick: bool = False) -> Iterator[Row]:
    """Errors of 9 Mpc/h on cells of 8 Mpc/h that hold two galaxies each."""
    found = against_the_sampler(*((40, 4) if quick else (1000, 200)))
    yield Row("s_mean less the sampler's, rms", found["s_mean"], "σ")
    yield Row("s_std over the sampler's", found["s_std"])
    yield Row("distance less the sampler's, rms", found["distance"], "σ")
    yield Row("distance_std over the sampler's", found["distance_std"])
    yield Row("σ of the smoothed ln(1+δ) over the sampler's", found["smooth_s"])
    yield Row("σ of the smoothed δ, in the logarithm, over the sampler's", found["smooth_density"])
    yield Row("the sampler's densities inside the rows' intervals", found["inside"])


def _large_catalogue(side: int, rows: int) -> np.ndarray:
    """RA, Dec and z of lognormal galaxies in a ball, whose mesh has cells of about 4 Mpc/h."""
    rng, radius = np.random.default_rng(0), 2 * side - 25
    grid = dr.Grid(side // 2, 4 * side, -2 * side)
    nbar = rows * grid.cell_volume / (4 / 3 * np.pi * (radius - 27) ** 3)
    points, _ = lognormal_galaxies(grid, dr.read_power(dr.demo_data().power), nbar, rng)
    points = rng.permutation(points[np.linalg.norm(points, axis=1) < radius])
    table = observe(points, 0.003, np.interp(radius - 27, _R, _Z), rng)
    return np.column_stack([table[name] for name in ("RA", "DEC", "Z")])


def _timed(path: str, side: int, error: float | None) -> tuple[float, float, int]:
    rows = da.from_array(np.load(path, mmap_mode="r"), (2**20, 3), name=False)
    catalog, started = dr.Catalog(rows, coordinates="radec-z"), time.perf_counter()
    with peak_memory() as peak, warnings.catch_warnings(action="ignore"):
        survey = dr.grid_survey(catalog, mesh=side, redshift_error=error, **_WHOLE_SKY)
        result = dr.reconstruct(survey, power=dr.demo_data().power, estimate="mean")
        result.delta.sum().compute()
    return time.perf_counter() - started, peak.own / 2**30, result.attrs["passes"]


def redshift_errors_scale(quick: bool = False) -> Iterator[Row]:
    """Ten million galaxies with errors of 9 Mpc/h on 256³ cells, from their rows to the mean."""
    side, rows = (48, 10**4) if quick else (256, 10**7)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/rows.npy", in_own_process(_large_catalogue, side, rows))
        plain, shared = (in_own_process(_timed, path, side, error) for error in (None, 0.003))
    yield Row("taken as exact: time", plain[0], "s")
    yield Row("taken as exact: peak memory", plain[1], "GiB")
    yield Row("with the errors: time", shared[0], "s")
    yield Row("with the errors: passes", shared[2])
    yield Row("with the errors: time over that as exact", shared[0] / plain[0], at_most=10)
    yield Row("with the errors: peak memory", shared[1], "GiB", at_most=4)


BENCHMARKS = [redshift_errors_accuracy, redshift_errors_sampler]
ON_REQUEST = [redshift_errors_deep, redshift_errors_scale]
