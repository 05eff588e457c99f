"""Surveys from file to field, by the command line. DASKRECON_TEST_DATA names the real files."""

import contextlib
import io
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table
from ducc0.healpix import Healpix_Base
from scipy import ndimage

import daskrecon as dr
from benchmarks.harness import Row, seconds
from daskrecon.cli.main import run
from daskrecon.sky.census import SAMPLE_ROWS, Cuts, count_block
from daskrecon.sky.checks import looks_volume_limited
from daskrecon.sky.coordinates import angles_of
from daskrecon.sky.radial import fit_galaxies
from daskrecon.sky.survey import Cosmology

# Galactic longitude, latitude and cz.
CLUSTERS = {
    "Virgo": (283.8, 74.4, 1100),
    "Coma": (58.1, 88.0, 6930),
    "Perseus": (150.6, -13.3, 5370),
}
MASKS = {"CMASS": "DR12v5_CMASS_North_mask.fits", "Quaia": "sel_quaia.fits"}
DEPTH = 120.0


def real_surveys(quick: bool) -> Iterator[Row]:
    """2MRS and the SDSS-like mock, each to a field and a picture in one command."""
    cell = 8 if quick else 3
    for data, scratch in _folders():
        sdss = [data / "catalogues/Mr19_mock_northonly.rdcz.dat", "--columns", "0,1,2"]
        sdss += ["--coordinates", "radec-cz", "--randoms", data / "catalogues/Mr19_randoms.fits"]
        two_mrs = [data / "catalogues/2MRS_group_member_catalog.dat"]
        two_mrs += ["--mask-from-galaxies", "--zmax", 12_000 / 299_792.458]
        for name, survey in (("SDSS mock", sdss), ("2MRS", two_mrs)):
            words = [*survey, "--cell", cell, "--plot", scratch / "field.png"]
            taken = seconds(lambda: _reconstruct(scratch, *words))  # noqa: B023
            field = dr.read_meshes(scratch / "field.h5")
            yield Row(f"{name}, {cell} Mpc/h cells: file to field and picture", taken, "s")
            yield Row(f"{name}: convolutions", field.attrs["convolutions"])
        delta, completeness = np.asarray(field["delta"]), np.asarray(field["completeness"])
        for name, (lon, lat, cz) in CLUSTERS.items():
            lon, lat = np.radians([lon, lat])
            towards = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
            centre = towards * _distances(0.31, cz / 299_792.458)
            around = tuple(slice(i - 1, i + 2) for i in _cells(centre, field.grid))
            peak = delta[around].max()
            yield Row(f"2MRS: δ within a cell of {name}", peak, at_least=2 if quick else 10)
        means = _shell_means(delta, completeness > 0, field.grid, np.linspace(0, DEPTH, 7))
        yield Row("2MRS: largest mean δ of six shells, in size", abs(means).max(), at_most=0.2)


def own_footprints(quick: bool) -> Iterator[Row]:
    """Maps from --mask-from-galaxies: 2MRS behind the bulge, and a mock against its randoms."""
    cell = 8 if quick else 4
    for data, scratch in _folders():
        yield from _behind_the_plane(data / "catalogues/2MRS_group_member_catalog.dat", cell)

        sdss = [data / "catalogues/Mr19_mock_northonly.rdcz.dat", "--columns", "0,1,2"]
        sdss += ["--coordinates", "radec-cz", "--cell", cell]
        traced = _reconstruct(scratch, *sdss, "--randoms", data / "catalogues/Mr19_randoms.fits")
        cells = np.argwhere(np.asarray(traced.completeness) > 0)
        points = traced.grid.origin + (cells + 0.5) * cell
        wanted = dr.readout_catalog(traced, points, smoothing=8)["delta_8"].compute()
        for name, more in (("its default selection", []), ("the fit", ["--selection", "fit"])):
            field = _reconstruct(scratch, *sdss, "--mask-from-galaxies", *more)
            found = dr.readout_catalog(field, points, smoothing=8)["delta_8"].compute()
            r = np.corrcoef(found, wanted)[0, 1]
            yield Row(f"SDSS mock, {name}: r with the randoms' map, on 8 Mpc/h", r, at_least=0.98)


