"""Text as people save it: the clean file's result, or a message that names the line."""

import bz2
import gzip
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from daskrecon import InputError
from daskrecon.io.tables import source, text
from daskrecon.io.tables.catalog import read_table_catalog
from daskrecon.io.tables.text import read_small_table

VALUES = np.random.default_rng(2).uniform([0, -90, 1], [360, 90, 9000], (40, 3)).round(4)
ROWS = [",".join(map(repr, row)) for row in VALUES.tolist()]
CLEAN = "\n".join(["ra,dec,cz", *ROWS, ""])
BLANKS = CLEAN.replace(",", " ")


def each_row(template, header):
    return "\n".join(
        [header, *(template.format(*row.split(","), i=i) for i, row in enumerate(ROWS))]
    )


def fortran(match):
    return f"{float(match[0]):.9E}".replace("E", "D")


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-16 with line feeds inside letters": each_row("ੁ一ਊ,{},{},{}", "id,ra,dec,cz").encode(
        "utf-16"
    ),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": each_row("Boötes,{},{},{}", "# résumé\nid,ra,dec,cz").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(BLANKS.encode()),
    "crlf": BLANKS.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "blanks and decimal commas": BLANKS.replace(".", ","),
    "quoted decimal commas": each_row('"{}";"{}";"{}"', "ra;dec;cz")
    .replace(".", ",")
    .replace(";", ","),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Galaxies of 2024, release 2\n\n" + CLEAN,
    "title with a number": "Survey 2024 north\n" + BLANKS,
    "count above the header": "40\n" + BLANKS,
    "comments": "# made by me\n# " + BLANKS.replace("\n", "\n# a b c\n", 9),
    "header with units": BLANKS.replace("ra dec cz", "#RA (deg)  Dec [deg]  cz [km / s]"),
    "header with commas": BLANKS.replace("ra dec cz", "# Columns: ra, dec, cz"),
    "units and a rule": CLEAN.replace("cz", "cz\ndeg,deg,km/s\n---,---,---"),
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "uneven tabs": CLEAN.replace(",", "\t").replace("\t-", "\t\t-"),
    "names with numbers": each_row("NGC {i}\t{}\t{}\t{}", "name\tra\tdec\tcz"),
    "quoted names": each_row('"M {i}, ""A""",{},{},{}', '"name","ra","dec","cz"'),
    "quoted names among blanks": each_row('"M {i} #2" {} {} {}', "name ra dec cz"),
    "remarks": each_row("{} {} {}  # row {i}", "ra dec cz"),
    "an empty column": each_row("{},,{},{}", "ra,note,dec,cz"),
    "fortran": re.sub(r"-?\d+\.\d+", fortran, BLANKS),
    "signs": CLEAN.replace("-", "−").replace("\n", "\n+").rstrip("+"),
    "no-break spaces": CLEAN.replace(",", "\u00a0"),
}


def put(tmp_path, content):
    path = tmp_path / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(text, "PART_BYTES", 150)
    monkeypatch.setattr(source, "BLOCK_BYTES", 64)


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_result(tmp_path, small_parts, form):
    path = put(tmp_path, FORMS[form])
    catalog = read_table_catalog(path)
    assert catalog.coordinates == "radec-cz"
    assert catalog.positions.numblocks[0] > 1
    np.testing.assert_array_equal(catalog.positions.compute(), VALUES)
    table = read_small_table(path)
    assert [name.lower() for name in table.names] == ["ra", "dec", "cz"]
    np.testing.assert_array_equal(table.columns, VALUES.T)


@settings(
    max_examples=40,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    part=st.integers(5, 400),
    block=st.integers(1, 60),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_parts_share_out_the_rows_exactly(tmp_path, monkeypatch, part, block, encoding, end):
    monkeypatch.setattr(text, "PART_BYTES", part)
    monkeypatch.setattr(source, "BLOCK_BYTES", 4 * block)
    table = text.TextTable(put(tmp_path, CLEAN.replace("\n", end).encode(encoding)))
    blocks = [table.read(part, table.columns) for part in table.parts(table.columns)]
    np.testing.assert_array_equal(np.concatenate(blocks, axis=1), VALUES.T)


@pytest.mark.parametrize("line", [2, 3, 30, 41])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1.5,n/a,3.5", "'dec' is 'n/a', not a number"),
        ("#N/A,2.5,3.5", "'#N/A', not a number"),
        ("1.5,2.5", "2 columns where the table has 3"),
        ("1,5,2.5,3.5", "4 columns where the table has 3"),
        ('1.5,2.5,"3,500.5"', "no thousands separators"),
        ("12:30:45.1,2.5,3.5", "sexagesimal"),
        ("?,?,3.5", "not a number"),
    ],
)
def test_a_bad_row_is_named_by_its_line(tmp_path, small_parts, line, row, cause):
    lines = CLEAN.splitlines()
    lines[line - 1] = row
    path = put(tmp_path, "\r\n".join(lines).encode("utf-16"))
    with pytest.raises(InputError, match=f"table.txt, line {line}: .*{cause}"):
        read_table_catalog(path).positions.compute(scheduler="sync")
    with pytest.raises(InputError, match=f"line {line}: .*{cause}"):
        read_small_table(path)


