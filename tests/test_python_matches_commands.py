"""A few lines of Python write the same arrays and attributes as the command does."""

import json

import numpy as np
import pytest
from astropy.table import Table

import daskrecon as dr

POWER = dr.demo_data().power
SKY = ("sky.fits", "--cell", 25, "--min-latitude", 10, "--omega-m", 0.25, "--power", POWER)

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")


@pytest.fixture
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = np.random.default_rng(0).random((3, 1500))
    rows = {"RA": 360 * u[0], "DEC": np.degrees(np.arcsin(2 * u[1] - 1)), "Z": 0.03 * u[2] ** 0.5}
    Table(rows).write("sky.fits")
    return dr.grid_survey("sky.fits", cell=25, min_latitude=10, omega_m=0.25)


def assert_same_file(cli, result, *command):
    result.save("python.h5")
    assert cli(*command, "-o", "command.h5").status == 0
    ours, theirs = dr.read_meshes("python.h5"), dr.read_meshes("command.h5")
    assert (ours.grid, ours.attrs, set(ours.arrays)) == (
        theirs.grid,
        theirs.attrs,
        set(theirs.arrays),
    )
    for name in ours.arrays:
        np.testing.assert_array_equal(ours[name].compute(), theirs[name].compute(), strict=True)
    return ours.attrs


def test_reconstruct_on_the_sky(cli, survey):
    result = dr.reconstruct(survey, power=POWER)
    attrs = assert_same_file(cli, result, "reconstruct", *SKY)
    assert (attrs["frame"], attrs["omega_m"], attrs["converged"]) == ("equatorial", 0.25, True)

    assert cli("readout", "command.h5", "sky.fits", "-o", "rows.fits").status == 0
    columns = dr.readout_catalog(result, Table.read("sky.fits"))
    np.testing.assert_array_equal(columns["delta"], Table.read("rows.fits")["delta"])
    assert dr.plot(result)._repr_png_().startswith(b"\x89PNG")
    drawn, stored = (dr.plot(field, "wedge").axes[0] for field in (result, "command.h5"))
    np.testing.assert_array_equal(*(axes.images[0].get_array() for axes in (drawn, stored)))


def test_sample(cli, survey):
    posterior = dr.sample(survey, power=POWER, seed=1, samples=4, warmup=2, chains=1)
    flags = "--seed", 1, "--samples", 4, "--warmup", 2, "--chains", 1
    assert assert_same_file(cli, posterior, "sample", *SKY, *flags)["frame"] == "equatorial"


def test_tune(cli, survey):
    tuning = dr.tune(survey, power=POWER, filters=["wiener"], amplitudes=[0.25, 4], rounds=1)
    flags = "--filters", "wiener", "--amplitudes", "0.25,4", "--rounds", 1
    attrs = assert_same_file(cli, tuning.reconstruct(survey, power=POWER), "tune", *SKY, *flags)
    assert (attrs["frame"], attrs["power_amplitude"]) == ("equatorial", 0.25)


def test_reconstruct_in_a_box(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("box.npy", np.random.default_rng(0).uniform(0, 100, (900, 3)))
    result = dr.reconstruct(dr.grid_box("box.npy", mesh=(5, 6, 7), box=100), power=POWER)
    flags = "--mesh", 5, 6, 7, "--box", 100, "--power", POWER
    assert assert_same_file(cli, result, "reconstruct", "box.npy", *flags)["particles"] == 900


def test_power_and_scores(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = dr.Grid((8, 9, 10), 100.0, origin=(20.0, 0.0, 0.0))
    density = np.random.default_rng(0).lognormal(size=grid.shape)
    drawn = dr.mock(density, grid, 9000, seed=1, radial_scale=60)
    survey = dr.Meshes(grid, drawn.arrays, {"frame": "galactic"})
    dr.write_meshes("survey.h5", survey)
    dr.write_meshes("truth.h5", grid, {"delta": density / density.mean() - 1})

    for others in ([], ["truth.h5"]):
        table = np.loadtxt(cli("power", "survey.h5", *others).out.splitlines())
        found = dr.measure_power(survey, other=others[0] if others else None)
        np.testing.assert_allclose(found.power, table[:, 1], rtol=1e-5)
    assert dr.measure_power(survey).shot_noise.all()
    assert not dr.measure_power(density, grid).shot_noise.any()

    done = cli("compare", "survey.h5", "--truth", "truth.h5", "--shells", 3, "--json")
    shells = dr.compare_by_distance(survey, "truth.h5", bins=3)
    assert shells.r == pytest.approx([shell["r"] for shell in json.loads(done.out)["shells"]])
