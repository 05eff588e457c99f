"""The user's table, written back with more columns."""

import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from astropy.io import fits
from astropy.table import Table
from table_files import BOX, ROWS, SUFFIXES, save

from daskrecon import InputError
from daskrecon.io.tables import batches, source, table, text
from daskrecon.io.tables.catalog import read_table_catalog
from daskrecon.io.tables.writing import write_with_columns

COLUMNS = {
    "name": np.array([f'N "{i}", ' + "b" * (1 + i // 9) for i in range(ROWS)], "S"),
    "id": 2**62 + np.arange(ROWS),
    **dict(zip("xyz", BOX.T, strict=True)),
}


def total(path):
    return {"total": read_table_catalog(path).positions.sum(axis=1)}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(table, "PART_ROWS", 60)
    monkeypatch.setattr(text, "PART_BYTES", 5000)
    monkeypatch.setattr(source, "BLOCK_BYTES", 3000)
    monkeypatch.setattr(batches, "_BATCH_ROWS", 40)


def load(path):
    """Read with each format's own library."""
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            group, found = file.get("galaxies", file), {}
            for name, array in group.items():
                found |= dict(Table(array[:]).columns) if array.dtype.names else {name: array[:]}
            return found
    if path.suffix == ".zarr":
        return {name: array[:] for name, array in zarr.open_group(path).arrays()}
    if path.suffix == ".parquet":
        return dict(pd.read_parquet(path).items())
    if path.suffix == ".npy":
        return dict(Table(np.load(path)).columns)
    options = {"format": "ascii.commented_header"} if path.suffix == ".txt" else {}
    return dict(Table.read(path, **options).columns)


OUTPUTS = [suffix for suffix in SUFFIXES if suffix != "group.h5"]
PAIRS = {(a, a.split(".")[-1]) for a in SUFFIXES} | {(a, "parquet") for a in SUFFIXES}
PAIRS |= {(a, b) for a in ("csv", "fits") for b in OUTPUTS}


@pytest.mark.filterwarnings("ignore:.*left out bins")
@pytest.mark.parametrize(("start", "end"), sorted(PAIRS))
def test_every_row_and_column_is_kept(tmp_path, start, end):
    path, output = save(tmp_path / f"in.{start}", COLUMNS), tmp_path / f"out.{end}"
    lazy = read_table_catalog(path).positions[:, 0].astype("f4")
    assert write_with_columns(path, output, {**total(path), "single": lazy}) == ROWS
    found = load(output)
    assert set(found) == {*COLUMNS, "total", "single"}
    names = [name.encode() if isinstance(name, str) else name for name in found["name"]]
    assert names == COLUMNS["name"].tolist()
    for name in ("id", "x", "y", "z"):
        assert list(found[name]) == COLUMNS[name].tolist()
    np.testing.assert_array_equal(found["total"], BOX.sum(axis=1))
    np.testing.assert_array_equal(np.array(found["single"], "f4"), BOX[:, 0].astype("f4"))
    np.testing.assert_array_equal(read_table_catalog(output).positions.compute(), BOX)


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        (
            "a.csv",
            b"Title\nid;x;y;z;\n007;1,50;2;3;\n\n# note\nB\xf6;4;5;6,25\n8;1;1;1,0;",
            b"Title\nid;x;y;z;total\n007;1,50;2;3;6,5\n\n# note\n"
            b"B\xf6;4;5;6,25;15,25\n8;1;1;1,0;3\n",
        ),
        (
            "a.dat",
            b"  1.0D0  2  3.5  # first\r\n  4  5  6\r\n",
            b"# x y z total\n  1.0D0  2  3.5 6.5 # first\n  4  5  6 15\n",
        ),
        ("a.txt", b"# mine\n#x y z\n1 2 3\n", b"# mine\n# x y z total\n1 2 3 6\n"),
        (
            "a.csv",
            b'x,y,z,note\n1,2,3,"a\nb"\n4,5,6,c\n',
            b'x,y,z,note,total\n1,2,3,"a\nb",6\n4,5,6,c,15\n',
        ),
    ],
    ids=["spreadsheet", "no header", "comment header", "line end in a cell"],
)
def test_text_keeps_its_own_spelling(tmp_path, name, before, after):
    (tmp_path / name).write_bytes(before)
    write_with_columns(tmp_path / name, tmp_path / f"{name}.gz", total(tmp_path / name))
    assert gzip.decompress((tmp_path / f"{name}.gz").read_bytes()) == after


def test_fits_keeps_its_headers_heap_and_other_extensions(tmp_path):
    ragged = fits.Column("ragged", "PJ()", array=[np.arange(i % 4) for i in range(ROWS)])
    rows = fits.BinTableHDU.from_columns([fits.Column("pos", "3D", "Mpc", array=BOX), ragged])
    rows.header["SURVEY"] = "mine"
    extensions = [fits.PrimaryHDU(np.ones(3)), rows, fits.ImageHDU(np.arange(5))]
    fits.HDUList(extensions).writeto(tmp_path / "a.fits", checksum=True)
    write_with_columns(tmp_path / "a.fits", tmp_path / "b.fits", {"total": BOX.sum(axis=1)})
    with fits.open(tmp_path / "b.fits", checksum=True) as file:
        file.verify("exception")
        assert (file[1].header["SURVEY"], file[1].columns["pos"].unit) == ("mine", "Mpc")
        assert [list(row) for row in file[1].data["ragged"]] == [
            [*range(i % 4)] for i in range(ROWS)
        ]
        np.testing.assert_array_equal(file[1].data["total"], BOX.sum(axis=1))
        assert file[2].data.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "h5"])
