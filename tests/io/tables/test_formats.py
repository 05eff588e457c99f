"""Table formats, and the finding of columns."""

import gzip

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from table_files import BOX, ROWS, SKY, SUFFIXES, WEIGHTS, save

from daskrecon import InputError
from daskrecon.io.tables import table, text
from daskrecon.io.tables.catalog import read_table_catalog


def csv(tmp_path, header, values=SKY, name="a.csv"):
    np.savetxt(tmp_path / name, values, delimiter=",", header=header, comments="")
    return tmp_path / name


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(table, "PART_ROWS", 30)
    monkeypatch.setattr(text, "PART_BYTES", 2000)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_format_is_told_from_its_content_and_read_in_parts(tmp_path, small_parts, suffix):
    names = np.array([f"NGC {i}" for i in range(ROWS)], "S")
    columns = {"Z": SKY[:, 2], "id": names, "DEC": SKY[:, 1], "w": WEIGHTS, "Ra": SKY[:, 0]}
    path = save(tmp_path / f"a.{suffix}", columns).rename(tmp_path / "no-suffix")
    catalog = read_table_catalog(path, weights="W")
    assert catalog.coordinates == "radec-z"
    assert catalog.positions.numblocks[0] > 2
    np.testing.assert_array_equal(catalog.positions.compute(), SKY)
    np.testing.assert_array_equal(catalog.weights.compute(), WEIGHTS)


def test_files_of_every_format_at_once_on_a_cluster(tmp_path, small_parts, client, monkeypatch):
    monkeypatch.chdir(tmp_path)
    columns = dict(zip("xyz", BOX.T, strict=True))
    paths = [save(tmp_path / f"a.{suffix}", columns).name for suffix in SUFFIXES]
    positions = read_table_catalog(paths).positions
    np.testing.assert_array_equal(positions.compute(), np.tile(BOX, (len(paths), 1)))


