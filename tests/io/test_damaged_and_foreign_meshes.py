"""Mesh files that were damaged, or that other programs wrote or copied."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr

import daskrecon as dr

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

GRID = dr.Grid((4, 5, 3), (8, 10, 6))
SEEN = np.random.default_rng(0).uniform(0.1, 1, GRID.shape).astype("f4")
SEEN[:2] = 0
COUNTS = (9 * SEEN).astype("i4")
MESHES = {"counts": COUNTS, "completeness": SEEN, "mask": SEEN > 0}


def written(path, names=MESHES):
    dr.write_meshes(path, GRID, {name: da.from_array(MESHES[name], (2, 5, 3)) for name in names})
    return path


def assert_holds(path, expected=MESHES):
    meshes = dr.read_meshes(path, chunks=(1, 2))
    assert meshes.grid == GRID
    for name, values in expected.items():
        np.testing.assert_allclose(meshes[name].compute(), values, atol=6e-5)


def stored_bytes(path):
    """The file, offset and size of each chunk of `counts`."""
    if path.is_dir():
        return [(file, 0, file.stat().st_size) for file in path.glob("counts/c/*/*/*")]
    with h5py.File(path) as file:
        chunks = map(file["counts"].id.get_chunk_info, range(2))
        return [(path, chunk.byte_offset, chunk.size) for chunk in chunks]


@pytest.mark.parametrize("name", ["m.h5", "m.zarr"])
def test_any_flipped_byte_and_a_wiped_chunk_are_errors_that_name_the_file(tmp_path, name):
    path = written(tmp_path / name, ["counts"])
    counts = dr.read_meshes(path)["counts"]
    first, second = stored_bytes(path)
    for (file, offset, size), step in ((first, 7), (second, 1)):
        sound, before = np.fromfile(file, np.uint8), file.stat()
        # Bits that rot leave the file's times as they were.
        times = before.st_atime_ns, before.st_mtime_ns
        for place in [*range(offset, offset + size, step), None]:
            damaged = sound.copy()
            if place is None:
                damaged[offset : offset + size] = 0
            else:
                damaged[place] ^= 1 << place % 8
            damaged.tofile(file)
            os.utime(file, ns=times)
            with pytest.raises(dr.InputError, match=f"{file}.* damaged"):
                counts.compute(scheduler="sync")
        sound.tofile(file)
        os.utime(file, ns=times)
    np.testing.assert_array_equal(counts, COUNTS)


@pytest.mark.parametrize("signature", [b"FAHD", b"FADB", b"OHDR"])
def test_damage_to_the_index_of_an_hdf5_file_is_not_read_as_zeros(tmp_path, signature):
    path = written(tmp_path / "m.h5", ["counts"])
    content = bytearray(path.read_bytes())
    content[content.rindex(signature) + 16] ^= 1
    path.write_bytes(content)
    with pytest.raises(dr.InputError, match=r"m\.h5.*damaged"):
        dr.read_meshes(path)["counts"].compute()


@pytest.mark.parametrize("name", MESHES)
def test_a_lost_chunk_of_any_type_is_an_error(tmp_path, name):
    path = written(tmp_path / "m.zarr", [name])
    (path / name / "c/1/0/0").unlink()
    with pytest.raises(dr.InputError, match=f"{name}/c/1/0/0 is missing"):
        dr.read_meshes(path)[name].compute()


def test_a_released_store_still_tells_of_a_lost_chunk(tmp_path):
    path = shutil.copytree(Path(__file__).parents[1] / "released/v1/counts.zarr", tmp_path / "m")
    (path / "counts/c/0/0/0").unlink()
    with pytest.raises(dr.InputError, match="counts/c/0/0/0 is missing"):
        dr.read_meshes(path)["counts"].compute()


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    xarray = pytest.importorskip("xarray")
    return xarray.open_zarr(written(tmp_path_factory.mktemp("ours") / "m.zarr"), consolidated=False)


SHARDS = {name: {"chunks": (1, 5, 3), "shards": (2, 5, 3)} for name in MESHES}
PACKED = {
    "completeness": {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": -9}
}
COPIES = {
    "exact": lambda ds, path: ds.to_zarr(path),
    "bare": lambda ds, path: ds.drop_encoding().to_zarr(path, consolidated=False),
    "zarr 2": lambda ds, path: ds.drop_encoding().chunk(x=1).to_zarr(path, zarr_format=2),
    "sharded": lambda ds, path: ds.drop_encoding().to_zarr(path, encoding=SHARDS),
    "z y x": lambda ds, path: ds.drop_encoding().transpose("z", "y", "x").to_zarr(path),
    "y z x": lambda ds, p: ds.drop_encoding().transpose("y", "z", "x").to_zarr(p, zarr_format=2),
    "packed": lambda ds, path: ds.drop_encoding().to_zarr(path, encoding=PACKED),
    "capitals": lambda ds, path: ds.rename(completeness="Completeness", x="X").to_zarr(path),
}


@pytest.mark.parametrize("kind", COPIES)
def test_sound_copies_by_xarray_hold_the_same_meshes(dataset, tmp_path, kind):
    COPIES[kind](dataset, tmp_path / "copy.zarr")
    assert_holds(tmp_path / "copy.zarr")


def test_an_exact_copy_of_a_store_from_before_checksums(tmp_path):
    xarray = pytest.importorskip("xarray")
    old = xarray.open_zarr(
        Path(__file__).parents[1] / "released/v1/counts.zarr", consolidated=False
    )
    old["counts"].data = 0 * old["counts"].data
    old.to_zarr(tmp_path / "copy.zarr")
    assert not dr.read_meshes(tmp_path / "copy.zarr")["counts"].compute().any()


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("encoding", [PACKED, {"completeness": {"_FillValue": -9.0}}])
def test_a_missing_value_is_no_number(dataset, tmp_path, version, encoding):
    gappy = dataset[["completeness"]].where(SEEN > 0).drop_encoding()
    gappy.attrs = dataset.attrs
    gappy.to_zarr(tmp_path / "copy.zarr", encoding=encoding, zarr_format=version)
    assert_holds(tmp_path / "copy.zarr", {"completeness": np.where(SEEN > 0, SEEN, np.nan)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.rename(x="z", z="w"), "whose order is unclear"),
        (lambda ds: ds.assign_coords(y=-np.arange(5)), "the coordinate y must rise"),
        (lambda ds: ds.rename(counts="Counts", mask="COUNTS"), "has COUNTS and Counts"),
        (lambda ds: ds.assign(Noise=ds.mask[0].drop_encoding()), "'Noise' has shape"),
    ],
)
def test_what_cannot_be_honoured_is_refused(dataset, tmp_path, change, message):
    change(dataset).to_zarr(tmp_path / "copy.zarr")
    with pytest.raises(dr.InputError, match=message):
        dr.read_meshes(tmp_path / "copy.zarr")


def test_axes_packing_and_names_in_hdf5(tmp_path):
    with h5py.File(written(tmp_path / "ours.h5")) as file:
        assert [axis.label for axis in file["counts"].dims] == ["x", "y", "z"]
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.attrs.update(Box_Size=GRID.box, Origin="a simulation")
        file["counts"], file["Completeness"] = COUNTS.T, np.rint(1e4 * SEEN.T).astype("u2")
        file["Completeness"].attrs["scale_factor"] = [1e-4]
        for axis, name in enumerate("zyx"):
            file["counts"].dims[axis].label = name
            file[name] = np.arange(COUNTS.T.shape[axis])
            file[name].make_scale()
            file["Completeness"].dims[axis].attach_scale(file[name])
    assert_holds(tmp_path / "m.h5", {"counts": COUNTS, "completeness": SEEN, "Completeness": SEEN})
    with h5py.File(tmp_path / "m.h5", "r+") as file:
        file["counts"].attrs["missing_value"] = COUNTS.max()
    with pytest.raises(
        dr.InputError, match=r"m\.h5: 'counts' has cells that are marked as missing"
    ):
        dr.read_meshes(tmp_path / "m.h5")["counts"].compute()


@pytest.mark.parametrize("loss", ["file", "dataset", "tail"])
def test_a_virtual_mesh_with_a_lost_source_is_not_read_as_zeros(tmp_path, loss):
    layout = h5py.VirtualLayout(GRID.shape, COUNTS.dtype)
    for start in (0, 2):
        with h5py.File(tmp_path / f"{start}.h5", "w") as file:
            file["part"] = COUNTS[start : start + 2]
        layout[start : start + 2] = h5py.VirtualSource(f"{start}.h5", "part", (2, 5, 3))
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.create_virtual_dataset("counts", layout)
        file.attrs["box_size"] = GRID.box
    assert_holds(tmp_path / "m.h5", {"counts": COUNTS})
    opened_before, source = dr.read_meshes(tmp_path / "m.h5")["counts"], tmp_path / "2.h5"
    if loss == "file":
        source.unlink()
    elif loss == "dataset":
        h5py.File(source, "w").close()
    else:
        source.write_bytes(source.read_bytes()[:-8])
    for read in (opened_before.compute, lambda: dr.read_meshes(tmp_path / "m.h5")):
        with pytest.raises(dr.InputError, match=r"m\.h5 points to .*2\.h5, which is"):
            read()


def test_a_completeness_that_links_to_nothing_is_not_taken_for_absent(tmp_path):
    with h5py.File(written(tmp_path / "m.h5", ["counts"]), "r+") as file:
        file["completeness"] = h5py.ExternalLink("gone.h5", "w")
    with pytest.raises(dr.InputError, match=r"'completeness' points to gone\.h5"):
        dr.read_meshes(tmp_path / "m.h5")


@pytest.mark.slow
def test_a_file_that_another_program_is_writing_is_not_called_damaged(tmp_path):
    path = written(tmp_path / "m.h5")
    holding = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holding, path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(dr.InputError, match=r"m\.h5 is open for writing in another program"):
            dr.read_meshes(path)
        writer.communicate(b"\n")
    assert_holds(path)


def test_plain_zarr_checks_our_sums_too(tmp_path):
    chunk = written(tmp_path / "m.zarr") / "counts/c/1/0/0"
    chunk.write_bytes(chunk.read_bytes()[:-1] + b"?")
    with pytest.raises(ValueError, match="checksum"):
        zarr.open_group(tmp_path / "m.zarr", mode="r")["counts"][:]
