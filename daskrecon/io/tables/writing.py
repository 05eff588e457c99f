"""The user's table, written back with more columns."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from daskrecon.core.errors import ColumnTakenError, InputError, warn
from daskrecon.io.locations.atomic import atomic_output, check_output
from daskrecon.io.locations.paths import Location, PathLike, locate
from daskrecon.io.stores.mesh_files import check_spares_mesh
from daskrecon.io.tables.batches import Batches, column_names
from daskrecon.io.tables.catalog import open_tables
from daskrecon.io.tables.columns import ColumnNames
from daskrecon.io.tables.convert import convert
from daskrecon.io.tables.extend import Additions, NewColumn, extend_fits, extend_group, extend_text
from daskrecon.io.tables.positions import Positions, choose_positions
from daskrecon.io.tables.table import Table
from daskrecon.io.tables.text import TextTable

_SUFFIXES = {
    "CSV": (".csv",),
    "TSV": (".tsv", ".tab"),
    "text": (".txt", ".dat"),
    "ECSV": (".ecsv",),
    "FITS": (".fits", ".fit"),
    "Parquet": (".parquet", ".pq"),
    "HDF5": (".h5", ".hdf5"),
    "Zarr": (".zarr",),
    ".npy": (".npy",),
}
_TEXT_DELIMITERS = {"CSV": (",", ";"), "TSV": ("\t",), "text": (None, "\t"), "ECSV": ()}

Sources = PathLike | Sequence[PathLike]


def check_table_output(
    source: Sources, output: PathLike, names: Iterable[str], overwrite: bool = False
) -> None:
    """Raise InputError now, before long work, if `write_with_columns` would refuse these."""
    _check(open_tables(source)[0], locate(output), names, overwrite)


def write_with_columns(
    source: Sources,
    output: PathLike,
    new: Mapping[str, NewColumn],
    *,
    columns: ColumnNames | None = None,
    coordinates: str | None = None,
    overwrite: bool = False,
) -> int:
    """Write every row and column of `source`, and the `new` columns, and return the row count.

    A new column is an (n,) array, lazy or not. `columns` and `coordinates` are those that the table
    was read with, and name its unnamed columns. The suffix of `output` picks its format. In the
    source's own format, comments and metadata are kept as well.

    Computes now, holding a few blocks of rows at a time. Raises InputError for an unusable source
    or output, or a name that is taken, and ValueError for a column of another length.
    """
    tables = open_tables(source)[0]
    format = _check(tables, locate(output), new, overwrite)
    files = [choose_positions(table, columns, coordinates) for table in tables]
    additions = Additions(new, tables[0].path)
    with atomic_output(output, overwrite) as path:
        if len(files) > 1 or not _extended(files[0], additions, path, format):
            _warn_of_lost_frame(files[0], format)
            convert(Batches(files), additions, path, format)
        additions.finish()
    return additions.rows


def _warn_of_lost_frame(file: Positions, format: str) -> None:
    # Parquet keeps its metadata, and every format keeps a year in a column's name.
    kept = format == file.table.format == "Parquet" or "1950" in file.columns[0].label
    if file.turn and not kept:
        warn(f"the angles of {file.table.path} stay in {file.turn[0]}; the output does not say so")


def _suffix(path: Location) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _check(tables: list[Table], output: Location, names: Iterable[str], overwrite: bool) -> str:
    """The output's format."""
    format = next((name for name, ends in _SUFFIXES.items() if _suffix(output) in ends), None)
    if format is None and tables[0].format == "text" and _suffix(output) == _suffix(tables[0].path):
        format = "text"
    if format is None or (output.suffix.lower() == ".gz" and format not in _TEXT_DELIMITERS):
        raise InputError(
            f"cannot tell a table format from the name {output}; end it in "
            f"{', '.join(ends[0] for ends in _SUFFIXES.values())} (text may add .gz)"
        )
    check_output(output, overwrite)
    check_spares_mesh(output)
    taken = {c.name.rsplit("/", 1)[-1].casefold(): table for table in tables for c in table.columns}
    for name in names:
        if name.casefold() in taken:
            raise ColumnTakenError(
                f"{taken[name.casefold()].path} already has a column {name!r}; "
                "rename or remove it, or start from the table without it"
            )
    return format


def _extended(file: Positions, new: Additions, path: Path, format: str) -> bool:
    """Write a copy with the new columns, if the source is in this format, and say whether it is."""
    table: Any = file.table
    if isinstance(table, TextTable):
        if "ECSV" in (format, table.format):
            same = format == table.format
        else:
            same = format in _TEXT_DELIMITERS and (
                table.layout.delimiter in _TEXT_DELIMITERS[format]
                or (format == "text" and _suffix(path) == _suffix(table.path))
            )
        if same:
            extend_text(table, column_names(file), new, path)
        return same
    if format == "FITS" and table.format.startswith("FITS") and table.has_records:
        extend_fits(table, new, path)
    elif format == table.format and format in ("HDF5", "Zarr") and file.columns[0].key[0]:
        extend_group(file, new, path)
    else:
        return False
    return True
