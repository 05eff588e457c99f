"""`grid_survey` and the survey flags: cuts, footprints, selections and refusals."""

import dask.array as da
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from ducc0.healpix import Healpix_Base
from sky_mocks import patch

import daskrecon as dr
from daskrecon.io.inputs.curves import read_selection
from daskrecon.io.locations.paths import locate
from daskrecon.sky.survey import Cosmology

C = 299_792.458


def sky_rows(count, seed=0, zmin=0.0, zmax=0.04):
    """Nearly uniform in volume, over the full sky."""
    u = np.random.default_rng(seed).random((3, count))
    z = np.cbrt(zmin**3 + u[2] * (zmax**3 - zmin**3))
    return np.stack([360 * u[0], np.degrees(np.arcsin(2 * u[1] - 1)), z], axis=1)


def catalog(rows, coordinates="radec-z", chunks=-1, weights=None):
    weights = None if weights is None else da.from_array(weights, chunks=(chunks,))
    positions = da.from_array(rows, chunks=(chunks, 3))
    return dr.Catalog(positions=positions, weights=weights, coordinates=coordinates)


def histogram(rows, grid, omega_m=0.31, weights=None):
    distance = FlatLambdaCDM(H0=100, Om0=omega_m).comoving_distance(rows[:, 2])
    points = SkyCoord(*rows.T[:2], unit=("deg", "deg", "Mpc"), distance=distance).cartesian.xyz
    ranges = [(start, start + side) for start, side in zip(grid.origin, grid.box, strict=True)]
    return np.histogramdd(points.value.T, grid.shape, ranges, weights=weights)[0]


def northern_mask(nside=16):
    base = Healpix_Base(nside, "RING")
    return (base.pix2vec(np.arange(base.npix()))[:, 2] > 0.2).astype(float)


def radii(grid):
    x, y, z = np.meshgrid(*map(grid.centres, range(3)), indexing="ij")
    return np.sqrt(x**2 + y**2 + z**2)


def test_counts_match_astropy_whatever_the_chunks(scheduler):
    rows, weights = sky_rows(3000, zmax=0.5), np.random.default_rng(1).random(3000)
    options = {"mesh": (15, 18, 21), "min_latitude": 20, "omega_m": 0.2, "zmin": 0.1}
    whole = dr.grid_survey(catalog(rows, weights=weights), **options)
    pieces = catalog(rows, chunks=(1, 1700, 0, 99, *[100] * 12), weights=weights)
    uneven = dr.grid_survey(pieces, chunks=((2, 9, 4), (17, 1)), **options)
    kept = (abs(SkyCoord(*rows.T[:2], unit="deg").galactic.b.deg) > 20) & (rows[:, 2] > 0.1)
    wanted = histogram(rows[kept], whole.grid, 0.2, weights[kept])
    for survey in (whole, uneven):
        np.testing.assert_allclose(survey["counts"], wanted, atol=1e-12)
    np.testing.assert_allclose(uneven["completeness"], whole["completeness"], rtol=1e-6)
    assert uneven["completeness"].numblocks == (3, 2, 1)
    assert np.all(np.asarray(whole["completeness"])[wanted > 0] > 0)


def test_dropped_rows_are_counted_by_cause(caplog):
    rows = sky_rows(1000, zmin=0.01, zmax=0.03)
    rows[:, 1] = np.clip(abs(rows[:, 1]), 20, 90)
    rows[:2, 0] = np.nan
    rows[2:5, 2] = (0, -0.001, -99)
    rows[5:9, 2], rows[9:14, 2], rows[14:20, 1], rows[20:27, 2] = 0.001, 99, -30, 0.039
    with caplog.at_level("INFO", "daskrecon"):
        survey = dr.grid_survey(
            catalog(rows, chunks=7),
            cell=15,
            zmin=0.01,
            zmax=0.04,
            mask=northern_mask(),
            selection=lambda r: r < 100,
        )
    causes = "missing nonpositive_z below_zmin above_zmax outside_footprint outside_selection"
    assert [survey.attrs[f"dropped_{cause}"] for cause in causes.split()] == [2, 3, 4, 5, 6, 7]
    assert survey.attrs["rows_kept"] == survey["counts"].sum().compute() == 973
    assert "kept 973 of 1,000 rows; dropped 2 with a missing value, 3 with z ≤ 0" in caplog.text


