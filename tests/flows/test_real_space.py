"""Surveys whose flows and fingers are known, moved to real space and read out."""

from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
from astropy.table import Table
from ducc0.healpix import Healpix_Base
from sky_mocks import patch

import daskrecon as dr
from daskrecon.sky.coordinates import unit_vectors
from daskrecon.sky.survey import Cosmology

DISTANCES = Cosmology(0.31).distances
FAR = 80.0
SURVEY = {"cell": 5, "zmax": float(DISTANCES.redshift(FAR)), "selection": "flat"}
MOVED = {"real_space": True, "growth_rate": 0.5}
LUMP = np.array([0.0, 0, 45])


def as_table(points, distance):
    x, y, z = points.T
    lon, lat = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
    return Table({"glon": lon, "glat": lat, "redshift": DISTANCES.redshift(distance)})


def infall(count, seed=0):
    """Even galaxies, drawn towards a broad lump by Zel'dovich's approximation, with f = 0.5."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(-90, 90, (count, 3))
    shift = -0.4 * (start - LUMP) * np.exp(-np.sum((start - LUMP) ** 2, axis=1) / 650)[:, None]
    points = start + shift
    r = np.linalg.norm(points, axis=1)
    seen = r + 0.5 * np.sum(shift * points, axis=1) / r
    table = as_table(points, seen)
    table["true"], table["seen"] = r, seen
    table["near_lump"] = np.linalg.norm(points - LUMP, axis=1) < 25
    return table[(seen > 0) & (seen < FAR)]


def distances(survey, table, **options):
    field = replace(survey, arrays={**survey.arrays, "delta": 0 * survey["counts"]})
    return dr.readout_catalog(field, table, **options)["distance"].compute()


def error_left(survey, table):
    """The rms error of distance near the lump, as a share of that of the redshifts."""
    near = table[table["near_lump"]]
    found = distances(survey, near, groups="none")
    return np.sqrt(
        np.mean((found - near["true"]) ** 2) / np.mean((near["seen"] - near["true"]) ** 2)
    )


@pytest.fixture(scope="module")
def galaxies():
    return infall(120_000)


@pytest.fixture(scope="module")
def moved(galaxies):
    return dr.grid_survey(galaxies, full_sky=True, groups="none", **SURVEY, **MOVED)


def test_infall_is_undone(galaxies, moved):
    assert error_left(moved, galaxies) < 0.4
    assert moved.attrs["real_space_converged"]
    assert 0 < moved.attrs["real_space_last_move"] <= 0.005 < moved.attrs["real_space_largest_move"]
    # Infall squashes the lump along the line of sight, which overfills its middle.
    truth = galaxies.copy()
    truth["redshift"] = DISTANCES.redshift(truth["true"])
    true, squashed = (dr.grid_survey(t, full_sky=True, **SURVEY) for t in (truth, galaxies))
    cells = np.meshgrid(*map(moved.grid.centres, range(3)), indexing="ij")
    middle = np.linalg.norm(np.stack(cells, -1) - LUMP, axis=-1) < 13
    sums = [np.asarray(survey["counts"])[middle].sum() for survey in (true, moved, squashed)]
    assert abs(sums[1] - sums[0]) < 0.4 * (sums[2] - sums[0])


def test_the_edge_is_neither_a_void_nor_a_wall(moved):
    counts, completeness = np.asarray(moved["counts"]), np.asarray(moved["completeness"])
    assert not counts[completeness == 0].any()
    x, y, z = np.meshgrid(*map(moved.grid.centres, range(3)), indexing="ij")
    r, away = np.sqrt(x**2 + y**2 + z**2), z < 0
    edge, inside = (
        counts[c].sum() / completeness[c].sum() for c in (away & (r > 77), away & (r < 70))
    )
    assert edge == pytest.approx(inside, rel=0.05)


@pytest.mark.slow
def test_each_cap_fades_at_its_own_edge():
    rng = np.random.default_rng(5)
    caps = [
        patch(rng, 20_000, (0, 360), (48, 90), (0, 0.025)),
        patch(rng, 40_000, (0, 360), (-90, -48), (0, 0.015)),
    ]
    sines = Healpix_Base(8, "RING").pix2vec(np.arange(768))[:, 2]
    survey = dr.grid_survey(caps, mask=abs(sines) > 0.8, cell=4, groups="none", **MOVED)
    counts, completeness = np.asarray(survey["counts"]), np.asarray(survey["completeness"])
    x, y, z = np.meshgrid(*map(survey.grid.centres, range(3)), indexing="ij")
    depth = DISTANCES(0.015) - np.sqrt(x**2 + y**2 + z**2)
    outer, edge, inside = (
        counts[(z < 0) & part].sum() / completeness[(z < 0) & part].sum()
        for part in (depth < 1, (depth > 1) & (depth < 4), depth > 8)
    )
    assert (outer, edge) == pytest.approx((inside, inside), rel=0.04)


@pytest.mark.slow
def test_a_masked_flux_limited_survey_with_randoms_and_weights(galaxies):
    def observed(table, distance, seed):
        east = table["glon"] < 180
        chance = np.exp(-((distance / 60) ** 2)) / (1 + east)
        table = table.copy()
        table["weight"] = 1.0 + east
        lucky = np.random.default_rng(seed).random(len(table)) < chance
        return table[lucky & (table["glat"] > -20)]

    points = np.random.default_rng(1).uniform(-FAR, FAR, (400_000, 3))
    r = np.linalg.norm(points, axis=1)
    options = (
        SURVEY | MOVED | {"selection": "randoms", "groups": "none", "randoms_weights": "weight"}
    )
    options["randoms"] = observed(as_table(points, r), r, 2)
    table = observed(galaxies, galaxies["true"], 3)
    once, tenfold = (dr.grid_survey(table, weights=w, **options) for w in ("weight", "10*weight"))
    assert error_left(once, galaxies) < 0.55
    np.testing.assert_allclose(tenfold["counts"], 10 * once["counts"], atol=0.1)
    assert np.isfinite(np.asarray(dr.reconstruct(once, filter="inverse-weighting").delta)).all()


def with_finger(background=3000):
    table = infall(background)
    depth = 50 + np.linspace(-12, 12, 40)
    finger = as_table(
        np.array([[-1.0, -1, -1]]) + np.linspace(0, 0.004, 40)[:, None] * [1, 0, 0], depth
    )
    columns = {name: np.r_[finger[name], table[name]] for name in finger.colnames}
    return Table({**columns, "group": np.r_[[12] * 40, -1, np.zeros(len(table) - 1, int)]})


def share_at_centre(survey):
    """Of the finger's 40 galaxies, the share within 7 Mpc/h of its middle."""
    cells = np.stack(np.meshgrid(*map(survey.grid.centres, range(3)), indexing="ij"), -1)
    return np.asarray(survey["counts"])[np.linalg.norm(cells + 50 / 3**0.5, axis=-1) < 7].sum() / 40