@pytest.mark.parametrize("line", [2, 30, 41])
@pytest.mark.parametrize("gap", ["", "NaN", "NA", "--", "null"])
def test_a_gap_is_nan_on_the_sky_and_a_fault_elsewhere(tmp_path, small_parts, line, gap):
    lines, wanted = CLEAN.splitlines(), VALUES.copy()
    lines[line - 1], wanted[line - 2] = f"1.5,2.5,{gap}", (1.5, 2.5, np.nan)
    path = put(tmp_path, "\n".join(lines))
    np.testing.assert_array_equal(read_table_catalog(path).positions.compute(), wanted)
    with pytest.raises(InputError, match=f"line {line}: column 'cz' is"):
        read_table_catalog(path, columns="0,1,2", coordinates="xyz").positions.compute()
    with pytest.raises(InputError, match=f"line {line}: column 'cz' is"):
        read_small_table(path)


@pytest.mark.parametrize(
    "row", ["1.5 oops 3.5", "1.5 2.5", "1.5x 2.5x 3.5", "1.5kpc 2.5kpc 3.5kpc"]
)
def test_a_damaged_first_row_is_not_dropped_as_a_title(tmp_path, row):
    path = put(tmp_path, BLANKS.replace("ra dec cz", row))
    with pytest.raises(InputError, match="line 1:"):
        read_small_table(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("ra,dec,cz\n", "no rows of numbers"),
        ("some\nwords\nalone\n", "line 2: 'words' is not a row"),
        ("1,234\t2,345\t3,456\n" * 3, "line 1: .*decimals or thousands"),
        ("x;y;z\n1,5;2,5;3,5\n1,5;2,5;3.500\n", "line 3: .*decimal mark is ','"),
        ('x,y,z,id\n1,2,3,"a\n4,5,6,b\n7,8,9,c\n', "line 2: a quotation mark"),
        ("id,x,y,z\na,1,2,3\nTotal,1,2,3\n", "line 3: the row 'Total' sums up"),
        ("x;y;z\n0,5;2,5;3,5\n" + "0,5;1 002,5;1 003,5\n" * 5, "line 3: .*no thousands"),
        ("z y x\na 1 2 3\nb 4 5 6\n", "'z y x' does not give one name for each of the 4"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-30], "truncated"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (bytes(range(256)) * 9, "neither text nor"),
        (b"PK\x03\x04 and so on", "workbook"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_unusable_files(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_table_catalog(put(tmp_path, content)).positions.compute()


def test_missing_files(tmp_path):
    for read in (read_small_table, read_table_catalog):
        with pytest.raises(InputError, match=r"absent\.txt: No such file"):
            read(tmp_path / "absent.txt")


def test_fortran_drops_the_letter_of_a_long_exponent(tmp_path):
    table = read_small_table(put(tmp_path, "0.1d0 0.25-101\n0.2D+00 0.5+100\n"))
    assert table.columns.tolist() == [[0.1, 0.2], [0.25e-101, 0.5e100]]


def test_prose_is_no_header_but_numbers_from_pandas_are(tmp_path):
    rows = "1.5,2.5,3.5\n4.5,5.5,6.5\n"
    path = put(tmp_path, "# my own galaxies\n" + rows)
    assert read_small_table(path).labels == ()
    assert read_table_catalog(path).positions.compute().shape == (2, 3)
    path = put(tmp_path, "0,1,2\n" + rows)
    assert read_table_catalog(path, columns="0,1,2").positions.compute().shape == (2, 3)


def test_only_the_needed_columns_must_be_numbers(tmp_path):
    path = put(tmp_path, "x,mag,y,z\n1,9.5,2,3\n4,n/a,5,6\n7,9.1,8,9\n")
    assert read_table_catalog(path).positions.compute().ravel().tolist() == list(range(1, 10))


def test_small_tables_keep_comments_units_and_lines(tmp_path):
    table = read_small_table(put(tmp_path, "# h = 0.7\n# r [Mpc/h] w\n1 0.5\n\n2 0.25\n"))
    assert (table.names, table.units) == (("r", "w"), ("Mpc/h", ""))
    assert table.comments == ("h = 0.7", "r [Mpc/h] w")
    assert table.lines.tolist() == [3, 5]
