"""A flipped bit in a file of ours is harmless or is told, and is never a wrong value or a crash."""

import faulthandler
import warnings

import dask
import h5py
import numpy as np
import pytest
import zarr

import daskrecon as dr
from daskrecon.engine import graph
from daskrecon.engine.chunks import as_pencils, plan_layout
from daskrecon.io.stores.checkpoints import Checkpoint

GRID = dr.Grid((4, 3, 2), (40.0, 30.0, 20.0), (1.0, 2.0, 3.0))
VALUES = np.random.default_rng(0).random(GRID.shape, np.float32)
COUNT = 120
ATTRS = {"nbar": 2.5, "frame": "galactic", "notes": ["one", "two"], "converged": False}


@pytest.fixture(autouse=True)
def no_hang():
    """HDF5 holds the interpreter's lock while it loops, so the usual time limit would not act."""
    faulthandler.dump_traceback_later(500, exit=True, file=2)
    with dask.config.set(scheduler="synchronous"):
        yield
    faulthandler.cancel_dump_traceback_later()


def content(path):
    meshes = dr.read_meshes(path)
    arrays = {name: array.compute().tolist() for name, array in meshes.arrays.items()}
    return meshes.grid, {name: meshes.attrs.get(name) for name in ATTRS}, arrays


def flips_told(file, places, read, seed=0):
    """Flip a bit at each place in turn, and count how often `read` complains."""
    sound, original, told = read(), file.read_bytes(), 0
    for place, bit in zip(
        places, np.random.default_rng(seed).integers(8, size=len(places)), strict=True
    ):
        damaged = bytearray(original)
        damaged[place] ^= 1 << bit
        file.write_bytes(damaged)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", dr.DaskreconWarning)
            try:
                assert read() == sound, f"bit {bit} of byte {place} in {file}"
            except (dr.InputError, dr.DaskreconWarning):
                told += 1
    file.write_bytes(original)
    return told


def some_places(file, count):
    """Bytes at random, among those that are neither blank nor zero, which are mostly padding."""
    used = np.flatnonzero(~np.isin(np.frombuffer(file.read_bytes(), np.uint8), (0, 32)))
    return np.random.default_rng(1).permutation(used)[:count]


@pytest.mark.parametrize("name", ["m.h5", "m.fits", "m.zarr"])
def test_any_byte_of_a_mesh_file(tmp_path, name):
    path = tmp_path / name
    dr.write_meshes(path, GRID, {"delta": VALUES}, ATTRS)
    files = sorted(file for file in (path, *path.rglob("*")) if file.is_file())
    for file in files:
        places = some_places(file, max(COUNT // len(files), 10))
        told = flips_told(file, places, lambda: content(path))
        assert told or file.parts[-2] in "xyzc", file


def test_the_heap_that_holds_the_text_of_hdf5(tmp_path):
    dr.write_meshes(path := tmp_path / "m.h5", GRID, {"delta": VALUES}, ATTRS)
    start = path.read_bytes().index(b"GCOL")
    assert flips_told(path, range(start, start + 200), lambda: content(path)) > 50


def test_the_state_of_a_checkpoint(tmp_path):
    layout = plan_layout(GRID.shape)
    checkpoint = Checkpoint(tmp_path, GRID, layout, VALUES.dtype, {})
    held = checkpoint.bind({"counts": graph.from_dask(as_pencils(VALUES, layout))})
    checkpoint.save(held, {"history": [[3, 0.125]], "first_gradient": 19.75})
    [root] = tmp_path.glob("step-*/zarr.json")
    assert flips_told(root, some_places(root, 60), lambda: checkpoint.load()[1]) > 30
    root.write_text(root.read_text().replace("19.75", "19.76"))
    with pytest.raises(dr.InputError, match="damaged, in state"):
        checkpoint.load()


@pytest.mark.parametrize(("name", "opener"), [("m.h5", h5py.File), ("m.zarr", zarr.open_group)])
def test_attributes_may_be_added_and_removed_and_an_edit_is_named(tmp_path, name, opener):
    dr.write_meshes(path := tmp_path / name, GRID, {"delta": VALUES}, ATTRS)

    def edit(remove=None, **values):
        file = opener(path, mode="r+")
        file.attrs.update(values)
        if remove:
            del file.attrs[remove]
        getattr(file, "close", list)()

    edit(remove="notes", author="Ann")
    with warnings.catch_warnings(action="error", category=dr.DaskreconWarning):
        assert dr.read_meshes(path).attrs["author"] == "Ann"
    edit(frame="equatorial")
    with pytest.warns(dr.DaskreconWarning, match="edited or is damaged, in frame;"):
        assert dr.read_meshes(path).attrs["frame"] == "equatorial"
    edit(remove="attribute_checksums")
    with warnings.catch_warnings(action="error", category=dr.DaskreconWarning):
        dr.read_meshes(path)