def test_completeness_adds_up_to_the_volume_observed():
    rows = sky_rows(2000, zmin=0.01)
    survey = dr.grid_survey(
        catalog(rows * [1, 1, C], "galactic-cz"),
        cell=11,
        zmin=0.01,
        zmax=0.04,
        min_latitude=30,
        selection="flat",
    )
    volume = np.diff(FlatLambdaCDM(H0=100, Om0=0.31).comoving_volume([0.01, 0.04]).value)[0] / 2
    completeness = np.asarray(survey["completeness"])
    assert completeness.sum() * survey.grid.cell_volume == pytest.approx(volume, rel=1e-3)
    assert completeness.max() == 1
    assert np.mean(completeness[completeness > 0] < 1) > 0.3
    assert survey.attrs["frame"] == "galactic"


def test_the_range_ends_where_the_galaxies_do():
    survey = dr.grid_survey(catalog(sky_rows(5000, zmin=0.02)), cell=20, zmax=0.1, full_sky=True)
    assert survey.attrs["redshift_range"] == pytest.approx([0.02, 0.04], rel=1e-3)


def test_a_mask_and_randoms_in_another_frame_agree():
    rows, randoms = sky_rows(3000), sky_rows(300_000, seed=1)
    pixels = Healpix_Base(16, "RING").ang2pix(np.radians([90 - randoms[:, 1], randoms[:, 0]]).T)
    randoms = randoms[northern_mask()[pixels] > 0]
    rows = rows[SkyCoord(*rows.T[:2], unit="deg").galactic.b.deg > 15]
    options = {"cell": 15, "zmax": 0.04}
    masked = dr.grid_survey(
        catalog(rows), mask=northern_mask(), mask_frame="galactic", selection="flat", **options
    )
    traced = dr.grid_survey(
        catalog(rows), randoms=catalog(randoms, "galactic-z", 50_000), **options
    )
    assert masked.attrs["rows_dropped"] == traced.attrs["rows_dropped"] == 0
    points = np.random.default_rng(2).uniform(-50, 50, (3000, 3))
    first, second = (
        np.asarray(dr.readout(survey["completeness"], survey.grid, points))
        for survey in (masked, traced)
    )
    assert first.std() > 0.3
    assert np.std(first - second * first.sum() / second.sum()) < 0.025


@pytest.mark.parametrize(
    "text",
    [
        "0 0.8\n0.02 0.4\n0.04 0\n",
        "w;cz [km/s]\r\n0;11991,69832\r\n0,4;5995,84916\r\n0,8;0\r\n",
        "# z area selection\n0 1 0.8\n0.02 1 0.4\n0.04 1 0\n",
    ],
)
def test_selection_tables(tmp_path, text):
    (tmp_path / "selection.txt").write_text(text)
    distances = Cosmology(0.31).distances
    selection = read_selection(tmp_path / "selection.txt", distances)
    np.testing.assert_allclose(selection(distances([0.01, 0.03, 0.05])), [0.6, 0.2, 0], atol=1e-6)


def test_a_table_of_densities_is_the_function_scaled_to_one(tmp_path):
    (tmp_path / "nbar.csv").write_text("r [Mpc/h],nbar\n0,4e-3\n120,2e-3\n")
    options = {"cell": 20, "zmax": 0.04, "full_sky": True}
    table = dr.grid_survey(catalog(sky_rows(500)), selection=tmp_path / "nbar.csv", **options)
    function = dr.grid_survey(catalog(sky_rows(500)), selection=lambda r: 1 - r / 240, **options)
    np.testing.assert_allclose(table["completeness"], function["completeness"], rtol=1e-5)
    inside = (radii(table.grid) > 50) & (radii(table.grid) < 100)
    wanted = 1 - radii(table.grid)[inside] / 240
    np.testing.assert_allclose(np.asarray(table["completeness"])[inside], wanted, atol=0.004)


