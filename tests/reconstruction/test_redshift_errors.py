"""Surveys whose redshifts have errors, from their rows to maps and distances."""

import warnings

import numpy as np
import pytest
from astropy.table import Table

import daskrecon as dr
from benchmarks.bench_redshift_errors import against_the_sampler, lognormal_galaxies, observe

# Galaxies whose errors are ignored seem to cluster too little.
pytestmark = pytest.mark.filterwarnings("ignore:the tracers of")

POWER = dr.read_power(dr.demo_data().power)
BOX, ZMAX = dr.Grid(24, 192, -96), 0.02
SKY = {"full_sky": True, "omega_m": 0.25, "zmax": ZMAX, "cell": 8, "padding": 8}
FLAT = SKY | {"selection": "flat"}
MEAN = {"power": POWER, "estimate": "mean"}


@pytest.fixture(scope="module")
def mock():
    """A tenth of the rows have exact redshifts, and the others errors of 9 Mpc/h."""
    rng = np.random.default_rng(0)
    points, s = lognormal_galaxies(BOX, POWER, 4, rng)
    return observe(points, np.where(rng.random(len(points)) < 0.1, 0, 0.003), ZMAX, rng), s


@pytest.fixture(scope="module")
def survey(mock):
    return dr.grid_survey(mock[0], redshift_error="error", **FLAT)


@pytest.fixture(scope="module")
def result(survey):
    return dr.reconstruct(survey, **MEAN)


def apart(one, other):
    """The largest difference of two maps in any cell, in its standard deviations."""
    gap = np.asarray(one.s_mean) - np.asarray(other.s_mean)
    return np.abs(gap / np.asarray(other.s_std)).max()


def inner_cells():
    cells = np.stack(np.meshgrid(*map(BOX.centres, range(3)), indexing="ij"), axis=-1)
    return np.linalg.norm(cells, axis=-1) < 50, cells


def misses(result, s):
    """ln(1+δ) less the truth within the survey, and its claimed error."""
    inner, cells = inner_cells()
    mean, std = (dr.readout(result[n], result.grid, cells[inner]) for n in ("s_mean", "s_std"))
    return np.asarray(mean) - s[inner], np.asarray(std)


@pytest.mark.slow
def test_the_map_is_better_and_knows_its_errors(mock, survey):
    table, s = mock
    # So small a survey cannot know its own mean density.
    miss, std = misses(dr.reconstruct(survey, nbar=4, **MEAN), s)
    as_exact, claimed = misses(dr.reconstruct(dr.grid_survey(table, **FLAT), nbar=4, **MEAN), s)
    assert miss.std() < 0.9 * as_exact.std()
    assert np.mean(np.abs(as_exact) < claimed) < 0.55
    assert 0.6 < np.mean(np.abs(miss) < std) < 0.78


@pytest.mark.slow
def test_more_passes_leave_the_map_as_it_is(survey, result):
    longer = dr.reconstruct(survey, tol=1e-5, **MEAN)
    assert longer.attrs["passes"] > result.attrs["passes"] + 3
    assert apart(longer, result) < 0.05


@pytest.mark.slow
def test_the_mean_agrees_with_a_sampler_of_field_and_distances():
    found = against_the_sampler(200, 24)
    assert found["s_mean"] < 0.25 and found["distance"] < 0.2
    assert (found["s_std"], found["distance_std"]) == pytest.approx((1, 1), abs=0.1)
    # Draws that lost information in all directions alike would give 1.2.
    assert found["smooth_s"] == pytest.approx(1, abs=0.1)
    assert 0.6 < found["inside"] < 0.78


def test_distances_are_sharpened(mock, result):
    table = mock[0].copy()
    found = {name: np.asarray(v) for name, v in dr.readout_catalog(result, table).items()}
    miss, blurred = found["distance"] - table["true_distance"], table["error"] > 0
    assert np.abs(miss[~blurred]).max() < 1e-3 and not found["distance_std"][~blurred].any()
    assert np.median(np.abs(miss[blurred])) < 0.9 * 0.6745 * 0.003 * 2980
    assert 0.6 < np.mean((np.abs(miss) < found["distance_std"])[blurred]) < 0.78
    # Another table has no errors unless it is given some, and bad ones spoil only their own rows.
    assert "distance" not in dr.readout_catalog(result, table[:50])
    table["error"][:2] = -1, np.nan
    with pytest.warns(dr.DaskreconWarning, match="2 rows"):
        other = dr.readout_catalog(result, table[:50], redshift_error="error")["distance"]
    assert np.isnan(other[:2]).all() and np.abs(other[2:] - found["distance"][2:50]).max() < 3


