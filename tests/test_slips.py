"""The slips of a new user: each works as meant, or is named."""

import math

import dask.array as da
import h5py
import numpy as np
import pytest
from astropy import units

import daskrecon as dr

GRID = dr.Grid(8, 100.0)
COUNTS = np.random.default_rng(0).poisson(3.0, GRID.shape)
MASKED = np.ma.masked_greater(COUNTS, 5)
POSITIONS = np.random.default_rng(0).uniform(0, 100, (50, 3))
SKY = dr.Catalog(positions=da.from_array(POSITIONS), coordinates="radec-cz")


def solve(counts=COUNTS, **options):
    return dr.reconstruct(counts, GRID, lambda k: 1e3, filter="wiener", **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dr.smooth(GRID, COUNTS, 5.0), "must be a Grid"),
        (lambda: dr.readout(COUNTS, POSITIONS, GRID), "must be a Grid"),
        (lambda: dr.Grid(8, 100 * units.kpc), "the unit kpc"),
        (lambda: dr.paint(POSITIONS * units.Mpc, GRID), "the unit Mpc"),
        (lambda: dr.paint(np.ma.masked_greater(POSITIONS, 90), GRID), "masked array"),
        (lambda: dr.paint("galaxies.fits", GRID), "read_catalog"),
        (lambda: dr.paint(POSITIONS, dr.Grid(8193, 100.0)), "too large"),
        (lambda: solve(MASKED), "counts: a masked array"),
        (lambda: solve(completeness=MASKED), "completeness: a masked array"),
        (lambda: solve(smoothing="3"), "smoothing radius"),
        (lambda: solve(progress=True), "must be a function"),
        (lambda: solve(dtype="half"), "float32 or float64"),
        (lambda: solve(dtype=None), "float32 or float64"),
        (lambda: dr.compare(COUNTS / 3, MASKED / 3), "masked array"),
        (lambda: dr.convolve(COUNTS, GRID, math.exp).compute(), "np.exp"),
        (lambda: dr.mock(COUNTS, GRID, "1e4", seed=1), "positive number"),
        (lambda: dr.grid_survey(SKY, cell=20, min_latitude=5 * units.deg), "the unit deg"),
        (lambda: dr.read_power(np.ones((9, 2))), "PowerSpectrum"),
    ],
)
def test_a_slip_is_named(call, message):
    with pytest.raises(dr.InputError, match=message):
        call()


def test_other_spellings_work():
    assert solve(dtype=float).delta.dtype == np.float64
    assert solve(np.ma.asarray(COUNTS), dtype="f4").delta.dtype == np.float32
    upper, lower = (dr.measure_power(COUNTS, GRID, scheme=s).power for s in ("CIC", "cic"))
    np.testing.assert_array_equal(upper, lower)


def test_a_number_density_given_as_nbar_draws_a_warning():
    with pytest.warns(dr.DaskreconWarning, match="not a number per volume"):
        solve(nbar=COUNTS.mean() / GRID.cell_volume)


def test_counts_given_as_delta_draw_a_warning():
    with pytest.warns(dr.DaskreconWarning, match="the truth holds integers"):
        dr.compare(COUNTS / 3 - 1, COUNTS)


@pytest.fixture
def own_file(tmp_path, monkeypatch):
    """Write own.h5 as a user's script would, and give the start of a command that solves it."""
    monkeypatch.chdir(tmp_path)

    def write(**attrs):
        with h5py.File("own.h5", "w") as file:
            file["counts"] = COUNTS.astype(">i2")
            file.attrs.update(attrs)
        return "reconstruct", "own.h5", "--power", dr.demo_data().power

    return write


def test_attributes_of_a_users_own_file(cli, own_file):
    assert "'box_size'" in cli(*own_file(BoxSize=100), "-o", "out.h5").err
    assert "own.h5: the attribute nbar" in cli(*own_file(box_size=100, nbar=0), "-o", "out.h5").err
    assert cli(*own_file(box_size=[100], nbar=[2.5], particles="gas"), "-o", "out.h5").status == 0
    assert dr.read_meshes("out.h5").attrs["nbar"] == 2.5
    assert cli("grid", "own.h5", "--coarsen", 2, "-o", "coarse.zarr").status == 0
    assert dr.read_meshes("coarse.zarr").attrs["nbar"] == 20


def test_a_frame_of_ones_own_is_no_survey():
    meshes = dr.Meshes(GRID, {"delta": COUNTS / 3}, {"frame": "comoving"})
    wrapped = dr.readout_catalog(meshes, np.array([[101.0, 1, 1]]))["delta"].compute()
    assert wrapped == pytest.approx([COUNTS[0, 0, 0] / 3])
    assert dr.plot(meshes).axes[0].get_xlabel() == "x [Mpc/h]"


@pytest.mark.parametrize("chunks", [None, ((3, 5), (8,), (2, 6))])
def test_meshes_made_by_hand_take_any_arrays(chunks):
    w = np.random.default_rng(1).uniform(0.5, 1, GRID.shape)
    arrays = {"counts": COUNTS, "completeness": w}
    if chunks:
        arrays = {"counts": da.from_array(COUNTS, 4), "completeness": da.from_array(w, chunks)}
    scores = dr.compare(dr.Meshes(GRID, arrays, {"nbar": 4}), COUNTS / (4 * w) - 1)
    assert scores.d_euc < 1e-6


def test_commands_say_what_a_file_is(cli, own_file):
    command = own_file()
    dr.write_meshes("own.h5", GRID, {"data": COUNTS / 3}, overwrite=True)
    assert "--filter lognormal-additive" in cli(*command, "-o", "out.h5").err
    dr.write_meshes("chains.h5", GRID, {"delta_mean": COUNTS / 3}, {"mixed": False})
    assert "have not mixed" in cli("compare", "chains.h5", "--truth", "chains.h5").err


def test_outputs_that_would_clash_are_refused_first(cli, own_file, tmp_path):
    done = cli(*own_file(box_size=100), "--checkpoint", "out.zarr", "-o", "out.zarr")
    assert done.status == 2
    assert not (tmp_path / "out.zarr").exists()
    assert cli("power", "own.h5", "-o", "own.h5", "--overwrite").status == 2
    assert h5py.is_hdf5("own.h5")


def test_a_partial_result_is_drawn(cli, own_file, tmp_path):
    flags = "--max-convolutions", 3, "--plot", "out.png", "-o", "out.h5"
    assert cli(*own_file(box_size=100), *flags).status == 3
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