def test_a_finger_collapses_alike_on_any_chunks_and_scheduler(client, monkeypatch):
    monkeypatch.setattr("daskrecon.flows.real_space._AT_REST", 0.3)
    table, options = with_finger(), {"full_sky": True, **SURVEY, **MOVED}
    rows = da.from_array(np.column_stack([table[name] for name in table.colnames[:3]]), (20, 3))
    catalog = dr.Catalog(
        positions=rows.rechunk(((20, len(table) - 20), 3)), coordinates="galactic-z"
    )
    found = dr.grid_survey(catalog, chunks=(2, 1), **options)
    counts = np.asarray(found["counts"])
    assert share_at_centre(found) > 0.9
    with dask.config.set(scheduler="sync"):
        np.testing.assert_allclose(counts, dr.grid_survey(table, **options)["counts"], atol=1e-4)
        assert share_at_centre(dr.grid_survey(table, groups="none", **options)) < 0.7


def test_three_commands_correct_a_table(tmp_path, cli):
    table, (sky, field, flow, out) = (
        with_finger(),
        (tmp_path / n for n in ("sky.csv", "field.h5", "flow.h5", "out.fits")),
    )
    table = Table(table, masked=True)
    table["group"].mask[-5:] = True
    table.write(sky)
    flags = [f"--{name}={value}" for name, value in SURVEY.items()]
    flags += ["--full-sky", "--real-space", "--groups=group", "--bias=1.25", "--growth-rate=0.5"]
    flags += ["--filter=wiener", "--power", dr.demo_data().power]
    done = cli("reconstruct", sky, *flags, "-o", field)
    assert done.status == 0, done.err
    assert "f/b = 0.4;" in done.err and "40 of" in done.err
    assert share_at_centre(dr.read_meshes(field)) > 0.9

    # The map's own table keeps its groups, and so all members are read at the peak.
    assert cli("readout", field, sky, "-o", out).status == 0
    members = Table.read(out)[:40]
    assert np.ptp(members["distance"]) < 1e-6 and abs(members["distance"][0] - 50) < 2
    assert members["delta"].min() > 5

    supernovae = tmp_path / "supernovae.csv"
    table[::50].write(supernovae)
    assert cli("velocity", field, "-o", flow).status == 0
    assert cli("readout", flow, supernovae, "-o", out, "--overwrite").status == 0
    rows, attrs = Table.read(out), dr.read_meshes(flow).attrs
    assert attrs["growth_rate"] == 0.5 and rows["radial_velocity"].std() > 20
    total = rows["distance"] + rows["radial_velocity"] / attrs["expansion_rate"]
    left = np.asarray(total - DISTANCES(rows["redshift"]))[1:]
    assert np.median(np.abs(left)) < 0.5


