"""The commands on a mesh file that a user's own script wrote."""

import h5py
import numpy as np
import pytest

import daskrecon as dr

GRID = dr.Grid(8, 100.0)
COUNTS = np.random.default_rng(0).poisson(3.0, GRID.shape)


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
