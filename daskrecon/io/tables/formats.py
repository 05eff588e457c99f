"""Telling a table's format from its content."""

import re
from collections.abc import Callable

from daskrecon.core.errors import InputError
from daskrecon.io.locations.hdf5_files import is_hdf5
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import Stamp, is_compressed, open_bytes
from daskrecon.io.snapshots import bigfile
from daskrecon.io.tables.arrays import BigfileTable, Hdf5Table, NpyTable, ZarrTable
from daskrecon.io.tables.memory import read_whole
from daskrecon.io.tables.parquet import ParquetTable, dataset_files
from daskrecon.io.tables.table import Table
from daskrecon.io.tables.text import TextTable

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_BINARY: dict[bytes, Callable[[Location], Table]] = {
    b"\x89HDF": Hdf5Table,
    b"\x93NUMPY": NpyTable,
    b"PAR1": ParquetTable,
}
_READ_WHOLE = {
    "VOTable": rb"(?s)(\xef\xbb\xbf)?\s*<.*<(\w+:)?VOTABLE",
    # Keywords after a backslash, or a line of names between bars and then one of types.
    "IPAC": rb"(?i)(\xef\xbb\xbf)?\s*(\\[ \w]|\|.*\n"
    rb"(\| *(int|long|double|float|real|char|[ildfrc]) *)+\|)",
}


def table_files(path: Location) -> list[Location]:
    """The tables that a path stands for: itself, or the pieces of a Parquet directory."""
    if not path.is_dir() or _is_zarr(path) or bigfile.groups_folder(path):
        return [path]
    if files := dataset_files(path):
        return files
    raise InputError(
        f"{path} is a directory, but neither a Zarr store nor a set of Parquet files; "
        "name the files in it"
    )


def open_table(path: Location) -> Table:
    """Read a table's header."""
    stamp = Stamp(path)
    # Workers may have another working directory.
    table = _open(path.absolute())
    table.stamp = stamp
    return table


def _open(path: Location) -> Table:
    if _is_zarr(path):
        return ZarrTable(path)
    if not path.is_file():
        groups = bigfile.groups_folder(path)
        return BigfileTable(groups) if groups else TextTable(path)
    with open_bytes(path) as file:
        start = file.read(4096)
    if start.startswith(b"SIMPLE  ="):
        from daskrecon.io.tables.fits import FitsTable  # astropy is slow to import.

        return FitsTable(path)
    if whole := next((name for name, mark in _READ_WHOLE.items() if re.match(mark, start)), None):
        return read_whole(path, whole)
    binary = next((kind for mark, kind in _BINARY.items() if start.startswith(mark)), None)
    if binary and is_compressed(path):
        raise InputError(f"{path} is a compressed binary table; decompress it first")
    if binary:
        return binary(path)
    return Hdf5Table(path) if is_hdf5(path) else TextTable(path)


def _is_zarr(path: Location) -> bool:
    return path.is_dir() and any((path / name).exists() for name in _ZARR_MARKERS)