def test_vector_columns(tmp_path):
    single = BOX.astype("f4")
    Table({"VEL": -single, "Position": single}, units={"Position": "kpc"}).write(
        tmp_path / "a.fits"
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["halos/centres"] = single.astype(">f4")
    zarr.create_array(tmp_path / "a.zarr", data=single)
    np.save(tmp_path / "a.npy", np.asfortranarray(single))
    pq.write_table(pa.table({"pos": list(single)}), tmp_path / "a.parquet")
    for path in tmp_path.iterdir():
        catalog = read_table_catalog(path)
        assert isinstance(catalog.positions, da.Array)
        assert (catalog.positions.dtype, catalog.positions.shape) == (np.float32, (ROWS, 3))
        np.testing.assert_array_equal(catalog.positions.compute(), single)
    catalog = read_table_catalog(tmp_path / "a.fits", columns="vel")
    np.testing.assert_array_equal(catalog.positions.compute(), -single)
    assert read_table_catalog(tmp_path / "a.fits").header["length_unit"] == "kpc"


def test_a_parquet_directory_is_read_in_the_order_of_its_parts(tmp_path):
    for i, rows in enumerate(np.array_split(BOX, 12)):
        pd.DataFrame(rows, columns=list("xyz")).to_parquet(tmp_path / f"part.{i}.parquet")
    np.testing.assert_array_equal(read_table_catalog(tmp_path).positions.compute(), BOX)


def test_fits_scaling_nulls_extensions_and_gzip(tmp_path):
    cz = MaskedColumn(np.arange(ROWS, dtype="i4"), mask=np.arange(ROWS) == 7)
    rows = fits.table_to_hdu(Table({"ra": np.arange(ROWS, dtype="i2"), "dec": SKY[:, 1], "cz": cz}))
    notes = fits.table_to_hdu(Table({"note": ["first"]}))
    fits.HDUList([fits.PrimaryHDU(), notes, rows]).writeto(tmp_path / "a.fits")
    fits.setval(tmp_path / "a.fits", "TSCAL1", value=0.5, ext=2)
    (tmp_path / "b").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    expected = np.column_stack([np.arange(ROWS) / 2, SKY[:, 1], cz.astype(float).filled(np.nan)])
    for name in ("a.fits", "b"):
        positions = read_table_catalog(tmp_path / name).positions
        np.testing.assert_array_equal(positions.compute(), expected)


@pytest.mark.parametrize(
    ("header", "options", "coordinates", "order"),
    [
        ("z,dec,ra,w", {}, "radec-z", [2, 1, 0]),
        ("RAJ2000,DEJ2000,z_err,zspec", {}, "radec-z", [0, 1, 3]),
        ("ra,dec,z_cmb,z", {}, "radec-z", [0, 1, 3]),
        ("ra,dec,z,cz", {"coordinates": "radec-cz"}, "radec-cz", [0, 1, 3]),
        ("GLAT,GLON,B,vcmb", {}, "galactic-cz", [1, 0, 3]),
        ("b,l,z [km/s],w", {}, "galactic-cz", [1, 0, 2]),
        ("lat,lon,z,w", {"coordinates": "radec-z"}, "radec-z", [1, 0, 2]),
        ("id,Z,Y,X", {}, "xyz", [3, 2, 1]),
        ("pos_x,pos_y,pos_z,redshift", {}, "xyz", [0, 1, 2]),
        ("a,b,c,d", {"columns": "D, a,2", "coordinates": "galactic-z"}, "galactic-z", [3, 0, 2]),
        ("z1,z2,dec,ra", {"columns": [3, 2, "z2"], "coordinates": "radec-z"}, "radec-z", [3, 2, 1]),
        ("x,y,z,w", {"columns": "z,y,x"}, "xyz", [2, 1, 0]),
        ("", {"coordinates": "radec-cz"}, "radec-cz", [0, 1, 2]),
    ],
)
def test_columns_are_found_by_name_or_as_told(tmp_path, header, options, coordinates, order):
    values = np.column_stack([BOX, WEIGHTS])
    catalog = read_table_catalog(csv(tmp_path, header, values), **options)
    assert catalog.coordinates == coordinates
    np.testing.assert_array_equal(catalog.positions.compute(), values[:, order])


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("", {}, "5 columns have no names.*columns="),
        ("a,b,c,d,e", {}, "cannot tell which columns.*0 a, 1 b"),
        ("ra,dec,z_cmb,z_helio,w", {}, "z_cmb .* and z_helio .* could each be"),
        ("ra,dec,z,Z,w", {}, "could each be"),
        ("x,y,z,ra,dec", {}, "both Cartesian and sky.*coordinates="),
        ("ra,dec,z,a,b", {"coordinates": "xyz"}, "cannot tell which columns hold xyz"),
        ("ra,dec,z,a,b", {"coordinates": "radec-cz"}, "cannot tell"),
        ("ra,dec,z,a,b", {"columns": "dec,ra,z"}, "longitude first"),
        ("ra,dec,z,a,b", {"columns": "ra,dec,a"}, "may be sky positions"),
        ("x,y,z,a,b", {"columns": "x,y"}, "three different columns"),
        ("x,y,z,a,b", {"columns": "x,y,0"}, "three different columns"),
        ("x,y,z,a,b", {"columns": "0,1,5"}, "no column 5"),
        ("x,y,z,a,b", {"weights": "mass"}, "no column 'mass'"),
        ("x,y,z,a,b", {"coordinates": "polar"}, "unknown coordinates"),
        ("x [kpc],y [Mpc],z [Mpc],a,b", {}, "different units"),
        ("ra [pix],dec,z,a,b", {}, "cannot be turned into degrees"),
        ("ra,dec,z [Mpc],a,b", {}, "is no redshift"),
    ],
)
def test_a_choice_of_columns_is_never_guessed(tmp_path, header, options, message):
    with pytest.raises(InputError, match=message):
        read_table_catalog(csv(tmp_path, header, np.column_stack([BOX, BOX[:, :2]])), **options)


@pytest.mark.parametrize("scale", [1, 3e5])
def test_unnamed_sky_positions_do_not_pass_for_a_box(tmp_path, scale):
    np.save(tmp_path / "a.npy", SKY * [1, 1, scale])
    for path in (tmp_path / "a.npy", csv(tmp_path, "", SKY * [1, 1, scale])):
        with pytest.raises(InputError, match="may be sky positions"):
            read_table_catalog(path)
        assert read_table_catalog(path, coordinates="xyz").coordinates == "xyz"


def test_an_unnamed_id_does_not_pass_for_a_coordinate(tmp_path):
    path = csv(tmp_path, "", np.column_stack([np.arange(ROWS), BOX]))
    with pytest.raises(InputError, match="row number or an ID"):
        read_table_catalog(path, coordinates="xyz")