@pytest.mark.parametrize(
    ("name", "limits"),
    [("nbar_DR12v5_CMASS_North.dat", (0.43, 0.7)), ("desi_ELG_nz.txt", (0.8, 1.55))],
)
def test_published_tables_peak_at_one_within_the_cuts(data, name, limits):
    path, distances = data / "catalogues" / name, Cosmology(0.31).distances
    selection = read_selection(path, distances, *distances(limits))
    z, nbar = np.loadtxt(path, usecols=(0, 3), unpack=True)
    z, nbar = z[inside := (z > limits[0]) & (z < limits[1])], nbar[inside]
    assert selection.values.max() == 1
    np.testing.assert_allclose(selection(distances(z)), nbar / nbar.max(), rtol=0.02)


def test_a_mangle_mask_is_named(tmp_path):
    (tmp_path / "a.ply").write_text("1 polygons\npolygon 0 ( 1 caps, 1 weight):\n 0 0 1 1\n")
    Table({"XCAPS": [[0.0, 0, 1]], "CMCAPS": [1.0]}).write(tmp_path / "a.fits")
    for name in ("a.ply", "a.fits"):
        with pytest.raises(dr.InputError, match=r"a mangle mask.*healpy\.write_map"):
            dr.grid_survey(catalog(sky_rows(50)), cell=20, mask=tmp_path / name)


def test_masks_and_tables_behind_urls(tmp_path):
    Table({"T": northern_mask()}, meta={"ORDERING": "RING"}).write(tmp_path / "mask.fits")
    (tmp_path / "w.txt").write_text("0 1\n0.05 0.5\n")
    for file in tmp_path.iterdir():
        locate(f"memory://{file}").write_bytes(file.read_bytes())
    rows = sky_rows(300)
    local, remote = (
        dr.grid_survey(
            catalog(rows[rows[:, 1] > 15]), cell=50, mask=f"{at}/mask.fits", selection=f"{at}/w.txt"
        )
        for at in (tmp_path, f"memory://{tmp_path}")
    )
    np.testing.assert_array_equal(remote["completeness"], local["completeness"])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("0 1\n0.02 -1\n", "line 2: the selection is negative"),
        ("0 1\n0.03 1\n0.02 1\n0.04 1\n", "line 3: z is out of order"),
        ("0 1\n6000 0.5\n", "line 2: .* head it 'cz' or 'r'"),
        ("0 1 2\n1 1 2\n", "3 columns and no header"),
        ("r [Mpc],w\n0,1\n100,1\n", "r in Mpc/h"),
        ("z,dN/dz\n0,1\n1,1\n", "per volume"),
        ("0 0\n1 0\n", "some value above 0"),
    ],
)
def test_bad_selection_tables_are_refused(tmp_path, text, complaint):
    (tmp_path / "selection.txt").write_text(text)
    with pytest.raises(dr.InputError, match=complaint):
        read_selection(tmp_path / "selection.txt", Cosmology(0.31).distances)


@pytest.mark.parametrize(
    ("scale", "options", "complaint"),
    [
        (1, {"full_sky": False}, "mask=.*randoms=.*min_latitude=.*full_sky=True"),
        (1, {"mask": np.ones(12)}, "contradicts"),
        (1, {"cell": None}, "cell=SIZE"),
        (1, {"mesh": 16}, "not both"),
        (1, {"cell": np.nan}, "positive length"),
        (1, {"cell": 1e-4}, "larger cells"),
        (1, {"zmax": 12_000}, "is z = 0.040028"),
        (1, {"zmin": 0.03, "zmax": 0.02}, "must be above"),
        (1, {"zmin": 1}, "500 below zmin"),
        (1, {"omega_m": 30}, "omega_m="),
        (1, {"min_latitude": -5}, "min_latitude="),
        (1, {"selection": "randoms"}, "needs randoms="),
        (1, {"selection": "fitt"}, "fit, randoms or flat"),
        (1, {"selection": lambda r: 50 - r}, "not negative"),
        (1, {"full_sky": False, "randoms": catalog(sky_rows(50))}, "50 randoms"),
        ([1, 1, C], {}, "coordinates=.radec-cz"),
        ([1, 3, 1], {}, "latitude of"),
    ],
)
def test_refusals(scale, options, complaint):
    with pytest.raises(dr.InputError, match=complaint):
        dr.grid_survey(catalog(sky_rows(500) * scale), **{"cell": 20, "full_sky": True, **options})


