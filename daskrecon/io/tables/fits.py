"""FITS tables, through astropy's memory map."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location, read_range
from daskrecon.io.locations.reading import is_compressed, open_bytes, reading
from daskrecon.io.tables.names import VECTORS, is_familiar, plain
from daskrecon.io.tables.table import Column, FieldTable, Part, columns_of, row_parts


class FitsTable(FieldTable):
    """The first table of a FITS file that has familiar column names, or else its first table."""

    def __init__(self, path: Location) -> None:
        self.path = path
        with reading(path, "FITS"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "File may have been truncated")
            with open_fits(path) as file:
                tables = [
                    index
                    for index, hdu in enumerate(file)
                    if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
                ]
                if not tables:
                    raise InputError(
                        f"{path} holds no FITS table: it is an image, or is truncated; "
                        "give a catalogue with one row for each object"
                    )
                self.extension = next((i for i in tables if _has_positions(file[i])), tables[0])
                self._describe(file[self.extension])
        self.format = "FITS" if len(tables) == 1 else f"FITS extension {self.extension}"

    def _describe(self, hdu: Any) -> None:
        self.rows = hdu.header["NAXIS2"]
        self.is_binary = isinstance(hdu, fits.BinTableHDU)
        needed, size = hdu.fileinfo()["datLoc"] + hdu.size, self.path.stat().st_size
        if size < needed and not is_compressed(self.path):
            raise InputError(
                f"{self.path} is truncated: its {self.rows:,} rows need {needed:,} bytes, "
                f"and it has {size:,}; copy it again"
            )
        columns = []
        for column in hdu.columns:
            stored = hdu.columns.dtype[column.name]
            dtype = stored.base
            if not self.is_binary:
                dtype = np.dtype("S1" if column.format.startswith("A") else "f8")
            elif column.format.format in "LXPQ":
                dtype = np.dtype(object)
            elif column.bscale or column.bzero:
                dtype = np.dtype("f8")
            columns += columns_of(column.name, column.name, dtype, stored.shape, column.unit or "")
        self.columns = tuple(columns)

    def parts(self, columns: Sequence[Column]) -> list[Part]:
        # astropy decompresses a whole file to give any of it.
        return [Part(0, self.rows, self.rows)] if is_compressed(self.path) else row_parts(self.rows)

    def fields(self, part: Part, keys: Any) -> dict[str, np.ndarray]:
        found = {}
        with reading(self.path, "FITS"), open_fits(self.path) as file:
            hdu = file[self.extension]
            if isinstance(self.path, Path) or hdu.header["PCOUNT"] or is_compressed(self.path):
                rows = hdu.data[part.start : part.stop]
            else:
                rows = self._fetched(hdu, part)
            for key in keys:
                values, column = np.array(rows.field(key)), hdu.columns[key]
                if isinstance(column.null, int):
                    null = column.null * (column.bscale or 1) + (column.bzero or 0)
                    values = np.ma.masked_equal(values, null)
                found[key] = values
        return found

    def _fetched(self, hdu: fits.BinTableHDU | fits.TableHDU, part: Part) -> fits.FITS_rec:
        """One part as a table of its own, since astropy would fetch all rows from a stream."""
        header, width = hdu.header.copy(), hdu.header["NAXIS1"]
        header["NAXIS2"] = int(part.rows)
        start = hdu.fileinfo()["datLoc"] + part.start * width
        data = read_range(self.path, start, int(part.rows) * width)
        return type(hdu).fromstring(header.tostring().encode() + data, uint=True).data


@contextmanager
def open_fits(path: Location) -> Iterator[fits.HDUList]:
    """A FITS file, mapped into memory if it is local."""
    with (
        nullcontext(path) if isinstance(path, Path) else open_bytes(path) as source,
        fits.open(source) as file,
    ):
        yield file


def _has_positions(hdu: Any) -> bool:
    names = hdu.columns.names
    return sum(map(is_familiar, names)) >= 3 or any(plain(name) in VECTORS for name in names)