def test_stated_units_are_converted(tmp_path):
    values = np.column_stack([SKY[:, 0] / 15, np.radians(SKY[:, 1]), SKY[:, 2] * 1000])
    rows = Table(values, names=["ra", "dec", "cz"], units=["hourangle", "rad", "m/s"])
    rows.write(tmp_path / "a.ecsv")
    for path in (tmp_path / "a.ecsv", csv(tmp_path, "ra (hours),dec_rad,cz[m/s]", values)):
        np.testing.assert_allclose(read_table_catalog(path).positions.compute(), SKY, rtol=1e-14)


def test_files_must_agree(tmp_path):
    box, sky = csv(tmp_path, "x,y,z"), csv(tmp_path, "ra,dec,z", name="b.csv")
    with pytest.raises(InputError, match="differ in their coordinates"):
        read_table_catalog([box, sky])
    with pytest.raises(InputError, match="differ in their length unit"):
        read_table_catalog([box, csv(tmp_path, "x_kpc,y_kpc,z_kpc", name="c.csv")])


@pytest.mark.parametrize("suffix", ["fits", "h5", "parquet", "npy"])
def test_a_truncated_file_is_refused_at_once(tmp_path, suffix):
    path = save(tmp_path / f"a.{suffix}", dict(zip("xyz", np.tile(BOX.T, 10), strict=True)))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=f"a.{suffix}.*truncated"):
        read_table_catalog(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (BOX.T, "transpose"),
        (np.zeros((4, 4, 4)), r"shape \(4, 4, 4\)"),
        (BOX[:, :2], "2 columns of numbers"),
        (BOX[:0], "no rows"),
        (np.array([{}]), "pickled"),
    ],
)
def test_arrays_that_are_no_catalogue(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_table_catalog(tmp_path / "a.npy")


def test_columns_of_different_lengths(tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file.update({"x": BOX[:, 0], "y": BOX[:, 1], "z": BOX[1:, 2]})
    with pytest.raises(InputError, match="z has 100"):
        read_table_catalog(path)


def test_real_catalogues(data):
    folder = data / "catalogues"
    path = folder / "2MRS_group_member_catalog.dat"
    catalog = read_table_catalog(path)
    assert catalog.coordinates == "galactic-cz"
    np.testing.assert_array_equal(catalog.positions.compute(), np.loadtxt(path, usecols=(2, 1, 3)))

    path = folder / "Mr19_mock_northonly.rdcz.dat"
    catalog = read_table_catalog(path, coordinates="radec-cz")
    assert catalog.weights is None
    np.testing.assert_array_equal(catalog.positions.compute(), np.loadtxt(path)[:, :3])

    catalog = read_table_catalog(folder / "Mr19_randoms.fits")
    assert (catalog.coordinates, catalog.positions.shape) == ("radec-cz", (909344, 3))
    expected = fits.getdata(folder / "Mr19_randoms.fits")["CZ"]
    np.testing.assert_array_equal(catalog.positions[:, 2].compute(), expected)

    positions = read_table_catalog(folder / "Mr19_box.npy").positions
    np.testing.assert_array_equal(positions.compute(), np.load(folder / "Mr19_box.npy"))


def test_gaps_that_would_read_as_zeros(tmp_path):
    with h5py.File(tmp_path / "unwritten.h5", "w") as file:
        file.create_dataset("pos", BOX.shape, "f8", chunks=(10, 3))[:20] = BOX[:20]
    with pytest.raises(InputError, match="part of pos was never written"):
        read_table_catalog(tmp_path / "unwritten.h5")
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        layout = h5py.VirtualLayout(BOX.shape, "f8")
        layout[:] = h5py.VirtualSource("gone.h5", "pos", BOX.shape)
        file.create_virtual_dataset("pos", layout)
    with pytest.raises(InputError, match=r"gone\.h5, which is missing"):
        read_table_catalog(tmp_path / "virtual.h5")
    zarr.create_array(tmp_path / "a.zarr", shape=BOX.shape, dtype="f8", chunks=(60, 3))[:] = BOX
    (tmp_path / "a.zarr/c/1/0").unlink()
    with pytest.warns(UserWarning, match="lacks 1 of its 2 chunks"):
        read_table_catalog(tmp_path / "a.zarr")


def test_hdf5_rows_of_an_array_type(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("pos", (len(BOX),), "3f8")[...] = BOX
    np.testing.assert_array_equal(read_table_catalog(tmp_path / "a.h5").positions, BOX)