def test_rows_are_grouped_as_the_map_grouped_them(tmp_path, monkeypatch):
    monkeypatch.setattr("daskrecon.flows.real_space._AT_REST", 0.3)
    table = with_finger()
    table["flag"], table["w"] = np.zeros(len(table), int), 2.0
    # Failed redshifts, which would drag their group 10 Mpc/h towards us.
    table["flag"][:10], table["redshift"][:10] = 1, DISTANCES.redshift(10.0)
    paths = [tmp_path / "first.csv", tmp_path / "second.csv"]
    table[:1000].write(paths[0])
    table[1000:].write(paths[1])
    options = SURVEY | MOVED | {"full_sky": True, "groups": "group", "where": "flag == 0"}
    for given, own in ((paths, paths[0]), (table, table)):
        survey = dr.grid_survey(given, weights="w", one_cap=True, **options)
        found = distances(survey, own)
        assert np.ptp(found[10:40]) < 1e-6 and abs(found[10] - 50) < 3
        assert found[:10].max() < 15
    # Another table in memory has the same name, but not the map's groups.
    for other in (table[10:40], table[10:40]["glon", "glat", "redshift"]):
        assert np.ptp(distances(survey, other)) > 5
    with pytest.warns(dr.DaskreconWarning, match="windowed|shot noise is unknown") as caught:
        assert not dr.measure_power(survey).shot_noise.any()
    assert "shot noise is unknown" in str(caught[-1].message)


@pytest.mark.parametrize("fraction", [1, 0.9])
def test_a_table_is_known_by_its_rows_and_not_by_its_name(tmp_path, monkeypatch, fraction):
    monkeypatch.setattr("daskrecon.flows.real_space._AT_REST", 0.3)
    table, path = with_finger(), tmp_path / "galaxies.fits"
    table.write(path)
    table.write(tmp_path / "renamed.csv")
    given = path if fraction == 1 else dr.subsample(path, fraction, seed=1)
    survey = dr.grid_survey(given, full_sky=True, groups="group", **SURVEY, **MOVED)
    own = distances(survey, path)
    assert np.ptp(own[:40]) < 1e-6
    np.testing.assert_allclose(distances(survey, tmp_path / "renamed.csv"), own, rtol=1e-6)
    table["glon"] += 0.01
    table.write(path, overwrite=True)
    assert np.ptp(distances(survey, path)[:40]) > 5


