"""A result, in memory or in its file, goes wherever a mesh does."""

import dask.array as da
import numpy as np
import pytest

import daskrecon as dr

GRID = dr.Grid(8, 100.0, origin=-50.0)
COUNTS = np.random.default_rng(0).poisson(3.0, GRID.shape)


def test_a_result_is_scored_and_read_out():
    result = dr.reconstruct(COUNTS, GRID, None, nbar=2.0, filter="inverse-weighting")
    delta = COUNTS / 2 - 1
    assert dr.compare(result, delta + 0.5).d_euc == pytest.approx(0.5)
    assert dr.compare(delta, result).r == pytest.approx(1)
    columns = dr.readout_catalog(result, np.array([[-49.0, -30.0, 49.0]]))
    assert columns["delta"].compute() == pytest.approx([delta[0, 1, 7]])


@pytest.mark.parametrize("filter", ["wiener", "inverse-weighting"])
def test_an_estimated_nbar_is_not_inherited(cli, tmp_path, monkeypatch, filter):
    monkeypatch.chdir(tmp_path)

    def nbar(source, output, *flags):
        common = ("--power", dr.demo_data().power, "--filter", filter, "-o", output)
        assert cli("reconstruct", source, *flags, *common).status == 0
        return dr.read_meshes(output).attrs["nbar"]

    dr.write_meshes("counts.h5", GRID, {"counts": COUNTS})
    assert nbar("counts.h5", "biased.h5", "--bias-exponent", 1.5) < 0.95 * COUNTS.mean()
    assert nbar("biased.h5", "plain.zarr") == pytest.approx(COUNTS.mean())
    assert nbar("plain.zarr", "given.h5", "--nbar", 2.5) == 2.5
    assert nbar("given.h5", "kept.h5", "--bias-exponent", 1.5) == 2.5


@pytest.mark.parametrize("kind", ["slices", "sky-slice", "wedge"])
def test_pictures_mark_a_partial_result(kind):
    arrays = {"delta": COUNTS / 3, "completeness": np.ones(GRID.shape)}
    for converged, title in ((True, ""), (False, "Not converged: a partial result")):
        meshes = dr.Meshes(GRID, arrays, {"frame": "galactic", "converged": converged})
        assert dr.plot(lazy(meshes), kind).get_suptitle() == title


def test_slices_say_which_field_is_partial():
    fields = {
        name: lazy(dr.Meshes(GRID, {"delta": COUNTS / 3}, {"converged": name == "good"}))
        for name in ("short", "good")
    }
    assert dr.plot(fields, "slices").get_suptitle() == "Not converged: a partial result (short)"


def lazy(meshes):
    arrays = {name: da.from_array(array) for name, array in meshes.arrays.items()}
    return dr.Meshes(meshes.grid, arrays, meshes.attrs)


def test_a_narrow_sky_scale_has_plain_labels():
    arrays = {"delta": COUNTS / 6, "completeness": np.ones(GRID.shape)}
    figure = dr.plot(lazy(dr.Meshes(GRID, arrays, {"frame": "galactic"})), "wedge")
    figure.draw_without_rendering()
    labels = {text.get_text() for text in figure.axes[-1].get_yticklabels(which="both")}
    assert "2" in labels
    assert not any("$" in label for label in labels)
