"""Other people's files, against NGP meshes of 16³ that were made with other readers."""

import h5py
import numpy as np
import pytest

import daskrecon as dr

pytestmark = pytest.mark.filterwarnings("error::daskrecon.core.errors.DaskreconWarning")


@pytest.mark.parametrize(
    ("name", "given", "box", "rows", "peak", "place", "squares", "redshift"),
    [
        ("out_13.list", None, 50, 4, 1, (2, 13, 8), 4, 2.9322),
        ("tiny.000832.z1.512.AHF_halos", 50, 50, 9, 7, (5, 7, 4), 51, 1.512),
        ("snap_0031.VELOCIraptor.properties.0", None, 100, 522, 5, (4, 14, 14), 918, 0),
        ("fastpm_1.0000", None, 384, 262_144, 328, (4, 1, 11), 21_625_774, 0),
        ("cube300.tbin", 300, 300, 110_592, 62, (7, 2, 10), 3_282_530, 19),
    ],
)
def test_counts(data, name, given, box, rows, peak, place, squares, redshift):
    meshes = dr.grid_box(dr.read_catalog(data / "simulations" / name, box=given), mesh=16)
    counts = meshes["counts"].compute()
    assert meshes.grid.box == pytest.approx((box,) * 3)
    assert (counts.sum(), counts.max(), (counts**2).sum()) == (rows, peak, squares)
    assert np.unravel_index(counts.argmax(), counts.shape) == place
    assert meshes.attrs["redshift"] == pytest.approx(redshift, abs=1e-4)


def test_a_genetic_cube(data):
    cube = dr.read_meshes(data / "simulations/grid-0.npy", as_="delta", box=50)
    assert cube["delta"].std().compute() == pytest.approx(0.04476, abs=5e-6)


def test_eagle_s_masses_and_unit(data):
    catalog = dr.read_catalog(path := data / "simulations/EAGLE.hdf5", types=[0, 4], weights="mass")
    with h5py.File(path) as file:
        masses = np.concatenate([file[f"PartType{kind}/Mass"] for kind in (0, 4)])
    np.testing.assert_array_equal(catalog.weights, masses)
    assert (catalog.box, len(masses)) == ((67.77,) * 3, 2100)


def test_abacus_is_named_and_refused(data):
    with pytest.raises(dr.InputError, match="ASDF, as Abacus writes"):
        dr.read_catalog(data / "simulations/halo_info_000.asdf")
