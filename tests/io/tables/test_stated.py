"""What a file states is used: units, frames, and where its rows and columns are."""

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from table_files import ROWS, SKY

import daskrecon as dr
from daskrecon.io.locations.paths import locate
from daskrecon.io.tables import table
from daskrecon.io.tables.writing import write_with_columns

RA, DEC, Z = SKY.T
ICRS = SkyCoord(RA, DEC, unit="deg")
COLUMNS = {"ra": RA, "dec": DEC, "z": Z}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(table, "PART_ROWS", 40)


def save(rows, path):
    options = {"path": "group/rows", "serialize_meta": True} if path.suffix == ".hdf5" else {}
    rows.write(path, **options)
    return path


def assert_is_the_sky(source, **options):
    catalog = dr.read_catalog(source, **options)
    rows = catalog.positions.compute()
    assert catalog.coordinates == "radec-z"
    assert SkyCoord(*rows.T[:2], unit="deg").separation(ICRS).arcsec.max() < 0.1
    np.testing.assert_allclose(rows[:, 2], Z, rtol=1e-6)


@pytest.mark.parametrize("suffix", ["parquet", "hdf5"])
def test_astropys_units_are_read_and_written_on(tmp_path, suffix):
    rows = Table({"ra": RA / 15 * u.hourangle, "dec": DEC * 60 * u.arcmin, "z": Z})
    assert_is_the_sky(path := save(rows, tmp_path / f"a.{suffix}"))
    for name in ("b.fits", "b.csv", f"b.{suffix}"):
        write_with_columns(path, tmp_path / name, {"n": np.arange(ROWS)})
        assert_is_the_sky(tmp_path / name)


def test_units_in_a_parquet_files_votable(tmp_path):
    fields = '<FIELD name="ra" datatype="double" unit="rad"/><FIELD name="z" datatype="double"/>'
    xml = f"<VOTABLE><RESOURCE><TABLE>{fields}</TABLE></RESOURCE></VOTABLE>"
    metadata = {"IVOA.VOTable-Parquet.content": xml}
    pq.write_table(pa.table(COLUMNS | {"ra": np.radians(RA)}, metadata=metadata), tmp_path / "a.pq")
    assert_is_the_sky(tmp_path / "a.pq")


def in_frame(frame, **attributes):
    return ICRS.transform_to(SkyCoord(0, 0, unit="deg", frame=frame, **attributes).frame)


@pytest.mark.parametrize("suffix", ["", "ecsv", "fits", "hdf5", "parquet"])
@pytest.mark.parametrize(
    ("frame", "attributes"),
    [
        ("icrs", {}),
        ("fk4", {"equinox": "B1975"}),
        ("fk5", {"equinox": "J2015.5"}),
        ("supergalactic", {}),
        ("barycentricmeanecliptic", {}),
    ],
)
def test_a_skycoord_column_keeps_its_frame(tmp_path, suffix, frame, attributes):
    rows = QTable({"place": in_frame(frame, **attributes), "z": Z})
    assert_is_the_sky(save(rows, tmp_path / f"a.{suffix}") if suffix else rows)


def test_a_galactic_skycoord_stays_galactic(tmp_path):
    columns = {"c": ICRS.galactic, "cz": Z * 3e5}
    for source in (columns, save(Table(columns), tmp_path / "a.ecsv")):
        catalog = dr.read_catalog(source)
        assert catalog.coordinates == "galactic-cz"
        np.testing.assert_allclose(catalog.positions.compute()[:, 1], ICRS.galactic.b.degree)


def test_a_frame_that_depends_on_the_observer_is_refused(tmp_path):
    rows = Table({"c": SkyCoord(RA, DEC, unit="deg", frame="cirs"), "z": Z})
    with pytest.raises(dr.InputError, match="frame 'cirs', which is not supported"):
        dr.read_catalog(save(rows, tmp_path / "a.ecsv"))
    with pytest.warns(dr.DaskreconWarning, match="unknown frame 'gappt'"):
        assert_is_the_sky(save(Table(COLUMNS, meta={"RADESYS": "GAPPT"}), tmp_path / "a.fits"))


