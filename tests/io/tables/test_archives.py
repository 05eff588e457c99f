"""Tables as archives and notebooks hand them over, and cuts and weights on their columns."""

import dask.dataframe as dd
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from table_files import BOX, ROWS, SKY, SUFFIXES, WEIGHTS, save

import daskrecon as dr
from daskrecon.io.locations.paths import locate
from daskrecon.io.tables import table
from daskrecon.io.tables.catalog import read_table_catalog
from daskrecon.io.tables.writing import write_with_columns

KINDS = np.array([b"GALAXY", b"QSO", b"GALAXY"] * ROWS)[:ROWS]
FLAGS = (np.arange(ROWS) % 4).astype(np.int16)
COLUMNS = dict(zip(("RA", "DEC", "Z"), SKY.T, strict=True))
MORE = COLUMNS | {"WEIGHT_CP": WEIGHTS, "WEIGHT_FKP": WEIGHTS**2, "ZWARN": FLAGS, "class": KINDS}
OPTIONS = {"where": "ZWARN == 0 and class == 'GALAXY'", "weights": "2*(WEIGHT_CP + zwarn + 1)"}
KEPT = (FLAGS == 0) & (KINDS == b"GALAXY")


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(table, "PART_ROWS", 40)


def check_cut(catalog):
    np.testing.assert_allclose(catalog.positions.compute(), SKY[KEPT], rtol=1e-12)
    np.testing.assert_allclose(catalog.weights.compute(), 2 * (WEIGHTS[KEPT] + 1))
    np.testing.assert_allclose(catalog.column("WEIGHT_FKP").compute(), WEIGHTS[KEPT] ** 2)
    assert catalog.header["unused_weights"] == "WEIGHT_FKP"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_cuts_and_weights_in_every_format_on_disk_and_behind_a_url(tmp_path, suffix):
    path = save(tmp_path / f"a.{suffix}", MORE)
    check_cut(dr.read_catalog(path, **OPTIONS))
    for file in filter(lambda file: file.is_file(), tmp_path.rglob("*")):
        locate(f"memory://{file}").write_bytes(file.read_bytes())
    check_cut(read_table_catalog(f"memory://{path}", **OPTIONS))
    write_with_columns(f"memory://{path}", tmp_path / f"b.{suffix}", {"n": np.arange(ROWS)})
    again = dr.read_catalog(tmp_path / f"b.{suffix}", weights="n")
    np.testing.assert_array_equal(again.weights.compute(), np.arange(ROWS))


@pytest.mark.parametrize("order", "CF")
def test_a_plain_array_behind_a_url(tmp_path, order):
    np.save(tmp_path / "a.npy", np.asarray(BOX, order=order))
    locate(f"memory://{tmp_path}/a.npy").write_bytes((tmp_path / "a.npy").read_bytes())
    catalog = dr.read_catalog(f"memory://{tmp_path}/*.npy", where="col2 > 50")
    np.testing.assert_array_equal(catalog.positions.compute(), BOX[BOX[:, 2] > 50])


@pytest.mark.parametrize(
    "form",
    [
        dict,
        Table,
        lambda rows: Table(rows).as_array(),
        lambda rows: Table(rows).to_pandas(),
        lambda rows: dd.from_pandas(Table(rows).to_pandas().astype({"class": str}), 3),
    ],
)
def test_tables_in_memory(form):
    check_cut(dr.read_catalog(form(MORE | {"class": KINDS.astype(str)}), **OPTIONS))


def test_units_and_masks_in_memory_and_on_workers(client):
    rows = QTable([np.radians(SKY[:, 0]), SKY[:, 1]], names=["ra", "dec"], units=["rad", "deg"])
    rows["z"] = MaskedColumn(SKY[:, 2], mask=FLAGS == 1)
    wanted = np.column_stack([SKY[:, :2], np.where(FLAGS == 1, np.nan, SKY[:, 2])])
    np.testing.assert_allclose(dr.read_catalog(rows).positions.compute(), wanted)


@pytest.mark.parametrize("format", ["votable", "ascii.ipac"])
def test_formats_that_astropy_reads(tmp_path, format):
    Table(MORE).write(tmp_path / "a.dat", format=format)
    check_cut(dr.read_catalog(tmp_path / "a.dat", **OPTIONS))
    write_with_columns(tmp_path / "a.dat", tmp_path / "b.fits", {"n": np.arange(ROWS)})
    assert Table.read(tmp_path / "b.fits").colnames == [*MORE, "n"]


@pytest.mark.parametrize(
    ("format", "sep"),
    [("ascii.tab", " "), ("csv", ":"), ("ascii.basic", ":"), ("csv", None), ("fits", " ")],
)
def test_sexagesimal_angles(tmp_path, format, sep):
    rows = np.vstack([[15.0, -0.5, 0.01], SKY[:20]])
    sky, style = SkyCoord(*rows.T[:2], unit="deg"), {"pad": True} | ({"sep": sep} if sep else {})
    angles = [sky.ra.to_string("hourangle", **style), sky.dec.to_string(alwayssign=True, **style)]
    path = tmp_path / "a.dat"
    Table([*angles, rows[:, 2]], names=["RAJ2000", "DEJ2000", "z"]).write(path, format=format)
    np.testing.assert_allclose(dr.read_catalog(path).positions.compute(), rows, atol=1e-7)


def test_a_magnitude_is_no_redshift():
    rows = COLUMNS | {"Z": 14 + 4 * WEIGHTS}
    catalog = dr.read_catalog(rows | {"z_spec": SKY[:, 2]})
    np.testing.assert_array_equal(catalog.positions.compute(), SKY)
    with pytest.raises(dr.InputError, match="looks like a magnitude"):
        dr.read_catalog(rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "class == GALAXY"}, "no column 'GALAXY'"),
        ({"where": "ZWARN"}, "neither true nor false"),
        ({"weights": "class"}, "is text"),
        ({"weights": "WEIGHT*CP"}, "no column 'WEIGHT'"),
    ],
)
def test_bad_expressions_fail_at_once(options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.read_catalog(MORE, **options)


def test_real_archive_exports(data):
    path = data / "catalogues" / "vizier_drofus.tsv"
    decimal, sexagesimal = (
        dr.read_catalog(path, columns=f"{a}RAJ2000,{a}DEJ2000,Vt", coordinates="radec-z")
        for a in ("_", "")
    )
    assert decimal.positions.compute().shape == (50, 3)
    np.testing.assert_allclose(sexagesimal.positions.compute(), decimal.positions, atol=1e-6)
    ned = dr.read_catalog(data / "catalogues" / "ned_votable.xml")
    assert (ned.coordinates, ned.positions.compute().shape) == ("radec-z", (475, 3))
