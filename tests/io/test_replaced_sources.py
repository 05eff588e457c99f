"""A lazy array notices that its file is no longer the one that was opened."""

import pickle
import shutil
import threading

import numpy as np
import pytest
from snapshot_files import write_binary
from table_files import BOX, SUFFIXES, save

import daskrecon as dr
from daskrecon.io.locations.paths import locate
from daskrecon.io.locations.reading import Stamp

CHANGED = "has changed since it was opened"


def columns(rows):
    return dict(zip("xyz", rows.T, strict=True))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_table_of_the_same_size(tmp_path, suffix):
    path = save(tmp_path / f"a.{suffix}", columns(BOX))
    other = save(tmp_path / f"b.{suffix}", columns(BOX[::-1]))
    catalog = dr.read_catalog(path)
    path.rename(tmp_path / "old")
    with pytest.raises(dr.InputError, match="is missing"):
        catalog.positions.compute()
    other.rename(path)
    with pytest.raises(dr.InputError, match=CHANGED):
        catalog.positions.compute()


@pytest.mark.parametrize("suffix", ["h5", "zarr", "fits"])
def test_a_mesh_file_may_be_rewritten_from_itself_but_not_read_after(tmp_path, suffix):
    path, grid = tmp_path / f"a.{suffix}", dr.Grid((4, 5, 3), 10)
    dr.write_meshes(path, grid, {"delta": np.ones(grid.shape)})
    old = dr.read_meshes(path)
    dr.write_meshes(path, grid, {"delta": 2 * old["delta"]}, overwrite=True)
    np.testing.assert_array_equal(dr.read_meshes(path)["delta"], 2)
    with pytest.raises(dr.InputError, match=CHANGED):
        old["delta"].compute()


def test_a_table_behind_a_url(tmp_path):
    url = locate(f"memory://{tmp_path}/a.txt")
    url.write_bytes(b"x y z\n1.5 2 3\n")
    catalog = dr.read_catalog(url)
    url.write_bytes(b"z y x\n1.5 2 3\n")
    with pytest.raises(dr.InputError, match=CHANGED):
        catalog.positions.compute()


def test_a_snapshot_on_workers(tmp_path, client):
    write_binary(tmp_path / "snap", {1: BOX.astype("f4")})
    catalog = dr.read_catalog(tmp_path / "snap", length_unit="Mpc/h")
    assert len(catalog.positions.compute()) == len(BOX)
    write_binary(tmp_path / "snap", {1: BOX[::-1].astype("f4")})
    with pytest.raises(dr.InputError, match=CHANGED):
        catalog.positions.compute()


def test_a_workers_own_earlier_copy_is_no_change(tmp_path):
    (path := tmp_path / "a").write_text("1")
    stamp = Stamp(path)
    shutil.copy(path, tmp_path / "b").replace(path)
    with pytest.raises(dr.InputError, match=CHANGED), stamp.unchanged():
        pass
    stamp.taken += 60
    with stamp.unchanged():
        assert path.read_text() == "1"


@pytest.mark.parametrize("suffix", ["h5", "zarr", "fits"])
def test_arrays_that_are_saved_back_to_their_file_can_still_be_read(tmp_path, suffix, scheduler):
    path, grid = tmp_path / f"a.{suffix}", dr.Grid((4, 5, 3), 10)
    cells = np.arange(60.0).reshape(grid.shape)
    dr.write_meshes(path, grid, {"counts": cells, "delta": cells})
    old = dr.read_meshes(path, chunks=(2, 2))
    for note in ("once", "twice"):
        arrays = {"counts": cells.copy(), "delta": cells + (cells == 59), "more": 2 * old["counts"]}
        dr.write_meshes(path, grid, arrays, {"note": note}, overwrite=True)
        np.testing.assert_array_equal(old["counts"], cells)
        with pytest.raises(dr.InputError, match=CHANGED):
            old["delta"].compute()
    dr.write_meshes(path, grid, {"delta": cells}, overwrite=True)
    with pytest.raises(dr.InputError, match=f"{CHANGED}|is missing|damaged"):
        old["counts"].compute()


def test_an_error_leaves_a_worker_as_ours_whatever_caused_it():
    from distributed.core import error_message

    error = dr.InputError("a.zarr is damaged")
    error.__cause__ = ValueError(threading.Lock())
    arrived = pickle.loads(error_message(error)["exception"].data)
    assert isinstance(arrived, dr.InputError) and str(arrived) == "a.zarr is damaged"