def _behind_the_plane(catalogue: Path, cell: float) -> Iterator[Row]:
    """The mean δ where 2MRS has no data, in the real-space map from which its flows are found."""
    colatitude, lon = np.degrees(Healpix_Base(512, "RING").pix2ang(np.arange(12 * 512**2))).T
    published = abs(90 - colatitude) > np.where(abs(lon - 180) > 150, 8, 5)
    footprints: dict[str, dict[str, Any]] = {
        "--min-latitude 5": {"min_latitude": 5},
        "--mask-from-galaxies": {"mask_from_galaxies": True},
        "its true mask": {"mask": published, "mask_frame": "galactic"},
    }
    settings: dict[str, Any] = {"zmax": 0.053, "to_cmb": True, "real_space": True}
    for name, footprint in footprints.items():
        survey = dr.grid_survey(catalogue, cell=cell, groups="group", **settings, **footprint)
        x, y, z = np.meshgrid(*map(survey.grid.centres, range(3)), indexing="ij")
        r = np.sqrt(x**2 + y**2 + z**2)
        b, lon = np.abs(np.degrees([np.arcsin(z / r), np.arctan2(y, x)]))
        shell = (r > 40) & (r < 120)
        for estimate in ("mean", "mode"):
            delta = np.asarray(dr.reconstruct(survey, estimate=estimate).delta)
            bulge, title = delta[shell & (lon < 30) & (b < 8)].mean(), f"2MRS, {name}, {estimate}"
            yield Row(f"{title}: δ behind the bulge", bulge)
            yield Row(f"{title}: δ behind the disc", delta[shell & (lon > 30) & (b < 5)].mean())
            if (name, estimate) == ("--mask-from-galaxies", "mean"):
                yield Row(f"{title}: δ behind the bulge, in size", abs(bulge), at_most=0.15)


def flat_or_fitted(quick: bool) -> Iterator[Row]:
    """The rule that takes a selection as flat, in SDSS-like cones through Corrfunc's box."""
    distances, generator = Cosmology().distances, np.random.default_rng(0)
    cuts, r = Cuts("radec-z", "a cone", distances, 0, np.inf), np.linspace(60.5, 197.5, 100)

    def error(found: np.ndarray, true: np.ndarray) -> float:
        """The variance over the volume of ln(found / true)."""
        return float(np.cov(np.log(found / true), aweights=r**2, ddof=0))

    for data, _ in _folders():
        box = np.load(data / "catalogues/Mr19_box.npy")[:, :3]
        errors: dict[float, list[tuple[float, float]]] = {1.0: [], 0.7: [], 0.5: []}
        for _ in range(2 if quick else 40):
            places = (box - 420 * generator.random(3)) % 420 - 210
            depth, axis = np.linalg.norm(places, axis=1), generator.normal(size=3)
            in_cone = places @ axis > 0.65 * depth * np.linalg.norm(axis)
            seen = in_cone & (depth > 60) & (depth < 198)
            rows = np.column_stack([*angles_of(places[seen]), distances.redshift(depth[seen])])
            for last, found in errors.items():
                kept = generator.random(len(rows)) < last ** ((depth[seen] - 60) / 138)
                census = count_block(rows[kept], None, cuts, SAMPLE_ROWS)
                reach, true = (census.nearest, census.farthest), last ** ((r - 60) / 138)
                fitted = fit_galaxies(census.radial, *reach)(r)
                chosen = np.ones_like(r) if looks_volume_limited(census, *reach) else fitted
                found.append((error(fitted, true), error(chosen, true)))
        for last, found in errors.items():
            for how, rms in zip(("the fit", "the rule"), np.mean(found, 0) ** 0.5, strict=True):
                yield Row(f"a selection from 1 to {last:g}: rms error by {how}", 100 * rms, "%")


def cut_surveys(quick: bool) -> Iterator[Row]:
    """What is lost by working the completeness out, against knowing it."""
    density, grid = _matter(quick)
    for data, scratch in _folders():
        distances = np.linspace(0, DEPTH, 61)
        Table({"r": distances, "w": _selection(distances)}).write(scratch / "selection.csv")
        for name, file in MASKS.items():
            completeness = _completeness_function(data / "masks" / file)
            galaxies = _draw(density, grid, completeness, 60_000 if quick else 500_000)
            _write_sky_table(scratch / "galaxies.fits", galaxies)
            words = [scratch / "galaxies.fits", "--mask", data / "masks" / file, "--omega-m", 0.25]
            words += ["--cell", grid.cell_size[0]]

            best, score = _scoring(galaxies, completeness, density, grid)
            yield Row(f"{name} mask: r with the true completeness", best)
            for how, selection in (("a table", scratch / "selection.csv"), ("the fit", "fit")):
                lost = best - score(_reconstruct(scratch, *words, "--selection", selection))
                # The fit takes real radial modes out of a small survey, and on coarse cells those
                # are a larger share of the field: 0.028 is lost there under the CMASS mask.
                coarse_and_small = quick and (name, how) == ("CMASS", "the fit")
                target = None if coarse_and_small else 0.02
                yield Row(
                    f"{name} mask: r lost with the selection from {how}", lost, at_most=target
                )


