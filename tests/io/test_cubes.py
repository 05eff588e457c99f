import json
import warnings
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrecon as dr

GRID = dr.Grid((7, 6, 5), (70.0, 48.0, 45.0), (-1.0, 0.0, 2.0))
DENSITY = np.random.default_rng(0).lognormal(size=GRID.shape)
DELTA = DENSITY / DENSITY.mean() - 1


def save(path, values):
    if path.suffix == ".npy":
        np.save(path, values)
    else:
        fits.writeto(path, values)
    return path


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("c.npy", DENSITY),
        ("c.npy", np.asfortranarray(DENSITY)),
        ("c.npy", DENSITY.astype(">f4")),
        ("c.fits", DENSITY),
    ],
)
def test_a_density_becomes_its_overdensity(tmp_path, name, stored):
    path = save(tmp_path / name, stored)
    cube = dr.read_meshes(path, as_="density", box=GRID.box, origin=GRID.origin, chunks=(3, 2))
    assert cube.grid == GRID
    np.testing.assert_allclose(cube["delta"], DELTA, atol=1e-5)


def test_unsigned_counts_in_fits_keep_their_values(tmp_path):
    counts = (DENSITY * 3000).astype(np.uint16)
    cube = dr.read_meshes(save(tmp_path / "c.fits", counts), as_="counts", box=10, chunks=(2, 2))
    np.testing.assert_array_equal(cube["counts"], counts)


def test_a_fits_header_gives_the_box_and_the_axes(tmp_path):
    header = fits.Header({"CTYPE1": "X", "CTYPE2": "Y", "CTYPE3": "Z"})
    header["BOXSIZE"] = (50_000, "[kpc/h]")
    fits.writeto(path := tmp_path / "c.fits", DELTA.T, header)
    cube = dr.read_meshes(path, as_="delta", chunks=(2, 3))
    assert cube.grid.box == (50, 50, 50)
    np.testing.assert_array_equal(cube["delta"], DELTA)
    with pytest.warns(dr.DaskreconWarning, match="60 Mpc/h, replaces the header's 50"):
        assert dr.read_meshes(path, as_="delta", box=60).grid.box == (60, 60, 60)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (DELTA, {"box": 10}, "say what it holds with as_="),
        (DELTA, {"as_": "delta"}, "give box="),
        (DELTA, {"as_": "rho", "box": 10}, "must be one of"),
        (DELTA, {"as_": "density", "box": 10}, "no density.*as_=.delta"),
        (DELTA * np.nan, {"as_": "delta", "box": 10}, "NaN"),
    ],
)
def test_nothing_about_a_cube_is_guessed(tmp_path, values, options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.read_meshes(save(tmp_path / "c.npy", values), **options)


def test_a_density_given_as_delta_is_a_warning(tmp_path):
    with pytest.warns(dr.DaskreconWarning, match="as_=.density"):
        dr.read_meshes(save(tmp_path / "c.npy", DELTA + 1), as_="delta", box=10)


def test_fits_output_is_what_astropy_reads(tmp_path, scheduler):
    counts = (DENSITY * 5).astype(np.int64)
    arrays = {"delta": da.from_array(DELTA.astype("f4"), ((3, 4), (1, 5), 5)), "counts": counts}
    attrs = {"source": "é'" * 90, "history": list(range(60)), "converged": True}
    dr.write_meshes(path := tmp_path / "out.fits", GRID, arrays, attrs)
    with fits.open(path) as file:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in file] == [(1, 1)] * 2
        file.verify("exception")
        np.testing.assert_array_equal(file["delta"].data, DELTA.astype("f4"))
        np.testing.assert_array_equal(file["counts"].data, counts)
        assert WCS(file["counts"].header).wcs_pix2world([[4, 0, 1]], 0).tolist() == [[42.5, 4, 14]]
    meshes = dr.read_meshes(path, chunks=(2, 2))
    assert meshes.grid == GRID
    assert {name: meshes.attrs[name] for name in attrs} == attrs
    np.testing.assert_array_equal(meshes["counts"], counts)


@pytest.mark.filterwarnings("ignore")
def test_a_flipped_byte_in_our_fits_is_an_error_that_names_the_file(tmp_path):
    arrays = {"counts": (DENSITY * 5).astype(np.uint8), "delta": DELTA}
    dr.write_meshes(path := tmp_path / "out.fits", GRID, arrays, {"nbar": 2.5})
    sound = path.read_bytes()
    with fits.open(path) as file:
        values = [hdu.fileinfo()["datLoc"] + i for hdu in file for i in (0, 101, hdu.size - 1)]
    assert read_or_refuse(path, sound).keys() == arrays.keys()
    for place in (*values, sound.index(b"2.5"), sound.index(b"DASKREC"), sound.index(b"delta")):
        altered = bytearray(sound)
        altered[place] ^= 1
        assert read_or_refuse(path, altered) is None


def test_our_fits_opens_after_an_edit_that_renews_its_checksums(tmp_path):
    dr.write_meshes(path := tmp_path / "out.fits", GRID, {"delta": DELTA})
    with fits.open(path, mode="update") as file:
        file[0].data *= 2
        file[0].header["OBSERVER"] = "anyone"
    np.testing.assert_array_equal(dr.read_meshes(path)["delta"], 2 * DELTA)