OLD = in_frame("fk4")
B1950 = {"ra": OLD.ra.degree, "dec": OLD.dec.degree, "z": Z}


@pytest.mark.parametrize(
    "cards", [{"EQUINOX": 1950.0}, {"RADECSYS": "FK4"}, {"EQUI1": 1950.0, "EQUINOX": 2000.0}]
)
def test_an_equinox_in_a_fits_header(tmp_path, cards):
    assert_is_the_sky(path := save(Table(B1950, meta=cards), tmp_path / "a.fits"))
    with pytest.warns(dr.DaskreconWarning, match="stay in fk4 B1950"):
        write_with_columns(path, tmp_path / "b.csv", {"n": np.arange(ROWS)})


def test_an_equinox_in_names_comments_and_keywords(tmp_path):
    assert_is_the_sky({"RAB1950": B1950["ra"], "DEB1950": B1950["dec"], "z": Z})
    assert_is_the_sky({"RA (1950)": B1950["ra"], "Dec (1950)": B1950["dec"], "z": Z})
    Table(B1950, meta={"comments": ["Equinox: B1950"]}).write(tmp_path / "a.csv", comment="# ")
    assert_is_the_sky(tmp_path / "a.csv")
    rows = Table(B1950, meta={"keywords": {"Equinox": {"value": "B1950"}}})
    rows.write(tmp_path / "a.tbl", format="ipac")
    assert_is_the_sky(tmp_path / "a.tbl")
    # The name of a column outranks the header, and J2000 columns are taken first.
    both = {"RA1950": B1950["ra"], "DE1950": B1950["dec"], "RAJ2000": RA, "DEJ2000": DEC, "z": Z}
    assert_is_the_sky(save(Table(both, meta={"EQUINOX": 1950}), tmp_path / "a.fits"))


def votable(path, columns, system, data, reference=""):
    fields = "".join(f'<FIELD name="{name}" datatype="double" {reference}/>' for name in columns)
    path.write_text(
        f'<?xml version="1.0"?><VOTABLE version="1.3"><RESOURCE><COOSYS ID="sky" {system}/>'
        f"<TABLE>{fields}<DATA>{data}</DATA></TABLE></RESOURCE></VOTABLE>"
    )
    return path


@pytest.mark.parametrize("reference", ['ref="sky"', ""])
def test_a_votables_coordinate_system(tmp_path, reference):
    old = in_frame("fk5", equinox="J1975")
    rows = zip(old.ra.degree, old.dec.degree, Z, strict=True)
    data = "".join("<TR>" + "".join(f"<TD>{cell}</TD>" for cell in row) + "</TR>" for row in rows)
    system, data = 'system="eq_FK5" equinox="J1975"', f"<TABLEDATA>{data}</TABLEDATA>"
    assert_is_the_sky(votable(tmp_path / "a.vot", COLUMNS, system, data, reference))
    box = dr.read_catalog(votable(tmp_path / "b.vot", "xyz", system, data, reference))
    assert box.coordinates == "xyz"


def test_viziers_text_inside_a_votable(tmp_path):
    lines = ["mag\tra\tdec\tz", "---\t--\t--\t--", *(f" \t{a}\t{d:+}\t {z}" for a, d, z in SKY)]
    data = '<CSV headlines="2" colsep="\\t"><![CDATA[\r\n' + "\r\n".join(lines) + "\r\n]]></CSV>"
    assert_is_the_sky(votable(tmp_path / "a.tsv", ["mag", *COLUMNS], 'system="ICRS"', data))