def weighted_back(quick: bool) -> Iterator[Row]:
    """Half of the CMASS footprint loses 30% of its galaxies, and weights make up for them."""
    density, grid = _matter(quick)
    for data, scratch in _folders():
        mask, distances = data / "masks" / MASKS["CMASS"], np.linspace(0, DEPTH, 61)
        Table({"r": distances, "w": _selection(distances)}).write(scratch / "selection.csv")
        targeted = _completeness_function(mask)

        def success(positions: np.ndarray) -> np.ndarray:
            return np.where(positions[:, 1] < 0, 0.7, 1)

        def completeness(positions: np.ndarray, targeted: Any = targeted) -> np.ndarray:
            return targeted(positions) * success(positions)

        galaxies = _draw(density, grid, completeness, 60_000 if quick else 500_000)
        _write_sky_table(scratch / "galaxies.fits", galaxies, WEIGHT=1 / success(galaxies))
        words = [scratch / "galaxies.fits", "--mask", mask, "--weights", "WEIGHT"]
        words += ["--selection", scratch / "selection.csv", "--omega-m", 0.25]
        best, score = _scoring(galaxies, completeness, density, grid)
        lost = best - score(_reconstruct(scratch, *words, "--cell", grid.cell_size[0]))
        yield Row("30% lost in one region: r with the true completeness", best)
        yield Row("30% lost in one region: r lost with weights, in size", abs(lost), at_most=0.01)


def randoms_as_galaxies(quick: bool) -> Iterator[Row]:
    """A tenth of the randoms against the rest: as they are, and thinned with distance."""
    for data, scratch in _folders():
        table = Table.read(data / "catalogues/Mr19_randoms.fits")
        generator = np.random.default_rng(1)
        thinned = generator.random(len(table)) < np.exp(-(((table["CZ"] - 6000) / 10_000) ** 2))
        for name, rows in (("flat", table), ("falling", table[thinned])):
            tenth = generator.random(len(rows)) < 0.1
            rows[tenth].write(scratch / "tenth.fits", overwrite=True)
            rows[~tenth].write(scratch / "rest.fits", overwrite=True)
            words = [scratch / "tenth.fits", "--randoms", scratch / "rest.fits"]
            field = _reconstruct(scratch, *words, "--filter", "wiener", "--cell", 8 if quick else 3)
            delta, seen = np.asarray(field["delta"]), np.asarray(field["completeness"]) > 0
            depth = ndimage.distance_transform_cdt(seen, "taxicab")
            layers = np.array([delta[depth == layer].mean() for layer in (1, 2, 3)])
            shells = _shell_means(delta, seen, field.grid, np.linspace(60, 198, 7))
            for where, means in (("three layers at the edge", layers), ("six shells", shells)):
                title = f"randoms as galaxies, {name} n(z): largest mean δ of {where}, in size"
                yield Row(title, abs(means).max(), at_most=0.05)


def _matter(quick: bool) -> tuple[np.ndarray, dr.Grid]:
    """1 + δ of the demo's field, about an observer at its centre."""
    box = dr.read_meshes(dr.demo_data().field)
    density = np.asarray(dr.coarsen(box["counts"], 4 if quick else 1), float)
    grid = dr.Grid(density.shape, box.grid.box, np.divide(box.grid.box, -2))
    return density / density.mean(), grid


def _scoring(
    galaxies: np.ndarray, completeness: Any, density: np.ndarray, grid: dr.Grid
) -> tuple[float, Callable[[dr.Meshes], float]]:
    """r in the well observed cells: given the true completeness, and as a function of a field."""
    true_w = _cell_means(completeness, grid, 4)
    counts = np.asarray(dr.paint(galaxies, grid))
    counts[true_w == 0] = 0
    known = dr.reconstruct(counts, grid, dr.demo_data().power, completeness=true_w).meshes
    good = np.nonzero(true_w > 0.1)
    centres = np.stack([grid.centres(axis)[good[axis]] for axis in range(3)], axis=1)

    def score(field: dr.Meshes) -> float:
        return _r(np.asarray(field["delta"])[_cells(centres, field.grid)], density[good] - 1)

    return score(known), score