def test_redshifts_are_not_taken_for_velocities():
    with pytest.raises(dr.InputError, match=r"coordinates=.radec-z"):
        dr.grid_survey(catalog(sky_rows(500), "radec-cz"), cell=20, full_sky=True)


@pytest.mark.slow
def test_a_completeness_that_the_galaxies_contradict_is_warned_of():
    rows = sky_rows(20_000)
    with pytest.warns(dr.DaskreconWarning, match="% of the footprint holds no galaxy"):
        dr.grid_survey(catalog(rows[rows[:, 1] > 0]), cell=20, full_sky=True)
    with pytest.warns(dr.DaskreconWarning, match="mask_frame="):
        dr.grid_survey(catalog(rows), cell=20, mask=northern_mask())
    with pytest.warns(dr.DaskreconWarning, match="not per redshift"):
        dr.grid_survey(catalog(rows), cell=20, full_sky=True, selection=lambda r: r**3)
    rows[0, 2] = 0.3
    with pytest.warns(dr.DaskreconWarning, match="zmax=0.0399"):
        dr.grid_survey(catalog(rows), cell=50, full_sky=True)


def test_the_command_records_how_the_file_was_made(cli, tmp_path):
    rows = sky_rows(2000)
    Table(rows[:, ::-1], names=("Z", "Dec", "ra")).write(tmp_path / "galaxies.csv")
    np.savetxt(tmp_path / "randoms.txt", sky_rows(20_000, seed=1) * [1, 1, C])
    words = ["grid", tmp_path / "galaxies.csv", "--mesh", 12, "-o", tmp_path / "survey.zarr"]
    refused = cli(*words)
    assert refused.status == 2
    assert "--full-sky" in refused.err
    words += ["--randoms", tmp_path / "randoms.txt", "--omega-m", 0.27, "--zmax", 0.04]
    assert "--randoms-coordinates" in cli(*words).err
    done = cli(*words, "--randoms-columns", "0,1,2", "--randoms-coordinates", "radec-cz")
    assert done.status == 0, done.err
    assert "Ω_m = 0.27" in done.err
    survey = dr.read_meshes(tmp_path / "survey.zarr")
    assert (survey.attrs["frame"], survey.attrs["omega_m"]) == ("equatorial", 0.27)
    np.testing.assert_array_equal(survey["counts"], histogram(rows, survey.grid, 0.27))


def test_a_catalogue_made_by_hand_may_have_any_chunks_or_none():
    rows, weights = sky_rows(500), np.linspace(1, 2, 500)
    for positions in (rows, da.from_array(rows, chunks=(170, 1))):
        galaxies = dr.Catalog(positions=positions, weights=weights, coordinates="radec-z")
        survey = dr.grid_survey(galaxies, cell=40, full_sky=True)
        np.testing.assert_allclose(survey["counts"], histogram(rows, survey.grid, weights=weights))
    with pytest.raises(dr.InputError, match="selection must be"):
        dr.grid_survey(galaxies, cell=40, full_sky=True, selection=weights)
    with pytest.raises(dr.InputError, match=r"coordinates must be one of xyz, .*got 'radec'"):
        dr.Catalog(positions=rows, coordinates="radec")


def test_a_narrow_survey_is_checked_by_its_own_shape(tmp_path, cli, monkeypatch):
    """--mesh is only its longest side."""
    shapes = []
    monkeypatch.setattr(
        "daskrecon.engine.planning.check_cells", lambda cells, **_: shapes.append(tuple(cells))
    )
    cone = patch(np.random.default_rng(0), 2000, (0, 360), (80, 90), (0.01, 0.3))
    cone.write(tmp_path / "cone.fits")
    mask = np.arange(12 * 16**2) < 24
    Table({"T": mask.astype(float)}, meta={"ORDERING": "RING"}).write(tmp_path / "mask.fits")
    flags = ["--mask", tmp_path / "mask.fits", "--mesh=24", "--power", dr.demo_data().power]
    done = cli("reconstruct", tmp_path / "cone.fits", *flags, "-o", tmp_path / "out.h5")
    assert done.status == 0, done.err
    assert shapes == [dr.read_meshes(tmp_path / "out.h5").grid.shape] and min(shapes[0]) < 24