def test_a_fits_table_of_one_row_of_whole_columns(tmp_path):
    names = np.array([f"NGC {row}" for row in range(ROWS)])
    cells = {name: [values] for name, values in (COLUMNS | {"name": names}).items()}
    path = save(Table(cells | {"mag": [np.ones((ROWS, 5))], "version": [3]}), tmp_path / "a.fits")
    assert_is_the_sky(path, where="name != 'M 31' and mag[4] == 1")
    locate(f"memory://{path}").write_bytes(path.read_bytes())
    assert_is_the_sky(f"memory://{path}")
    write_with_columns(path, tmp_path / "b.fits", {"n": np.arange(ROWS)})
    assert Table.read(tmp_path / "b.fits")["name"].tolist() == names.tolist()
    one = save(Table({"pos": [[1.0, 2, 3]], "vel": [[4.0, 5, 6]]}), tmp_path / "one.fits")
    assert dr.read_catalog(one).positions.compute().tolist() == [[1, 2, 3]]


def test_a_long_vector_is_no_coordinate_and_no_cut():
    columns = COLUMNS | {"flux": np.ones((ROWS, 100))}
    with pytest.raises(dr.InputError, match="one number a row"):
        dr.read_catalog(columns, columns="flux,dec,z", coordinates="radec-z")
    with pytest.raises(dr.InputError, match="many values a row"):
        dr.read_catalog(columns, where="flux > 0")


def test_columns_in_two_fits_extensions(tmp_path):
    def written(name, angles, redshifts):
        tables = [Table({"exposure": [1, 2]}), Table(angles), Table(redshifts)]
        fits.HDUList([fits.PrimaryHDU(), *map(fits.BinTableHDU, tables)]).writeto(tmp_path / name)
        return tmp_path / name

    angles, redshifts, ids = {"ra": RA, "dec": DEC}, {"z": Z, "ZWARN": 0 * Z}, np.arange(ROWS)
    path = written("a.fits", angles | {"ID": ids}, redshifts | {"ID": ids})
    assert_is_the_sky(path, where="ZWARN == 0")
    for name in ("b.fits", "b.csv"):
        write_with_columns(path, tmp_path / name, {"n": ids})
        assert_is_the_sky(tmp_path / name, where="n == ID")
    with pytest.raises(dr.InputError, match="differ in their order of ID"):
        assert_is_the_sky(written("c.fits", angles | {"ID": ids}, redshifts | {"ID": ids[::-1]}))
    with pytest.warns(dr.DaskreconWarning, match="paired by order alone"):
        assert_is_the_sky(written("d.fits", angles, redshifts))


def test_a_parquet_folder_gives_each_row_once(tmp_path):
    def put(name, rows=slice(None)):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(COLUMNS)[rows], tmp_path / name)

    put("_runs/job/_year=1/part-9.parquet", slice(50))
    put("_runs/job/_year=1/part-10.parquet", slice(50, None))
    put("_runs/job/.staging/part-9.parquet")
    put("_runs/job/_year=1/._part-9.parquet")
    assert_is_the_sky(tmp_path / "_runs/job")
    put("_runs/job/metadata/00001-a.metadata.json")
    with pytest.raises(dr.InputError, match="table of Iceberg"):
        dr.read_catalog(tmp_path / "_runs/job")
    (tmp_path / "_runs/job/_delta_log").mkdir()
    with pytest.raises(dr.InputError, match="table of Delta Lake"):
        dr.read_catalog(tmp_path / "_runs/job")

    put("hats/main/dataset/Norder=1/Dir=0/Npix=4/part0.parquet")
    put("hats/main/dataset/data_thumbnail.parquet", slice(5))
    put("hats/edge/dataset/Norder=1/Dir=0/Npix=5.parquet", slice(9))
    assert_is_the_sky(tmp_path / "hats/main")
    with pytest.raises(dr.InputError, match="several HATS catalogues"):
        dr.read_catalog(tmp_path / "hats")
    (tmp_path / "hats/collection.properties").write_text("hats_primary_table_url = s3://x/main/\n")
    assert_is_the_sky(tmp_path / "hats")
