import json

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr

import daskrecon as dr

GRID = dr.Grid((9, 7, 6), (18, 14, 15), origin=(-1, 0, 2))
VALUES = np.random.default_rng(0).random(GRID.shape)
both_formats = pytest.mark.parametrize("name", ["m.h5", "m.zarr"])


@both_formats
def test_round_trip_is_readable_without_daskrecon(tmp_path, name, scheduler):
    path = tmp_path / name
    arrays = {"delta": da.from_array(VALUES, ((1, 5, 3), (4, 3), 6)), "counts": VALUES.astype("i8")}
    dr.write_meshes(path, GRID, arrays, {"nbar": np.float32(2), "filter": "wiener", "no": None})
    plain = zarr.open_group(path, mode="r") if name == "m.zarr" else h5py.File(path)
    np.testing.assert_array_equal(plain["delta"][:], VALUES)
    assert list(plain.attrs["box_size"]) == [18, 14, 15]
    assert plain.attrs["format_version"] == 1
    meshes = dr.read_meshes(path, chunks=(2, 3))
    assert meshes.grid == GRID
    assert (meshes.attrs["nbar"], meshes.attrs["filter"]) == (2, "wiener")
    np.testing.assert_array_equal(meshes["delta"].compute(), VALUES)
    np.testing.assert_array_equal(meshes["counts"].compute(), 0)


@both_formats
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, name):
    def fail(block):
        raise ZeroDivisionError

    path = tmp_path / name
    dr.write_meshes(path, GRID, {"delta": VALUES})
    with pytest.raises(dr.InputError, match="overwrite=True"):
        dr.write_meshes(path, GRID, {"delta": VALUES})
    broken = da.from_array(VALUES).map_blocks(fail, meta=VALUES[:0])
    with pytest.raises(ZeroDivisionError):
        dr.write_meshes(path, GRID, {"delta": broken}, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    dr.write_meshes(path, GRID, {"delta": 2 * dr.read_meshes(path)["delta"]}, overwrite=True)
    np.testing.assert_array_equal(dr.read_meshes(path)["delta"].compute(), 2 * VALUES)


def test_overwrite_spares_a_directory_of_other_files(tmp_path):
    (tmp_path / "m.zarr" / "thesis").mkdir(parents=True)
    with pytest.raises(dr.InputError, match="not a Zarr store"):
        dr.write_meshes(tmp_path / "m.zarr", GRID, {"delta": VALUES}, overwrite=True)


def test_truncated_hdf5_is_named(tmp_path):
    path = tmp_path / "m.h5"
    dr.write_meshes(path, GRID, {"delta": VALUES})
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(dr.InputError, match=r"m\.h5 is truncated"):
        dr.read_meshes(path)


def test_a_lost_zarr_chunk_is_not_read_as_zeros(tmp_path):
    path = tmp_path / "m.zarr"
    dr.write_meshes(path, GRID, {"delta": da.from_array(VALUES, (3, 7, 6))})
    (path / "delta" / "c" / "1" / "0" / "0").unlink()
    with pytest.raises(dr.InputError, match="damaged"):
        dr.read_meshes(path)["delta"].compute()


def test_a_later_format_is_refused(tmp_path):
    path = tmp_path / "m.h5"
    dr.write_meshes(path, GRID, {"delta": VALUES})
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(dr.InputError, match="upgrade daskrecon"):
        dr.read_meshes(path)


@pytest.mark.parametrize("suffix", [".h5", ".zarr"])
def test_a_completeness_that_is_no_mesh_is_refused(tmp_path, suffix):
    path = tmp_path / f"own{suffix}"
    dr.write_meshes(path, dr.Grid(4, 10.0), {"counts": np.ones((4, 4, 4))}, {"from": tmp_path})

    def add(name):
        if suffix == ".zarr":
            zarr.open_group(path).create_array(name, shape=(4, 4), dtype="f8")
        else:
            with h5py.File(path, "r+") as file:
                file[name] = np.ones((4, 4))

    add("picture")
    meshes = dr.read_meshes(path)
    assert (list(meshes.arrays), meshes.attrs["from"]) == (["counts"], str(tmp_path))
    add("completeness")
    with pytest.raises(dr.InputError, match="'completeness' has shape"):
        dr.read_meshes(path)


def test_a_file_from_a_big_endian_program(tmp_path):
    values = np.random.default_rng(0).random((4, 4, 4)).astype(">f8")
    with h5py.File(tmp_path / "own.h5", "w") as file:
        file["delta"] = values
        file.attrs.update(box_size=[10.0], format_version=[1])
    grid = dr.read_meshes(tmp_path / "own.h5").grid
    np.testing.assert_allclose(dr.smooth(values, grid, 0), values, rtol=1e-12)
    with pytest.raises(dr.InputError, match="arrays by name"):
        dr.write_meshes(tmp_path / "out.h5", grid, values)


@pytest.mark.filterwarnings("error::daskrecon.DaskreconWarning")
def test_nested_attributes_pass_from_zarr_to_hdf5_as_json(tmp_path):
    nested = {
        "run": {"seed": 3, "from": "http://host/a"},
        "mixed": [1, "a"],
        "ragged": [[1], [2, 3]],
    }
    given = nested | {"run": {"seed": np.int32(3), "from": "http://me:secret@host/a"}}
    dr.write_meshes(
        tmp_path / "a.zarr", GRID, {"delta": VALUES}, given | {"axes": [[1, 2], [3, 4]]}
    )
    dr.read_meshes(tmp_path / "a.zarr").save(tmp_path / "a.h5")
    attrs = dr.read_meshes(tmp_path / "a.h5").attrs
    assert {name: json.loads(attrs[name]) for name in nested} == nested
    assert attrs["axes"] == [[1, 2], [3, 4]]


@both_formats
@pytest.mark.parametrize("array", ["rho/mean", "../delta", ""])
def test_an_array_whose_name_is_a_path_is_refused(tmp_path, name, array):
    with pytest.raises(dr.InputError, match="for a path"):
        dr.write_meshes(tmp_path / name, GRID, {array: VALUES})
    assert not list(tmp_path.iterdir())
