"""`Meshes` made by hand, and as xarray sees them."""

import pickle
import sys

import dask.array as da
import numpy as np
import pytest

import daskrecon as dr

GRID = dr.Grid(8, 100.0)
COUNTS = np.random.default_rng(0).poisson(3.0, GRID.shape)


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


def test_xarray_finds_a_cell_by_its_position():
    grid = dr.Grid((3, 4, 5), (30.0, 20.0, 10.0), origin=(-15.0, 0.0, 1.0))
    counts = dr.paint(np.array([[12.0, 6.0, 1.5]]), grid)
    dataset = dr.Meshes(grid, {"counts": counts}, {"nbar": 2.0}).to_xarray()
    assert isinstance(dataset["counts"].data, da.Array)
    assert dataset["counts"].sel(x=10.0, y=7.5, z=2.0) == 1 == dataset["counts"].sum()
    assert dataset.x.attrs["units"] == "Mpc/h"
    assert dataset.attrs == {"nbar": 2.0, "box_size": [30, 20, 10], "origin": [-15, 0, 1]}


def test_a_missing_xarray_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"daskrecon\[xarray\]"):
        dr.Meshes(GRID, {"counts": COUNTS}).to_xarray()


def test_a_result_and_its_file_answer_alike(tmp_path):
    counts = np.random.default_rng(0).poisson(2.0, (4, 5, 6))
    result = dr.reconstruct(counts, dr.Grid(counts.shape, 100), dr.demo_data().power)
    result.save(tmp_path / "field.h5")
    stored = pickle.loads(pickle.dumps(dr.read_meshes(tmp_path / "field.h5")))
    for field in (result, stored):
        np.testing.assert_array_equal(field["delta"], result.delta)
        np.testing.assert_array_equal(field.counts, counts)
        assert ("delta" in field, "vx" in field, field.completeness) == (True, False, None)
        assert (field.converged, field.nbar) == (True, result.attrs["nbar"])
        assert set(field.arrays) == {"delta", "counts"}
        with pytest.raises(dr.InputError, match="has no 'vx'; it holds"):
            field["vx"]
    np.testing.assert_array_equal(stored.delta, result.delta)
    assert not hasattr(stored, "vx")