def test_types_vectors_and_units_survive_a_change_of_format(tmp_path, suffix):
    odd = {
        "flag": np.arange(ROWS) % 2 == 0,
        "tiny": np.arange(-50, 51, dtype="i1"),
        "big": np.arange(ROWS, dtype="u8") + 2**63,
    }
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update({"pos": BOX, **odd})
        file["pos"].attrs["unit"] = "kpc"
    write_with_columns(tmp_path / "a.hdf5", tmp_path / "b.parquet", {})
    write_with_columns(tmp_path / "b.parquet", tmp_path / f"c.{suffix}", {"total": BOX.sum(axis=1)})
    found = load(tmp_path / f"c.{suffix}")
    for name, values in odd.items():
        assert found[name].tolist() == values.tolist()
    catalog = read_table_catalog(tmp_path / f"c.{suffix}")
    assert catalog.header["length_unit"] == "kpc"
    np.testing.assert_array_equal(catalog.positions.compute(), BOX)


def test_several_unnamed_files_become_one_named_table(tmp_path, scheduler):
    paths = [tmp_path / "a.npy", tmp_path / "b.npy"]
    for path in paths:
        np.save(path, np.column_stack([BOX, BOX[:, 0]]))
    options = {"columns": "2,1,0", "coordinates": "radec-cz"}
    lazy = read_table_catalog(paths, **options).positions[:, 0]
    write_with_columns(paths, tmp_path / "c.csv", {"again": lazy}, **options)
    found = load(tmp_path / "c.csv")
    assert list(found) == ["cz", "dec", "ra", "col3", "again"]
    np.testing.assert_array_equal(found["again"], np.tile(BOX[:, 2], 2))


def test_ids_keep_their_zeros_and_gaps_stay_gaps(tmp_path):
    (tmp_path / "a.csv").write_text("id,n,x,y,z\n007,,1,2,3\n010,4,4,5,6\n")
    write_with_columns(tmp_path / "a.csv", tmp_path / "b.fits", total(tmp_path / "a.csv"))
    rows = fits.getdata(tmp_path / "b.fits")
    assert rows["id"].tolist() == ["007", "010"]
    np.testing.assert_array_equal(rows["n"], [np.nan, 4])


@pytest.mark.parametrize(
    ("name", "new", "error", "message"),
    [
        ("b.csv", {"ID": np.ones(ROWS)}, InputError, "already has a column 'ID'"),
        ("b.xlsx", {}, InputError, "cannot tell a table format"),
        ("a.csv", {}, InputError, "overwrite=True"),
        ("b.csv", {"n": np.ones(ROWS - 1)}, ValueError, "fewer values"),
        ("b.fits", {"n": np.ones(ROWS + 1)}, ValueError, "more values"),
    ],
)
def test_a_refusal_leaves_no_file(tmp_path, name, new, error, message):
    path = save(tmp_path / "a.csv", COLUMNS)
    with pytest.raises(error, match=message):
        write_with_columns(path, tmp_path / name, new)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("name", "suffix"), [("σ", "npy"), (".", "h5"), (".", "zarr")])
def test_a_name_that_the_output_cannot_hold_is_refused(tmp_path, name, suffix):
    (path := tmp_path / "in.csv").write_text(f"x,y,z,{name}\n1,2,3,4\n5,6,7,8\n", "utf-8")
    with pytest.raises(InputError, match=f"'{name}'"):
        write_with_columns(path, tmp_path / f"out.{suffix}", total(path))
    assert list(tmp_path.iterdir()) == [path]