def test_cubes_behind_a_url(tmp_path):
    dr.write_meshes("memory://cubes/a.fits", GRID, {"delta": DELTA}, overwrite=True)
    fsspec.filesystem("memory").put(str(save(tmp_path / "b.npy", DELTA)), "/cubes/b.npy")
    np.testing.assert_array_equal(dr.read_meshes("memory://cubes/a.fits")["delta"], DELTA)
    bare = dr.read_meshes("memory://cubes/b.npy", as_="delta", box=1)
    np.testing.assert_array_equal(bare["delta"], DELTA)


def test_commands_take_cubes(tmp_path, cli):
    truth, field = save(tmp_path / "truth.npy", DENSITY), tmp_path / "field.fits"
    place = ("--box", *GRID.box, "--origin", *GRID.origin)
    assert cli("grid", truth, "--as", "density", *place, "-o", field).status == 0
    np.testing.assert_allclose(fits.getdata(field), DELTA, atol=1e-12)
    scores = json.loads(cli("compare", field, "--truth", truth, "--as", "density", "--json").out)
    assert scores == pytest.approx({"r": 1, "d_euc": 0}, abs=1e-6)
    assert "--as" in cli("compare", field, "--truth", truth).err
    assert "leave out --as" in cli("compare", field, "--truth", field, "--as", "delta").err
    flow = tmp_path / "flow.h5"
    assert cli("velocity", truth, "--as", "density", "--box", *GRID.box, "-o", flow).status == 0
    np.testing.assert_allclose(dr.read_meshes(flow)["vx"], dr.velocity(field)["vx"], atol=1e-6)
    facts = json.loads(cli("info", truth, "--json").out)
    assert (facts["kind"], facts["shape"]) == ("bare cube", [7, 6, 5])


@pytest.fixture(scope="module")
def specimens(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cubes")
    dr.write_meshes(folder / "a.fits", GRID, {"counts": DENSITY, "completeness": DENSITY})
    return {
        path: path.read_bytes() for path in (folder / "a.fits", save(folder / "b.npy", DENSITY))
    }


def read_or_refuse(path, content):
    path.write_bytes(content)
    try:
        cube = dr.read_meshes(path, **{"as_": "counts", "box": 1} if path.suffix == ".npy" else {})
        return {name: array.compute() for name, array in cube.arrays.items()}
    except dr.InputError as error:
        assert path.name in str(error)
        return None


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(which=st.integers(0, 1), share=st.floats(0, 0.9999))
def test_a_truncated_cube_is_refused(specimens, which, share):
    path, content = list(specimens.items())[which]
    found = read_or_refuse(path, content[: int(share * len(content))])
    # Only FITS's padding can go unmissed.
    if found is not None:
        assert found.keys() == {"counts", "completeness"}
        np.testing.assert_array_equal(found["completeness"], DENSITY)


@pytest.mark.filterwarnings("ignore")
@settings(derandomize=True, deadline=None, max_examples=120, database=None)
@given(which=st.integers(0, 1), place=st.integers(0, 1800), junk=st.integers(0, 255))
def test_an_altered_header_gives_a_cube_or_an_input_error(specimens, which, place, junk):
    path, content = list(specimens.items())[which]
    altered = bytearray(content)
    altered[place % 128 if which else place] = junk
    found = read_or_refuse(path, altered)
    assert found is None or all(array.ndim == 3 for array in found.values())


POWER = dr.PowerSpectrum(np.geomspace(1e-3, 30, 20), np.full(20, 300.0))


@pytest.mark.parametrize(
    ("filter", "data"), [("lognormal-additive", DELTA), ("log-wiener", DELTA + 1)]
)
def test_a_density_cube_is_a_measured_field(tmp_path, filter, data):
    cube = dr.read_meshes(save(tmp_path / "c.npy", DENSITY), as_="density", box=GRID.box)
    options = {"power": POWER, "noise": 0.5, "filter": filter}
    expected = dr.reconstruct_field(data, cube.grid, **options).delta
    np.testing.assert_allclose(dr.reconstruct_field(cube, **options).delta, expected, atol=1e-3)
    with pytest.raises(dr.InputError, match="a density field and no 'counts'; give filter="):
        dr.reconstruct(cube, power=POWER)


def test_a_density_stored_as_counts_is_a_warning(tmp_path):
    dr.write_meshes(path := tmp_path / "rho.h5", GRID, {"counts": DELTA + 1})
    with pytest.warns(dr.DaskreconWarning, match="210 of the 210 .* no whole number.*as_=.density"):
        dr.reconstruct(path, filter="inverse-weighting")
    np.testing.assert_allclose(dr.read_meshes(path, as_="density")["delta"], DELTA, atol=1e-12)
    with warnings.catch_warnings(action="error"):
        dr.reconstruct(np.rint(DENSITY * 3), GRID, filter="inverse-weighting")


@pytest.mark.parametrize("layout", ["v1", "v1-checksums"])
def test_released_fits_opens(layout):
    released = Path(__file__).parents[1] / "released"
    meshes = dr.read_meshes(released / layout / "counts.fits")
    twin = dr.read_meshes(released / "v1/counts.h5")
    assert (meshes.grid, meshes.attrs["nbar"]) == (twin.grid, 3.0)
    for name in ("counts", "completeness"):
        np.testing.assert_array_equal(meshes[name], twin[name])
