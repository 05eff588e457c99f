"""The bias from the data: its value, its error, its trend, and what is refused or warned of."""

import warnings
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from astropy.table import Table
from bias_mocks import POWER, distances, drawn, gaussian_field, survey_attrs
from sky_mocks import redshift, sky_of

import daskrecon as dr
from daskrecon.assumptions.measuring import ExponentRule

GRID = dr.Grid((45, 40, 36), (450, 400, 360), (-225, -200, -180))
R = distances(GRID)
W = np.exp(-((R / 140) ** 2)) * (R < 175) * (np.abs(GRID.centres(2)) > 0.15 * R)
FIELD = gaussian_field(GRID, seed=1)
ATTRS = survey_attrs(0, 175)


def own_bias(exponent, field=FIELD):
    """From the power of the noiseless tracers in the whole box."""
    tracers = np.exp(exponent * field[0] - exponent**2 * field[1] / 2)
    k = np.sqrt(sum(a**2 for a in np.ix_(*(2 * np.pi * np.fft.fftfreq(n, 10) for n in GRID.shape))))
    band = (k > 0.02) & (k < 0.15)
    matter = np.exp(field[0] - field[1] / 2)
    powers = (np.abs(np.fft.fftn(mesh)[band]) ** 2 / POWER(k[band]) for mesh in (tracers, matter))
    return np.sqrt(next(powers).mean() / next(powers).mean())


@pytest.mark.parametrize("exponent", [0.7, 1, 1.4])
@pytest.mark.parametrize("completeness", [1.0, W], ids=["box", "masked"])
def test_it_is_that_of_the_noiseless_tracers(exponent, completeness):
    bias = dr.measure_bias(drawn(GRID, FIELD, exponent, completeness, 3), POWER)
    assert abs(bias.large_scale - own_bias(exponent)) < 2.5 * bias.large_scale_error
    assert bias.large_scale_error < 0.08 * bias.large_scale
    assert bias.exponent == pytest.approx(exponent, rel=0.12)
    assert not bias.by_redshift


@pytest.mark.slow
def test_its_error_is_its_scatter():
    # New phases for the same amplitudes: the mask takes in too little of the box to feel that.
    root = np.abs(np.fft.rfftn(FIELD[0]))
    found = []
    for seed in range(30):
        white = np.fft.rfftn(np.random.default_rng(seed).standard_normal(GRID.shape))
        unknown = np.fft.irfftn(root * white / np.abs(white), GRID.shape, (0, 1, 2))
        bias = dr.measure_bias(drawn(GRID, (unknown, FIELD[1]), 1, W, 1, seed=seed), POWER)
        found.append((bias.large_scale, bias.large_scale_error))
    values, errors = np.transpose(found)
    assert errors.mean() == pytest.approx(values.std(ddof=1), rel=0.3)


def test_the_relation_to_the_exponent_is_the_lognormal_one():
    rule = ExponentRule(POWER, GRID)
    assert rule.lognormal_bias(1.4) == pytest.approx(own_bias(1.4), rel=0.04)
    assert rule.exponent(1.0) == pytest.approx(1, abs=1e-3)
    assert 1.4 < rule.exponent(rule.lognormal_bias(1.4)) < rule.lognormal_bias(1.4)


def test_it_goes_against_the_amplitude_and_ignores_chunks_and_units(scheduler):
    survey = drawn(GRID, FIELD, 1.2, W, 3)
    b = dr.measure_bias(survey, POWER).large_scale
    assert dr.measure_bias(survey, POWER.scaled(1.21)).large_scale == pytest.approx(
        b / 1.1, rel=0.01
    )
    chunks = ((7, 38), (11, 9, 20), (30, 6))
    arrays = {name: da.from_array(mesh, chunks) for name, mesh in survey.arrays.items()}
    weighted = dr.Meshes(GRID, arrays | {"counts": 3.0 * arrays["counts"]}, {"weight_unit": 3.0})
    assert dr.measure_bias(weighted, POWER).large_scale == pytest.approx(b, rel=1e-4)


def test_flows_are_taken_out_in_redshift_space():
    real = drawn(GRID, FIELD, 1.3, W, 3, ATTRS)
    as_redshifts = replace(real, attrs={**ATTRS, "real_space": False})
    apparent, b = (dr.measure_bias(one, POWER).large_scale for one in (real, as_redshifts))
    f = 0.55  # Ω_m(z)^0.55 at z = 0.04
    assert b * b + 2 * b * f / 3 + f * f / 5 == pytest.approx(apparent**2, rel=0.01)


def test_a_trend_is_found_only_where_there_is_one():
    seen = 1.0 * (R < 175)
    assert not dr.measure_bias(drawn(GRID, FIELD, 1.2, seen, 3, ATTRS), POWER).by_redshift
    rising = 0.6 + 0.6 * (R / 175) ** 3
    bias = dr.measure_bias(drawn(GRID, FIELD, rising, seen, 3, ATTRS), POWER)
    np.testing.assert_allclose(bias.exponent_at(redshift([90, 160])), [0.68, 1.06], rtol=0.15)


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        (drawn(GRID, FIELD, 1, 1.0 * (R < 35), 50), "volume is too small"),
        (drawn(GRID, FIELD, 1, W, 0.01), r"its \d+ galaxies are too few"),
        (drawn(GRID, FIELD, 0, W, 3), "too weakly clustered"),
        (drawn(GRID, FIELD, 1, W, 0), "not all 0"),
        (drawn(GRID, FIELD, 1, W, 3, {"smoothed_by": 4.0}), "smoothed"),
    ],
)
def test_it_is_refused_where_the_data_cannot_fix_it(survey, message):
    with pytest.raises(dr.InputError, match=message):
        dr.measure_bias(survey, POWER)


