"""The environment table: smoothed δ and its interval, the geometry, and the web's probability."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from scipy.ndimage import distance_transform_edt, fourier_gaussian, map_coordinates
from scipy.special import ndtr

import daskrecon as dr
from daskrecon.analysis.extent import edge_distance
from daskrecon.engine.chunks import Layout, as_pencils
from daskrecon.gridding import windows

GRID = dr.Grid((40, 15, 12), (80, 45, 36), (-10, -20, -18))
PLACES = np.stack(np.meshgrid(*map(GRID.centres, range(3)), indexing="ij"), axis=-1)
X = PLACES[..., 0]
LAYOUT = Layout((11, 29), (4, 5, 6), 12)
SURVEY = {"frame": "galactic", "omega_m": 0.3}
COSMOLOGY = FlatLambdaCDM(H0=100, Om0=0.3)
REDSHIFTS = np.array([0.008, 0.0101, 0.013])
DISTANCES = COSMOLOGY.comoving_distance(REDSHIFTS).value
ON_X_AXIS = {"glon": np.zeros(3), "glat": np.zeros(3), "z": REDSHIFTS}


def field(attrs=SURVEY, samples=(), **arrays):
    arrays |= {f"sample_{i:04}": sample for i, sample in enumerate(samples)}
    return dr.Meshes(GRID, {name: as_pencils(a, LAYOUT) for name, a in arrays.items()}, attrs)


def smoothed(mesh, radius):
    return np.fft.ifftn(fourier_gaussian(np.fft.fftn(mesh), radius / np.array(GRID.cell_size))).real


@pytest.mark.slow
@pytest.mark.parametrize("filter", ["lognormal", "wiener"])
def test_the_interval_is_the_spread_of_the_smoothed_samples(filter, scheduler):
    samples = np.random.default_rng(0).lognormal(size=(3, *GRID.shape)) - 1
    meshes = field({"filter": filter}, samples, delta=samples.mean(axis=0))
    found = dr.readout_catalog(meshes, PLACES[:, 3, 4], smoothing=[2.5, 8])
    for radius in (2.5, 8):
        each = np.array([smoothed(sample, radius)[:, 3, 4] for sample in samples])
        np.testing.assert_allclose(found[f"delta_{radius}"], each.mean(axis=0), atol=1e-9)
        forward, back = (np.log1p, np.expm1) if filter == "lognormal" else (np.array, np.array)
        for end, sign in (("low", -1), ("high", 1)):
            wanted = back(forward(each).mean(axis=0) + sign * forward(each).std(axis=0, ddof=1))
            np.testing.assert_allclose(found[f"delta_{radius}_{end}"], wanted, atol=1e-9)


def test_a_redshifts_interval_adds_the_error_of_its_distance_in_quadrature():
    """ln(1+δ) rises by 0.04 per Mpc/h, and the draws are off by ±0.075."""
    samples = [np.expm1(0.04 * X + 0.075 * (-1) ** i) for i in range(8)]
    meshes = field(samples=samples, delta=np.expm1(0.04 * X))
    for rows, std in ((ON_X_AXIS, np.hypot(0.075, 0.04 * 2.5)), (PLACES[20:23, 7, 6], 0.075)):
        found = dr.readout_catalog(meshes, rows, smoothing=0, scheme="cic")
        low, high = np.log1p(found["delta_0_low"]), np.log1p(found["delta_0_high"])
        np.testing.assert_allclose((high - low) / 2, std * np.sqrt(8 / 7), rtol=0.005)


@pytest.mark.parametrize("tile_cells", [2**22, 900])
def test_the_webs_probability_includes_the_error_of_the_distance(tile_cells, monkeypatch):
    """Every draw has a wall at x = 32 Mpc/h, with void before it and knot behind."""
    monkeypatch.setattr(windows, "_TILE_CELLS", tile_cells)
    behind = (X > 32).astype("f4")
    votes = {"void": 1 - behind, "sheet": 0 * X, "filament": 0 * X, "knot": behind}
    votes |= {"class": (3 * behind).astype("i1"), "probability": 1 + 0 * X}
    meshes = field(**{f"web_{name}": mesh for name, mesh in votes.items()})
    found = dr.readout_catalog(meshes, {k: np.append(v, 0) for k, v in ON_X_AXIS.items()})
    np.testing.assert_array_equal(found["web_class"], [0, 0, 3, np.nan])
    wanted = [*ndtr(abs(DISTANCES - 32) / 2.5), np.nan]
    np.testing.assert_allclose(found["web_probability"], wanted, atol=1 / 32)


def test_windows_read_what_the_whole_mesh_holds(monkeypatch, scheduler):
    monkeypatch.setattr(windows, "_TILE_CELLS", 900)
    rng = np.random.default_rng(0)
    mesh, step = rng.normal(size=GRID.shape), np.array([5.0, -4.0, 3.0])
    rows = GRID.origin + rng.random((300, 3)) * GRID.box
    rows[7] = np.nan

    def kernel(given, positions, factor):
        return [factor * given[0].read(positions + step)]

    positions, factors = da.from_array(rows, (130, 3)), da.arange(300.0, chunks=130)
    meshes = [(as_pencils(mesh, LAYOUT), GRID)]
    [found] = windows.about_rows(kernel, 1, positions, meshes, 5, factors)
    cells = (np.nan_to_num(rows) + step - GRID.origin) / GRID.cell_size - 0.5
    wanted = np.arange(300) * map_coordinates(mesh, cells.T, order=1, mode="nearest")
    wanted[7] = np.nan
    np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize("periodic", [False, True])
def test_edge_distances_are_scipys(periodic):
    observed = smoothed(np.random.default_rng(3).normal(size=GRID.shape), 6) > -0.02
    found = edge_distance(as_pencils(observed, LAYOUT), GRID, periodic=periodic)
    margins = [(n, n) for n in GRID.shape]
    wide = np.pad(observed, margins, "wrap" if periodic else "constant")
    core = tuple(slice(n, 2 * n) for n in GRID.shape)
    inside, outside = (distance_transform_edt(m, GRID.cell_size)[core] for m in (wide, ~wide))
    np.testing.assert_allclose(found, np.where(observed, inside - 1, 1 - outside), atol=1e-4)


def test_the_command_writes_the_whole_table(cli, tmp_path):
    samples = [0.1 * np.sin(X) + offset for offset in (0.1, -0.1)]
    own = {"temperature": X, "halo_id": np.arange(X.size).reshape(X.shape), "counts": 0 * X}
    meshes = field(samples=samples, delta=0.1 * np.sin(X), completeness=1.0 * (X < 36), **own)
    dr.web(meshes).save(tmp_path / "web.h5")
    pd.DataFrame(ON_X_AXIS).to_csv(tmp_path / "in.csv", index=False)
    flags = "--smoothing", "4,8", "--geometry", "--scheme", "cic", "-o", tmp_path / "out.csv"
    done = cli("readout", tmp_path / "web.h5", tmp_path / "in.csv", *flags)
    assert done.status == 0, done.err
    out = pd.read_csv(tmp_path / "out.csv")
    scales = [f"delta_{r}{end}" for r in (4, 8) for end in ("", "_low", "_high")]
    added = "delta halo_id temperature completeness web_class web_probability edge_distance"
    assert set(out) == {*ON_X_AXIS, *scales, *added.split(), "pos_x", "pos_y", "pos_z"}
    np.testing.assert_allclose(out[["pos_x", "temperature"]].T, [DISTANCES] * 2, rtol=1e-6)
    np.testing.assert_allclose(out["edge_distance"], np.maximum(36 - DISTANCES, 0), atol=1e-4)
    assert (out["halo_id"] % 1 == 0).all()


def test_a_full_box_has_no_edge_and_its_positions_wrap():
    found = dr.readout_catalog(field({}, delta=X), np.array([[75.0, 0, 1]]), geometry=True)
    assert [found[name].compute()[0] for name in ("pos_x", "edge_distance")] == [-5, np.inf]


def test_a_posterior_gives_s_too():
    meshes = field({}, delta_mean=X, delta_std=X, s_mean=2 * X, s_std=3 * X)
    found = dr.readout_catalog(meshes, PLACES[20:21, 0, 0])
    assert [found[name].compute()[0] for name in ("s_mean", "s_std")] == [62, 93]


def test_smoothing_a_result_finds_its_errors_again():
    samples = np.random.default_rng(0).lognormal(size=(4, *GRID.shape)) - 1
    found = dr.smooth(field(samples=samples, delta=samples[0], delta_std=X, s_std=X), 5)
    each = np.array([smoothed(sample, 5) for sample in samples])
    np.testing.assert_allclose(found["delta"], each[0], atol=1e-9)
    np.testing.assert_allclose(found["delta_std"], each.std(axis=0, ddof=1), atol=1e-9)
    np.testing.assert_allclose(found["s_mean"], np.log1p(each).mean(axis=0), atol=1e-9)


def test_angles_and_distances_are_places_in_any_frame(cli, tmp_path):
    meshes = field({**SURVEY, "real_space": True}, delta=X, vertical=PLACES[..., 2])
    points = np.array([[31.0, 2, -7], [12, -9, 4]])
    sky = SkyCoord(*points.T / 0.7, unit="Mpc", frame="galactic", representation_type="cartesian")
    found = dr.readout_catalog(meshes, sky.fk4, scheme="cic", hubble=0.7)
    np.testing.assert_allclose([found["delta"], found["vertical"]], points.T[::2], atol=1e-4)
    with pytest.raises(dr.InputError, match="needs h"):
        dr.readout_catalog(meshes, sky)

    icrs, distance = sky.icrs.spherical, np.linalg.norm(points, axis=1)
    table = pd.DataFrame({"RA": icrs.lon.deg, "Dec": icrs.lat.deg, "distance": distance * [1, -1]})
    table.to_csv(tmp_path / "in.csv", index=False)
    meshes.save(tmp_path / "a.h5")
    done = cli("readout", tmp_path / "a.h5", tmp_path / "in.csv", "-o", tmp_path / "out.parquet")
    assert done.status == 0, done.err
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "out.parquet")["delta"], [31, np.nan])


def test_a_sky_coord_needs_a_depth():
    angles, speeds = np.zeros((2, 3)) * u.deg, REDSHIFTS * 299_792_458 * u.m / u.s
    sky = SkyCoord(*angles, radial_velocity=speeds, frame="galactic")
    found = dr.readout_catalog(field(delta=X), sky, scheme="cic")
    np.testing.assert_allclose(found["delta"], DISTANCES, rtol=1e-6)
    with pytest.raises(dr.InputError, match="neither distances nor"):
        dr.readout_catalog(field(delta=X), SkyCoord(*angles))


def test_a_commented_header_keeps_the_names_that_were_asked_for(cli, tmp_path):
    field(delta=X).save(tmp_path / "a.h5")
    (tmp_path / "in.dat").write_text("# number across up speed\n7 0 0 3000\n")
    flags = "--columns", "across,up,speed", "--coordinates", "galactic-cz"
    cli("readout", tmp_path / "a.h5", tmp_path / "in.dat", *flags, "-o", tmp_path / "out.csv")
    assert list(pd.read_csv(tmp_path / "out.csv"))[:4] == ["number", "across", "up", "speed"]
