"""Our mesh files, as xarray, yt and VTK see them."""

import importlib
import json
import tomllib
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray

import daskrecon as dr

GRID = dr.Grid((5, 6, 7), (10, 18, 28), origin=(-4, 100, -14))
ATTRS = {"converged": True, "frame": "galactic", "source": "Ω <a&b>.fits", "range": [0.5, 2]}
# The centre of cell [1, 4, 2].
PLACE = {"x": -1.0, "y": 113.5, "z": -4.0}


@pytest.fixture(scope="module")
def meshes():
    delta = np.random.default_rng(0).normal(size=GRID.shape).astype(np.float32)
    counts = np.arange(GRID.size).reshape(GRID.shape)
    arrays = {"delta": delta, "vx": 300.0 * delta, "counts": counts}
    lazy = {name: da.from_array(array, ((1, 4), (4, 2), 7)) for name, array in arrays.items()}
    return dr.Meshes(GRID, lazy, ATTRS)


def assert_placed(dataset, meshes):
    assert dataset["delta"].dims == ("x", "y", "z")
    assert [dataset[axis].attrs["units"] for axis in "xyz"] == ["Mpc/h"] * 3
    assert (dataset["vx"].attrs["units"], dataset["delta"].attrs["units"]) == ("km/s", "1")
    assert dataset["counts"].sel(PLACE) == meshes["counts"][1, 4, 2].compute()
    np.testing.assert_array_equal(dataset["delta"], meshes["delta"])
    assert dataset.attrs["source"] == ATTRS["source"]


# netCDF4's wheels say this of any newer NumPy.
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.h5", {"engine": "h5netcdf"}),
        ("m.h5", {"engine": "netcdf4"}),
        ("m.nc", {}),
        ("m.zarr", {"engine": "zarr", "consolidated": False}),
    ],
)
def test_xarray_finds_a_cell_by_its_place(meshes, tmp_path, name, options):
    dr.write_meshes(tmp_path / name, meshes)
    with xarray.open_dataset(tmp_path / name, **options) as dataset:
        assert_placed(dataset, meshes)
    again = dr.read_meshes(tmp_path / name)
    assert (again.grid, set(again.arrays), again.converged) == (GRID, set(meshes.arrays), True)


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_any_attributes_pass_through_xarray_into_netcdf(meshes, tmp_path, engine):
    odd = {"flags": [True, False], "seed": 2**70, "mixed": [1, "a"], "none": None, "map": {"a": 1}}
    dataset = dr.Meshes(GRID, meshes.arrays, ATTRS | odd).to_xarray()
    dataset.to_netcdf(tmp_path / "m.nc", engine=engine)
    with xarray.open_dataset(tmp_path / "m.nc") as stored:
        assert_placed(stored, meshes)
        assert int(stored.attrs["seed"]) == 2**70
    again = dr.read_meshes(tmp_path / "m.nc")
    assert (again.grid, again.attrs["flags"], again.converged) == (GRID, [1, 0], True)


@pytest.mark.parametrize("suffix", [".h5", ".zarr"])
def test_an_array_may_have_the_name_of_an_axis(meshes, tmp_path, suffix):
    dr.write_meshes(tmp_path / f"m{suffix}", GRID, {"z": meshes["delta"]})
    np.testing.assert_array_equal(dr.read_meshes(tmp_path / f"m{suffix}")["z"], meshes["delta"])


@pytest.fixture(scope="module")
def yt():
    """yt with our entry point loaded, as it is once the package is installed."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    module, _, name = project["entry-points"]["yt.frontends"]["daskrecon"].partition(":")
    assert hasattr(importlib.import_module(module), name)
    return importlib.import_module("yt")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["m.h5", "m.zarr", "m.fits"])
def test_yt_finds_a_cell_by_its_place(yt, meshes, tmp_path, monkeypatch, name):
    dr.write_meshes(tmp_path / name, meshes)
    monkeypatch.setattr("daskrecon.engine.chunks._SMALLEST_CHUNK", 64)
    dataset = yt.load(tmp_path / name)
    assert dataset.index.num_grids > 1
    np.testing.assert_allclose(dataset.domain_left_edge.to("Mpc/h"), GRID.origin)
    point = dataset.point(dataset.arr(list(PLACE.values()), "Mpc/h"))
    wanted = 1000 * meshes["vx"][1, 4, 2].compute()
    assert point["stream", "vx"].to("m/s").item() == pytest.approx(wanted)
    whole = dataset.covering_grid(0, dataset.domain_left_edge, GRID.shape)
    np.testing.assert_array_equal(whole["stream", "delta"], meshes["delta"])


@pytest.mark.slow
def test_yts_own_reader_has_our_fits_in_its_order_of_axes(yt, meshes, tmp_path):
    dr.write_meshes(tmp_path / "m.fits", meshes)
    dataset = yt.frontends.fits.data_structures.YTFITSDataset(str(tmp_path / "m.fits"))
    point = dataset.point(dataset.arr(list(PLACE.values())[::-1], "Mpc/h"))
    assert point["fits", "vx"].to("km/s").item() == pytest.approx(meshes["vx"][1, 4, 2].compute())


@pytest.mark.slow
def test_yt_still_reads_other_programs_files_itself(yt, tmp_path):
    name = yt.save_as_dataset({}, str(tmp_path / "other.h5"), {"a": yt.YTArray([1.0, 2.0], "km")})
    assert yt.load(name).data["data", "a"].to("m").d.tolist() == [1000, 2000]


@pytest.mark.slow
def test_vtk_finds_a_cell_by_its_place(meshes, tmp_path, scheduler):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLImageDataReader()
    from vtkmodules.util.numpy_support import vtk_to_numpy

    dr.write_meshes(tmp_path / "m.vti", meshes, {'δ > "0"': meshes["delta"] > 0})
    reader.SetFileName(str(tmp_path / "m.vti"))
    reader.Update()
    image = reader.GetOutput()
    assert image.GetBounds() == (-4, 6, 100, 118, -14, 14)
    index, cells = [0, 0, 0], image.GetCellData()
    image.ComputeStructuredCoordinates(list(PLACE.values()), index, [0.0] * 3)
    assert cells.GetArray("counts").GetValue(image.ComputeCellId(index)) == 1 * 42 + 4 * 7 + 2
    for name, wanted in (("vx", meshes["vx"]), ('δ > "0"', meshes["delta"] > 0)):
        np.testing.assert_array_equal(vtk_to_numpy(cells.GetArray(name)), wanted.T.ravel())
    speed = cells.GetArray("vx")
    assert speed.GetInformation().Get(speed.UNITS_LABEL()) == "km/s"
    stored = image.GetFieldData().GetAbstractArray("attributes").GetValue(0)
    assert json.loads(stored).items() >= ATTRS.items()
    with pytest.raises(dr.InputError, match="not read back"):
        dr.read_meshes(tmp_path / "m.vti")