@pytest.mark.parametrize(
    ("exponent", "bias", "message"),
    [
        (1.7, None, "too strong; give bias='auto'"),
        (1, dr.PowerLawBias(2), "too weak"),
        (1, 1.8, "too weak"),
        (1, None, None),
        (1.7, dr.PowerLawBias(1.7), None),
    ],
)
def test_a_bias_that_the_data_contradict_draws_a_warning(exponent, bias, message):
    survey = drawn(GRID, FIELD, exponent, W, 3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        dr.reconstruct(survey, power=POWER, bias=bias, tol=0.5)
    said = [str(one.message) for one in caught if "cluster as for" in str(one.message)]
    assert [message in text for text in said] == ([True] if message else [])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A sky catalogue whose bias rises with distance, and the prior."""
    folder, rng = tmp_path_factory.mktemp("bias"), np.random.default_rng(0)
    counts = drawn(GRID, FIELD, 0.8 + 0.9 * (R / 175) ** 3, 1.0 * (R < 185), 1)["counts"]
    cells = np.repeat(np.argwhere(counts >= 0), counts.ravel(), axis=0)
    positions = (cells + rng.random(cells.shape)) * 10 + GRID.origin
    Table(sky_of(*positions.T), names=["RA", "DEC", "Z"]).write(folder / "sky.fits")
    np.savetxt(folder / "pk.txt", np.column_stack([POWER.k, POWER.power]))
    return folder


@pytest.mark.slow
def test_the_commands_measure_store_and_reuse_it(cli, folder, monkeypatch):
    monkeypatch.chdir(folder)
    sky = ("sky.fits", "--full-sky", "--selection", "flat", "--zmax", 0.058, "--cell", 10)
    auto = ("--bias-exponent", "auto", "--power", "pk.txt")
    gridded = cli("grid", *sky, *auto, "--real-space", "--groups", "none", "-o", "survey.h5")
    assert gridded.status == 0
    assert "rests on the prior's amplitude" in gridded.err
    stored = dr.read_meshes("survey.h5").attrs
    assert stored["real_space_bias"] == stored["bias_large_scale"]
    # f/b falls as the bias rises.
    relative, b = stored["real_space_relative_beta"], stored["bias_large_scales"]
    assert relative[0] / relative[-1] == pytest.approx(b[-1] / b[0], rel=0.1)
    assert b[-1] > 1.5 * b[0]

    assert cli("reconstruct", "survey.h5", *auto, "--tol", 0.01, "-o", "auto.h5").status == 0
    result = dr.read_meshes("auto.h5").attrs
    for name in ("bias_exponent", "bias_exponent_error", "bias_exponents"):
        np.testing.assert_array_equal(result[name], stored[name])
    given = ("--bias-exponent", 1.1, "--power", "pk.txt", "--tol", 0.1)
    assert cli("reconstruct", "auto.h5", *given, "-o", "given.h5").status == 0
    result = dr.read_meshes("given.h5").attrs
    assert result["bias_exponent"] == 1.1
    assert not {"bias_exponent_error", "bias_exponents"} & result.keys()
    with pytest.warns(dr.DaskreconWarning, match="measured against another P"):
        dr.reconstruct("survey.h5", power=POWER.scaled(2), bias="auto", tol=0.5)


@pytest.mark.parametrize(
    ("flags", "table", "message"),
    [
        ("--bias-exponent 1,auto", "", "has 2 values, but there is one tracer"),
        ("--bias-exponent 1,", "", "empty entry"),
        ("--bias-exponent nan", "", "positive number"),
        ("--bias-exponent atuo", "", "atuo: no such file. The bias must be auto"),
        ("--bias-exponent b.txt", "0 1\n0.1 -1\n", "line 2: the bias must be above 0"),
        ("--bias-exponent b.txt", "0 1\n0.2 1\n0.1 1\n", "line 3: z is out of order"),
        ("--bias-exponent b.txt", "0 1\n3000 1\n", "line 2: z must be a redshift"),
        ("--bias-exponent b.txt", "# k b\n0.1 1\n0.2 1\n", "--bias-table"),
        ("--bias-exponent b.txt --filter wiener", "0 1\n1 2\n", "needs the lognormal filter"),
        ("--light-cone --bias 2", "", "--light-cone needs the lognormal filter"),
    ],
)
def test_bad_flags_and_tables_are_refused(cli, folder, monkeypatch, flags, table, message):
    monkeypatch.chdir(folder)
    (folder / "b.txt").write_text(table)
    ran = cli("reconstruct", "sky.fits", "--power", "pk.txt", *flags.split(), "-o", "no.h5")
    assert ran.status == 2
    assert message in ran.err


def test_tune_and_the_estimator_measure_it_once():
    survey = drawn(GRID, FIELD, 1.4, W, 3)
    search = {"filters": ["lognormal"], "amplitudes": [2], "rounds": 1, "tol": 0.1}
    tuning = dr.tune(survey, power=POWER, bias="auto", **search)
    assert tuning.bias.exponent == pytest.approx(dr.measure_bias(survey, POWER).exponent)
    result = tuning.reconstruct(survey, power=POWER, bias="auto", tol=0.1)
    assert result.attrs["bias_exponent"] == tuning.bias.exponent
