"""Long IDs, oversized text, and cells that other programs would misread."""

import bz2
import gzip
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from table_files import ROWS, SKY, SUFFIXES, save

import daskrecon as dr
from daskrecon.io.locations import reading
from daskrecon.io.tables import source
from daskrecon.io.tables.writing import write_with_columns

COLUMNS = dict(zip(("ra", "dec", "z"), SKY.T, strict=True))
NEW = {"n": np.arange(ROWS)}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_long_ids_are_exact_in_every_format(tmp_path, suffix):
    ids = 1237645879551066262 + np.arange(ROWS)
    path = save(tmp_path / f"a.{suffix}", COLUMNS | {"objID": ids})
    kept = dr.read_catalog(path, where=f"objID % 3 == 0 and objID > {ids[4]}").positions.compute()
    np.testing.assert_allclose(kept, SKY[(ids % 3 == 0) & (ids > ids[4])])


def test_long_ids_with_gaps_are_refused(tmp_path):
    (path := tmp_path / "a.csv").write_text("ra,dec,z,ID\n1,2,.1,9007199254740993\n1,2,.1,\n")
    for where in ("ID % 2 == 0", "ID == 9007199254740993"):
        with pytest.raises(dr.InputError, match="not exact"):
            dr.read_catalog(path, where=where)


@pytest.mark.parametrize("rows_before", [1, 200_000])
def test_a_line_has_a_longest_length(tmp_path, rows_before):
    def written(length):
        lines = ["x y z", *["1.5 2 3"] * rows_before, "#" * length, "1.5 2 3"]
        (tmp_path / "a.txt").write_text("\n".join(lines))
        return tmp_path / "a.txt"

    longest = source.LONGEST_LINE
    assert len(dr.read_catalog(written(longest)).positions.compute()) == rows_before + 1
    with pytest.raises(dr.InputError, match="a line of over 1,048,576 bytes"):
        dr.read_catalog(written(longest + 1)).positions.compute()


def test_text_has_a_greatest_width_and_a_heading_a_longest_length(tmp_path):
    (path := tmp_path / "a.txt").write_text(("1.5 " * 20_001 + "\n") * 3)
    with pytest.raises(dr.InputError, match=r"20,001 columns.*transpose it"):
        dr.read_catalog(path)
    path.write_text(f"# {'( ' * 20_000}\nx,y,z,a{' ' * 100_000}b\n1.5,2,3,4\n")
    assert dr.read_catalog(path).positions.compute().tolist() == [[1.5, 2, 3]]


@pytest.mark.parametrize("module", [gzip, bz2])
@pytest.mark.parametrize("head", [b"x y z\n1.5 2 3\n", b"<?xml?><VOTABLE>"])
def test_text_has_a_greatest_expansion(tmp_path, monkeypatch, module, head):
    monkeypatch.setattr(reading, "FREE_EXPANSION", 1 << 20)
    (tmp_path / "a").write_bytes(module.compress(head + (b" " * 999 + b"\n") * 1500))
    with pytest.raises(dr.InputError, match="expands to over 200 times"):
        dr.read_catalog(tmp_path / "a").positions.compute()


def with_text(path, cells):
    notes = [*cells, *["x"] * (ROWS - len(cells))]
    if path.suffix == ".parquet":
        pq.write_table(pa.table(COLUMNS | {"note": notes}), path)
    else:
        Table(COLUMNS | {"note": notes}).write(path)
    return path


@pytest.mark.parametrize("suffix", [".txt", ".ecsv"])
def test_a_line_break_in_a_cell_leaves_the_output_readable(tmp_path, suffix):
    path, output = with_text(tmp_path / "a.parquet", ["a\nb", "c\r\nd e"]), tmp_path / f"b{suffix}"
    with pytest.warns(dr.DaskreconWarning, match="line breaks") as caught:
        write_with_columns(path, output, NEW)
    assert len(caught) == 1
    np.testing.assert_allclose(dr.read_catalog(output).positions.compute(), SKY)
    assert Table.read(output, format="ascii")["note"][:2].tolist() == [r"a\nb", r"c\nd e"]


@pytest.mark.parametrize("given", ["a.parquet", "a.csv"])
@pytest.mark.parametrize("cell", ["@SUM(A1:A9)", "-2+A3", '=HYPERLINK("x", "y")'])
def test_a_formula_is_named_and_left_as_it_is(tmp_path, given, cell):
    with pytest.warns(dr.DaskreconWarning, match="spreadsheet would run") as caught:
        write_with_columns(with_text(tmp_path / given, [cell, cell]), tmp_path / "b.csv", NEW)
    assert len(caught) == 1
    assert Table.read(tmp_path / "b.csv")["note"][0] == cell


def test_numbers_and_angles_are_no_formulas(tmp_path):
    cells = ["-1.5e-3", "+12:30:01.2", "-00 12 30", "+12d30m10s", "--", "-inf", "J0001-12", "a=b"]
    with warnings.catch_warnings(action="error"):
        write_with_columns(with_text(tmp_path / "a.parquet", cells), tmp_path / "b.tsv", NEW)