def test_the_kept_rows_come_with_the_meshes():
    table = infall(3000)
    survey = dr.grid_survey(table, full_sky=True, **SURVEY, zmin=float(DISTANCES.redshift(30)))
    np.testing.assert_array_equal(dr.paint(survey.rows, survey.grid), survey["counts"])
    np.testing.assert_array_equal(survey.rows.column("true"), table["true"][table["seen"] > 30])


def test_real_space_brings_a_map_nearer_to_the_matter():
    """The galaxies are some of the particles of a Zel'dovich field."""
    rng, box = np.random.default_rng(0), dr.Grid(40, 200, -100)
    noise = dr.smooth(rng.normal(size=box.shape), box, 7).compute()
    linear = dr.Meshes(box, {"delta": da.from_array(0.8 * noise / noise.std())})
    flow = dr.velocity(linear, smoothing=0, growth_rate=1)
    start = rng.uniform(-100, 100, (200_000, 3))
    parts = [dr.readout(flow[name], box, start, scheme="cic") for name in ("vx", "vy", "vz")]
    shift = np.column_stack(dask.compute(*parts)) / 100
    points = start + shift
    r = np.linalg.norm(points, axis=1)
    seen = r + 0.5 * np.sum(shift * points, axis=1) / r
    table = as_table(points, seen)[:60_000][seen[:60_000] > 0]
    errors = []
    for options in ({}, MOVED | {"groups": "none"}):
        survey = dr.grid_survey(table, full_sky=True, **SURVEY, **options)
        grid = survey.grid
        matter = dr.paint(points[np.abs(points).max(axis=1) < 90], grid) / (200_000 / 40**3) - 1
        found = dr.reconstruct(survey, filter="inverse-weighting").delta
        inner = np.linalg.norm(np.meshgrid(*map(grid.centres, range(3))), axis=0) < 60
        errors.append(dr.smooth(found - matter, grid, 6).compute()[inner].std())
    assert errors[1] < 0.9 * errors[0], errors


def test_several_distances_are_weighted_by_fit_and_density():
    """Infall on both sides of a wall at x = 40 folds 30 to 50 Mpc/h over itself."""
    grid = dr.Grid((400, 4, 4), (100, 8, 8), (0, -4, -4))
    r, seen = grid.centres(0), np.array([34.0, 40, 41.5, 70, 300, -1])
    flow, delta = -2 * (r - 40) * np.exp(-((r - 40) ** 2) / 72), 9 * np.exp(-((r - 40) ** 2) / 18)
    vx, density = (
        da.from_array(a[:, None, None] * np.ones(grid.shape)) for a in (90 * flow, delta)
    )
    attrs = {"frame": "galactic", "omega_m": 0.31, "real_space": True, "expansion_rate": 90}
    field = dr.Meshes(grid, {"vx": vx, "vy": 0 * vx, "vz": 0 * vx, "delta": density}, attrs)
    found = dr.readout_catalog(field, as_table(unit_vectors(np.zeros(6), 0), seen))

    weights = (1 + delta) * np.exp(-0.5 * ((r + flow - seen[:4, None]) / 2.5) ** 2)
    for name, values, slack in (("distance", r, 0.05), ("radial_velocity", 90 * flow, 5)):
        expected = [*(weights @ values / weights.sum(axis=1)), np.nan, np.nan]
        np.testing.assert_allclose(found[name].compute(), expected, atol=slack)