def test_errors_of_zero_give_the_ordinary_map(mock):
    ordinary, zero, tiny = (
        dr.reconstruct(dr.grid_survey(mock[0], redshift_error=error, **FLAT), **MEAN)
        for error in (None, 0, 1e-12)
    )
    np.testing.assert_array_equal(zero.delta, ordinary.delta)
    assert tiny.attrs["redshift_error"] == 1e-12
    # The selection's table rounds the cut off over 0.015 Mpc/h, so a cell there may lose one of the
    # 127 points that its completeness is the mean of. That is all that differs.
    np.testing.assert_allclose(tiny.completeness, ordinary.completeness, atol=1 / 127)
    alike = dr.reconstruct(dr.grid_survey(mock[0], **FLAT), completeness=tiny.completeness, **MEAN)
    for name in ("s_mean", "s_std"):
        np.testing.assert_allclose(tiny[name], alike[name], atol=1e-4)


def falling(distance):
    return np.exp(-((distance / 70) ** 2))


def unclustered(seed, growth):
    """Points under a steep selection, with errors of 12 Mpc/h at 50 Mpc/h, which may grow."""
    rng, count = np.random.default_rng(seed), 1_000_000
    points = rng.uniform(-150, 150, (count, 3))
    r = np.linalg.norm(points, axis=1)
    seen = rng.random(count) < falling(r)
    return observe(points[seen], 0.004 + growth * (r[seen] - 50), 0.03, rng)


@pytest.mark.parametrize(
    ("selection", "zmin", "growth"),
    [(falling, 0.012, 0), (falling, 0.012, 2e-5), ("fit", 0, 2e-5), ("randoms", 0.012, 2e-5)],
)
def test_the_completeness_is_that_of_the_true_distances(selection, zmin, growth):
    table, options = unclustered(0, growth), SKY | {"zmin": zmin, "zmax": 0.03, "cell": 12}
    if selection == "randoms":
        options |= {"full_sky": False, "randoms": unclustered(1, growth)}
    survey = dr.grid_survey(table, redshift_error="error", selection=selection, **options)
    table, edges = table[table["Z"] > zmin], [20, 30, 40, 60, 80, 90, 100, 110]
    radius = np.linalg.norm(np.meshgrid(*map(survey.grid.centres, range(3))), axis=0)
    lon, lat = np.radians([table["RA"], table["DEC"]])
    true = np.array([np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)])
    counts = np.asarray(dr.paint((true * table["true_distance"].data).T, survey.grid))
    found, expected = (
        np.histogram(radius, edges, weights=mesh / mesh.sum())[0] * len(table)
        for mesh in (counts, np.asarray(survey.rows.meshes["completeness"]))
    )
    # Counts have Poisson's noise. Past the cuts no row shows how the errors go on growing, and they
    # are off by 7%, which changes the chance of scattering by one σ by a tenth.
    past_cuts = (np.array(edges[1:]) < 3000 * zmin) | (np.array(edges[:-1]) >= 90)
    allowed = 3 * np.sqrt(expected) + 0.1 * expected * (past_cuts & (growth > 0))
    np.testing.assert_array_less(np.abs(found - expected), allowed)


def test_weights_count_as_copies_up_to_their_noise(mock, result):
    table = mock[0].copy()
    table["w"] = 7.0
    weighted = dr.grid_survey(table, weights="w", redshift_error="error", **FLAT)
    np.testing.assert_allclose(dr.reconstruct(weighted, **MEAN).s_mean, result.s_mean, atol=0.01)


@pytest.mark.slow
def test_caps_and_a_mask(mock, result):
    table = mock[0]
    caps = [table[table["DEC"] > 30], table[table["DEC"] < -30][::2]]
    mask = np.abs(np.linspace(-1, 1, 12 * 16**2)) > 0.5
    options = FLAT | {"mask": mask, "full_sky": False, "redshift_error": "error"}
    both = dr.reconstruct(dr.grid_survey(caps, **options), **MEAN)
    miss, std = misses(both, mock[1])
    assert np.abs(miss / std).std() < 0.8 and both.attrs["caps"]


@pytest.mark.slow
def test_spectra_and_photometry_may_be_two_tracers(mock, result):
    table = mock[0]
    exact = dr.grid_survey(table[table["error"] == 0], **FLAT)
    blurred = dr.grid_survey(table[table["error"] > 0], redshift_error=0.003, **FLAT)
    both = dr.reconstruct([exact, blurred], **MEAN)
    assert np.std(misses(both, mock[1])[0] - misses(result, mock[1])[0]) < 0.07


ROUGH = MEAN | {"tol": 1e-3}


@pytest.fixture(scope="module")
def on_threads(mock, survey):
    """A rough solve with its draws, and the rows' columns."""
    result = dr.reconstruct(survey, draws=2, **ROUGH)
    columns = dr.readout_catalog(result, mock[0], smoothing=8)
    return result, {name: np.asarray(column) for name, column in columns.items()}