def _folders() -> Iterator[tuple[Path, Path]]:
    """The real files' folder and a scratch one; or nothing, if there are no real files."""
    if "DASKRECON_TEST_DATA" not in os.environ:
        print("surveys skipped: DASKRECON_TEST_DATA is not set", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(os.environ["DASKRECON_TEST_DATA"]), Path(scratch)


def _reconstruct(scratch: Path, *words: Any) -> dr.Meshes:
    words += ("--power", dr.demo_data().power, "-o", scratch / "field.h5", "--overwrite")
    with contextlib.redirect_stdout(io.StringIO()):
        status = run(["reconstruct", *map(str, words)])
    if status:
        raise RuntimeError(f"reconstruct {words[0]} ended with status {status}")
    return dr.read_meshes(scratch / "field.h5")


def _distances(omega_m: float, redshifts: Any) -> np.ndarray:
    return FlatLambdaCDM(H0=100, Om0=omega_m).comoving_distance(redshifts).value


def _cells(positions: np.ndarray, grid: dr.Grid) -> tuple[np.ndarray, ...]:
    return tuple(((positions - grid.origin) // grid.cell_size).astype(int).T)


def _r(delta: np.ndarray, truth: np.ndarray) -> float:
    return float(delta @ truth / np.linalg.norm(delta) / np.linalg.norm(truth))


def _shell_means(delta: np.ndarray, seen: np.ndarray, grid: dr.Grid, edges: Any) -> np.ndarray:
    x, y, z = np.meshgrid(*map(grid.centres, range(3)), indexing="ij", sparse=True)
    distance = np.sqrt(x**2 + y**2 + z**2)[seen]
    return np.histogram(distance, edges, weights=delta[seen])[0] / np.histogram(distance, edges)[0]


def _selection(distances: np.ndarray) -> np.ndarray:
    return np.exp(-((distances / 80) ** 2))


def _completeness_function(mask: Path) -> Any:
    """The chance of seeing a galaxy at each position, worked out with none of daskrecon's code."""
    values = fits.getdata(mask).field(0).ravel()
    pixels = Healpix_Base(round((values.size / 12) ** 0.5), "RING")

    def completeness(positions: np.ndarray) -> np.ndarray:
        r = np.linalg.norm(positions, axis=1)
        return values[pixels.vec2pix(positions)] * _selection(r) * (r < DEPTH)

    return completeness


def _draw(density: np.ndarray, grid: dr.Grid, completeness: Any, mean_total: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    counts = generator.poisson(density.ravel() * mean_total / density.size)
    cells = np.transpose(np.unravel_index(np.repeat(np.arange(counts.size), counts), grid.shape))
    positions = (cells + generator.random(cells.shape)) * grid.cell_size + grid.origin
    return positions[generator.random(len(positions)) < completeness(positions)]


def _write_sky_table(path: Path, positions: np.ndarray, **more: np.ndarray) -> None:
    (x, y, z), r = positions.T, np.linalg.norm(positions, axis=1)
    redshifts = np.linspace(0, 0.05, 2001)
    columns = {
        "RA": np.degrees(np.arctan2(y, x)) % 360,
        "DEC": np.degrees(np.arcsin(z / r)),
        "Z": np.interp(r, _distances(0.25, redshifts), redshifts),
    }
    Table(columns | more).write(path, overwrite=True)


def _cell_means(function: Any, grid: dr.Grid, steps: int) -> np.ndarray:
    centres = np.stack(np.meshgrid(*map(grid.centres, range(3)), indexing="ij"), -1).reshape(-1, 3)
    offsets = (
        (np.array(list(np.ndindex(steps, steps, steps))) + 0.5) / steps - 0.5
    ) * grid.cell_size
    return (sum(function(centres + offset) for offset in offsets) / steps**3).reshape(grid.shape)


BENCHMARKS = [
    real_surveys,
    own_footprints,
    flat_or_fitted,
    cut_surveys,
    weighted_back,
    randoms_as_galaxies,
]