def test_an_unsettled_survey_is_not_called_converged(monkeypatch):
    monkeypatch.setattr("daskrecon.flows.real_space.MOST_ITERATIONS", 2)
    table = with_finger()
    with pytest.raises(dr.NotConvergedError, match="iteration 2 moved") as raised:
        dr.grid_survey(table, full_sky=True, **SURVEY, **MOVED)
    with pytest.warns(dr.DaskreconWarning, match="did not converge"):
        distances(raised.value.result, table)


def survey_flags(tmp_path, **changes):
    with_finger().write(tmp_path / "sky.fits", overwrite=True)
    flags = [f"--{name}={value}" for name, value in (SURVEY | {"cell": 10} | changes).items()]
    return [tmp_path / "sky.fits", *flags, "--full-sky", "--real-space", "--overwrite"]


@pytest.mark.parametrize("command", [["grid"], ["reconstruct", "--power", dr.demo_data().power]])
def test_an_unsettled_survey_is_saved_and_marked(tmp_path, cli, monkeypatch, command):
    monkeypatch.setattr("daskrecon.flows.real_space.MOST_ITERATIONS", 2)
    done = cli(*command, *survey_flags(tmp_path), "-o", tmp_path / "out.h5")
    assert done.status == 3 and "did not settle" in done.err
    assert dr.read_meshes(tmp_path / "out.h5").attrs["real_space_converged"] is False


def test_a_resumed_run_does_not_move_the_galaxies_again(tmp_path, cli, monkeypatch):
    monkeypatch.setattr("daskrecon.flows.real_space._AT_REST", 0.3)
    run = ["reconstruct", "--power", dr.demo_data().power, "--checkpoint", tmp_path / "checkpoint"]
    first, second = tmp_path / "first.h5", tmp_path / "second.h5"
    assert cli(*run, *survey_flags(tmp_path), "--max-convolutions=5", "-o", first).status == 3
    monkeypatch.setattr("daskrecon.flows.real_space.settle", lambda *_: pytest.fail("moved again"))
    done = cli(*run, *survey_flags(tmp_path), "--chunks", 2, 2, "-o", second)
    assert done.status == 0, done.err
    np.testing.assert_array_equal(*(dr.read_meshes(path)["counts"] for path in (first, second)))
    for change in ({"cell": 8}, {"groups": "group"}, {"bias": 1.1}):
        done = cli(*run, *survey_flags(tmp_path, **change), "-o", second)
        assert done.status == 2 and "of another run" in done.err


@pytest.mark.parametrize("command", [["grid"], ["reconstruct", "--power", dr.demo_data().power]])
def test_a_mesh_too_large_is_refused_before_it_is_made(tmp_path, cli, command):
    done = cli(*command, *survey_flags(tmp_path, cell=0.04), "-o", tmp_path / "out.h5")
    assert done.status == 2 and "needs about" in done.err


def test_many_small_tables_become_one_partition():
    table = infall(3000)
    parts = [table[start::20] for start in range(20)]
    survey = dr.grid_survey(parts, full_sky=True, one_cap=True, **SURVEY)
    assert survey.rows.positions.chunks[0] == (len(table),)


def test_tuning_shared_galaxies_is_refused(moved):
    with pytest.raises(dr.InputError, match="without real_space=True"):
        dr.tune(moved, power=dr.demo_data().power)


def test_a_filter_with_another_bias_is_doubted(moved):
    with pytest.warns(dr.DaskreconWarning, match="for a bias of 1, but the filter's is 2"):
        dr.reconstruct(moved, power=dr.demo_data().power, filter="wiener", bias=2, tol=0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": "find"}, "only with .*real.space"),
        ({"bias": 2}, "only with .*real.space"),
        ({"real_space": True, "groups": "halo"}, "no column"),
        ({"real_space": True, "groups": "glon"}, "whole numbers"),
        ({"real_space": True, "groups": 3}, "find, none or"),
        ({"real_space": True, "growth_rate": -1}, "positive"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(dr.InputError, match=words):
        dr.grid_survey(with_finger(300), full_sky=True, **(SURVEY | {"cell": 20}), **options)