def test_workers_give_the_map_draws_and_columns_of_threads(mock, on_threads, client):
    survey = dr.grid_survey(mock[0], redshift_error="error", **FLAT)
    result, (expected, columns) = (
        dr.reconstruct(survey, draws=2, chunks=(2, 1), **ROUGH),
        on_threads,
    )
    assert apart(result, expected) < 1e-3
    np.testing.assert_allclose(np.log1p(result.samples), np.log1p(expected.samples), atol=5e-3)
    found = dr.readout_catalog(result, mock[0], smoothing=8)
    for name in ("distance", "distance_std", "delta_8_low", "delta_8_high"):
        np.testing.assert_allclose(found[name], columns[name], rtol=5e-3, atol=5e-3)


@pytest.mark.slow
def test_tiles_resume_on_other_chunks(survey, on_threads, scheduler, tmp_path):
    def stop_in_the_third_pass(_):
        if (tmp_path / "shareda-03.zarr").exists():
            raise InterruptedError

    options = ROUGH | {"checkpoint": tmp_path, "tiles": "on"}
    with pytest.raises(InterruptedError):
        dr.reconstruct(survey, chunks=(2, 1), progress=stop_in_the_third_pass, **options)
    steps = []
    resumed = dr.reconstruct(survey, chunks=(1, 2), progress=steps.append, **options)
    assert steps[0].gradient < 1 and resumed.tile_convolutions > 0
    assert apart(resumed, on_threads[0]) < 0.05


def test_draws_are_refused_early_where_only_tiles_fit(survey, monkeypatch):
    monkeypatch.setattr("daskrecon.reconstruction.workspace.fits", lambda *_: False)
    with pytest.raises(dr.InputError, match="only in tiles"):
        dr.reconstruct(survey, draws=2, tiles="on", progress=pytest.fail, **MEAN)


@pytest.mark.slow
def test_the_bias_is_measured_through_the_blur():
    rng = np.random.default_rng(3)
    points, _ = lognormal_galaxies(dr.Grid(48, 480, -240), POWER, 1, rng)
    options = FLAT | {"zmax": 0.065, "bias": "auto", "power": POWER}
    table = observe(points, 0.005, 0.065, rng)
    exact = dr.grid_survey(observe(points, 0.0, 0.065, rng), **options).attrs["bias_large_scale"]
    found = dr.grid_survey(table, redshift_error="error", **options).attrs["bias_large_scale"]
    ignored = dr.grid_survey(table, **options).attrs["bias_large_scale"]
    assert ignored < 0.8 * exact and found == pytest.approx(exact, rel=0.15)


def test_commands(mock, result, tmp_path, cli):
    table, field, out = (tmp_path / name for name in ("sky.fits", "field.h5", "out.fits"))
    mock[0].write(table)
    flags = [f"--{n.replace('_', '-')}={v}" for n, v in FLAT.items() if n != "full_sky"]
    flags += ["--full-sky", "--redshift-error=error", "-o", field]
    solving = ["--power", dr.demo_data().power]
    for command in (["grid"], ["reconstruct", *solving], ["sample", "--seed=1", *solving]):
        done = cli(command[0], table, *command[1:], *flags)
        assert done.status == 2 and "--estimate mean" in done.err, done.err
    done = cli("reconstruct", table, *solving, "--estimate=mean", *flags)
    assert done.status == 0, done.err
    assert cli("readout", field, table, "-o", out).status == 0
    expected = dr.readout_catalog(result, mock[0])["distance_std"]
    np.testing.assert_allclose(Table.read(out)["distance_std"], expected, atol=0.02)
    done = cli("reconstruct", field, *solving, "--estimate=mean", "-o", tmp_path / "again.h5")
    assert done.status == 2 and "holds no rows" in done.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"redshift_error": -0.01}, "0 or more"),
        ({"redshift_error": True}, "0 or more"),
        ({"redshift_error": "nan"}, "0 or more"),
        ({"redshift_error": 900}, "own unit"),
        ({"redshift_error": "error - 0.001"}, "negative"),
        ({"redshift_error": "error / error"}, "missing"),
        ({"redshift_error": "sigma"}, "no column"),
        ({"redshift_error": 0.003, "real_space": True}, "independent"),
    ],
)
def test_refusals(mock, options, words):
    with pytest.raises(dr.InputError, match=words):
        dr.grid_survey(mock[0], **FLAT, **options)


@pytest.mark.parametrize(
    ("names", "error", "words"),
    [
        (("z_phot", "other"), 0, "by its name"),
        (("Z", "ZERR"), 0.01, "larger than a cell"),
        (("Z", "e_Z"), 0.01, "larger than a cell"),
        (("Z", "ZERR"), 0.0001, None),
    ],
)
def test_photometric_redshifts_that_are_taken_as_exact_are_warned_of(mock, names, error, words):
    table = mock[0]["RA", "DEC", "Z", "error"]
    table["error"] = error
    table.rename_columns(["Z", "error"], list(names))
    catalog = dr.read_catalog(table, columns=table.colnames[:3], coordinates="radec-z")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dr.grid_survey(catalog, **FLAT)
    assert [words in str(one.message) for one in caught] == ([True] if words else [])
