"""Flows fitted to distance moduli, their errors, and what a row beyond the survey gets."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatLambdaCDM

import daskrecon as dr
from daskrecon.flows.calibration import calibrate
from daskrecon.sky.survey import Cosmology

LIGHT, COSMOLOGY = 299_792.458, FlatLambdaCDM(H0=100, Om0=0.3)
GRID = dr.Grid((20, 21, 22), 300, -150)
PLACES = np.stack(np.meshgrid(*map(GRID.centres, range(3)), indexing="ij"), axis=-1)
RADIUS = np.linalg.norm(PLACES, axis=-1)
ATTRS = {"frame": "galactic", "omega_m": 0.3, "distance_range": [0, 110], "bias_large_scale": 1.25}
BULK = np.array([120.0, -200.0, 40.0])


def waves(seed):
    return dr.smooth(np.random.default_rng(seed).normal(0, 4, GRID.shape), GRID, 20).compute()


def survey(deviations=(), **attrs):
    arrays = {"delta": waves(0), "completeness": 1.0 * (RADIUS < 115)}
    arrays |= {f"sample_{i:04}": arrays["delta"] + d for i, d in enumerate(deviations)}
    lazy = {name: da.from_array(mesh, (8, 12, -1)) for name, mesh in arrays.items()}
    return dr.Meshes(GRID, lazy, ATTRS | attrs)


def galaxies(rows, seed=0):
    u = np.random.default_rng(seed).random((3, rows))
    lon, lat = 2 * np.pi * u[0], np.arcsin(2 * u[1] - 1)
    table = pd.DataFrame({"glon": np.degrees(lon), "glat": np.degrees(lat), "cz": 10_500 * u[2]})
    return table, np.column_stack(
        [np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)]
    )


def moduli(cz, velocity):
    """For H₀ = 70, with the redshift that is left and the Doppler factor of the flow."""
    cosmological = np.abs((1 + cz / LIGHT) / (1 + velocity / LIGHT) - 1)
    distance = (1 + cz / LIGHT) * COSMOLOGY.comoving_distance(cosmological).value / 0.7
    return 5 * np.log10(distance) + 25, cosmological


def measured(field, rows=200):
    table, towards = galaxies(rows)
    linear = dr.readout_catalog(dr.velocity(field), table)["radial_velocity"].compute()
    velocity = 0.8 * linear + towards @ BULK
    table["mu"], cosmological = moduli(table["cz"].to_numpy(), velocity)
    table["error"] = 0.05
    return table, velocity, cosmological


@pytest.mark.parametrize("real_space", [False, True])
def test_three_steps_recover_the_flow_and_the_redshifts(real_space, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = survey(real_space=real_space)
    table, velocity, cosmological = measured(field)
    in_range = table["cz"].between(1500, 10_000)
    table.loc[~in_range, "mu"] = 99
    table.loc[in_range.idxmax(), "mu"] = np.nan
    table.to_csv("distances.csv", index=False)
    field.save("field.h5")
    fit = "--distances", "distances.csv", "--modulus", "mu,error"
    done = cli("velocity", "field.h5", *fit, "-o", "flow.h5")
    assert "scale       0.800" in done.out, done.err
    attrs = dr.read_meshes("flow.h5").attrs
    np.testing.assert_allclose(attrs["bulk_flow"], BULK, atol=0.05)
    assert attrs["zero_point"] == pytest.approx(-5 * np.log10(0.7), abs=1e-4)
    assert attrs["beta"] == pytest.approx(0.8 * 0.3**0.55 / 1.25, rel=1e-3)
    assert attrs["beta_error"] / attrs["beta"] == pytest.approx(attrs["scale_error"] / 0.8, 1e-3)
    assert attrs["fit_rows"] == in_range.sum() - 1

    assert not cli(
        "readout", "flow.h5", "distances.csv", "--corrected-redshift", "-o", "z.csv"
    ).status
    out = pd.read_csv("z.csv")[in_range]
    np.testing.assert_allclose(out["radial_velocity"], velocity[in_range], atol=0.1)
    np.testing.assert_allclose(out["z_cosmological"], cosmological[in_range], atol=0.1 / LIGHT)

    known = "--scale", 0.8, "--bulk-flow", "120,-200,40"
    assert cli("velocity", "flow.h5", *known, "-o", "known.h5").status == 0
    fitted, given = dr.read_meshes("flow.h5"), dr.read_meshes("known.h5")
    np.testing.assert_allclose(given["vy"], fitted["vy"], atol=0.1)
    assert "beta" not in given.attrs


def test_the_fits_errors_are_its_scatter():
    rng, (table, towards) = np.random.default_rng(1), galaxies(150)
    cz, linear = 1500 + table["cz"].to_numpy(), rng.normal(0, 250, 150)
    pulls, errors = [], np.full(150, 0.1)
    for _ in range(60):
        mu = moduli(cz, 0.8 * linear + towards @ BULK + rng.normal(0, 150, 150))[0]
        mu += rng.normal(0, errors)
        found = calibrate(towards, cz / LIGHT, linear, mu, errors, Cosmology(0.3).distances, 150)
        pulls.append((found.values[:4] - [0.8, *BULK]) / np.sqrt(np.diag(found.covariance)[:4]))
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.12)


def vectors(flow):
    return np.stack(da.compute(flow["vx"], flow["vy"], flow["vz"]), axis=-1)


@pytest.mark.slow
def test_the_errors_are_the_rms_of_the_samples_flows_about_the_surveys_motion(scheduler):
    deviations, field = [0.3 * waves(1), 0.2 * waves(2)], survey()
    found = dr.velocity(survey(deviations), scale=2)
    flows = np.array(
        [vectors(dr.velocity(replace(field, arrays={"delta": d}))) for d in deviations]
    )
    flows = 2 * (flows - flows[:, RADIUS < 115].mean(axis=1)[:, None, None, None])
    radial = (flows * PLACES).sum(axis=-1) / RADIUS
    np.testing.assert_allclose(found["vz_std"], np.sqrt((flows[..., 2] ** 2).mean(0)), atol=1e-3)
    np.testing.assert_allclose(
        found["radial_velocity_std"], np.sqrt((radial**2).mean(0)), atol=1e-3
    )


def test_a_fit_takes_up_an_error_of_the_maps_amplitude():
    table = measured(survey())[0]
    options = {"distances": table.assign(error=1e-4), "modulus": ("mu", "error"), "dispersion": 0}
    found = dr.velocity(survey([0.25 * waves(0), -0.25 * waves(0)]), **options)
    assert found.attrs["scale_error"] == pytest.approx(0.25 * 0.8, rel=0.03)
    assert found["radial_velocity_std"].max() < 0.02 * abs(found["vx"]).max()


def test_a_rows_error_has_that_of_its_distance():
    """The radial flow rises by 12 km/s per Mpc/h, and the distance is good to 2.5 Mpc/h."""
    arrays = {f"v{name}": 12 * PLACES[..., axis] for axis, name in enumerate("xyz")}
    flow = dr.Meshes(GRID, arrays | {"radial_velocity_std": 40 + 0 * RADIUS}, ATTRS)
    found = dr.readout_catalog(flow, galaxies(30)[0].query("cz > 500"))
    np.testing.assert_allclose(found["radial_velocity_std"], 50, rtol=1e-4)


@pytest.mark.parametrize("bulk", [None, BULK])
def test_rows_beyond_the_survey_fare_alike_in_and_off_the_grid(bulk, caplog):
    caplog.set_level("INFO", "daskrecon")
    field = survey()
    half = replace(field, arrays={**field.arrays, "completeness": 1.0 * (PLACES[..., 1] > 0)})
    # Inside; in a gap near the edge; deep in the unobserved half; past the radius, thrice; no z.
    lon = np.array([90, -10, -90, 90, 45, 90, 90])
    cz = [5000, 5000, 5000, 12_000, 18_000, 18_000, 0]
    with pytest.warns(dr.DaskreconWarning, match="padding"):
        flow = dr.velocity(half, bulk_flow=bulk)
    found = dr.readout_catalog(flow, {"glon": lon, "glat": 0 * lon, "cz": cz})["radial_velocity"]
    drift = BULK[0] * np.cos(np.radians(lon)) + BULK[1] * np.sin(np.radians(lon))
    np.testing.assert_allclose(found[2:6], np.nan if bulk is None else drift[2:6], rtol=1e-6)
    assert (abs(found[:2] - drift[:2]) > 1).all()
    assert np.isnan(found[6])
    assert "4 rows lie beyond the survey" in caplog.text


def test_refusals():
    field = survey()
    table = measured(field)[0]
    fit = {"distances": table, "modulus": "mu,error"}
    backwards = table.assign(mu=2 * moduli(table["cz"].to_numpy(), 0)[0] - table["mu"])
    for options, words in [
        ({"distances": table}, "two columns"),
        ({"modulus": "mu,error"}, "is for the table"),
        (fit | {"scale": 1}, "the table or the numbers"),
        (fit | {"cz_range": (5000, 5001)}, "0 usable rows"),
        (fit | {"cz_range": (5000, 100)}, "rising"),
        (fit | {"dispersion": -1}, "0 or more"),
        (fit | {"distances": table.assign(glon=10, glat=5)}, "cannot tell"),
        (fit | {"distances": backwards}, "do not follow"),
        ({"scale": 0}, "positive"),
        ({"bulk_flow": 100}, "three numbers"),
    ]:
        with pytest.raises(dr.InputError, match=words):
            dr.velocity(field, **options)
    with pytest.raises(dr.InputError, match="needs a flow"):
        dr.readout_catalog(field, table, corrected_redshift=True)
    with pytest.raises(dr.InputError, match="needs redshifts"):
        dr.readout_catalog(dr.velocity(field), np.ones((2, 3)), corrected_redshift=True)
