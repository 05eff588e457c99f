"""FITS tables, through astropy's memory map."""

import re
import warnings
from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from daskrecon.core.errors import InputError, warn
from daskrecon.io.locations.paths import Location, read_range
from daskrecon.io.locations.reading import is_compressed, open_bytes, reading
from daskrecon.io.tables.metadata import Stated, annotated, frame_named, from_astropy_yaml
from daskrecon.io.tables.names import VECTORS, is_familiar, plain, role_of
from daskrecon.io.tables.table import Column, FieldTable, Part, columns_of, row_parts

_ASTROPY_HEADER = re.compile(r"(?s)--BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*)\n--END-ASTROPY")


class FitsTable(FieldTable):
    """The first table of a FITS file that has familiar column names, or else its first table.

    Where only two tables of one length have those names between them, they are read side by
    side. A table of one row whose cells are whole columns ("colfits") is read as those columns.
    """

    def __init__(self, path: Location) -> None:
        self.path = path
        with reading(path, "FITS"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "File may have been truncated")
            with open_fits(path) as file:
                tables = {
                    index: hdu
                    for index, hdu in enumerate(file)
                    if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
                }
                if not tables:
                    raise InputError(
                        f"{path} holds no FITS table: it is an image, or is truncated; "
                        "give a catalogue with one row for each object"
                    )
                chosen = _choose(tables)
                self._describe(chosen, file[0].header)
        listed = " and ".join(map(str, chosen))
        self.format = "FITS" if len(tables) == 1 else f"FITS extension {listed}"

    def _describe(self, chosen: dict[int, Any], primary: fits.Header) -> None:
        self.extension, first = next(iter(chosen.items()))
        self.by_column = _length_of_columns(first) is not None
        self.rows = _length_of_columns(first) or first.header["NAXIS2"]
        self.has_records = isinstance(first, fits.BinTableHDU) and not self.by_column
        # The extension of each field, and a field that all have, which must agree row by row.
        self.homes: dict[str, int] = {}
        self.shared = next((n for n in first.columns.names if _is_shared(n, chosen)), None)
        columns: list[Column] = []
        for index, hdu in chosen.items():
            self._check_size(hdu)
            own = [column for column in self._columns(hdu) if column.key not in self.homes]
            self.homes |= {column.key: index for column in own}
            columns += own
        self.columns = tuple(columns)
        cards = ChainMap(*(hdu.header for hdu in chosen.values()), primary)
        self.frame = frame_named(cards.get("RADESYS", cards.get("RADECSYS")), cards.get("EQUINOX"))
        self.rest_frame = str(cards.get("SPECSYS", ""))
        if len(chosen) > 1 and self.shared is None:
            warn(f"{self.path}: its tables share no ID, so their rows are paired by order alone")

    def _check_size(self, hdu: Any) -> None:
        needed, size = hdu.fileinfo()["datLoc"] + hdu.size, self.path.stat().st_size
        if size < needed and not is_compressed(self.path):
            raise InputError(
                f"{self.path} is truncated: its {self.rows:,} rows need {needed:,} bytes, "
                f"and it has {size:,}; copy it again"
            )

    def _columns(self, hdu: Any) -> tuple[Column, ...]:
        columns = []
        for column in hdu.columns:
            stored = hdu.columns.dtype[column.name]
            dtype, shape = stored.base, stored.shape
            if not isinstance(hdu, fits.BinTableHDU):
                dtype = np.dtype("S1" if column.format.startswith("A") else "f8")
            elif column.format.format in "LXPQ":
                dtype = np.dtype(object)
            elif column.bscale or column.bzero:
                dtype = np.dtype("f8")
            if self.by_column:
                if shape[:1] != (self.rows,):
                    continue
                shape = shape[1:]
            columns += columns_of(column.name, column.name, dtype, shape, column.unit or "")
        return annotated(columns, _stated(hdu))

    def parts(self, columns: Sequence[Column]) -> list[Part]:
        # astropy reads all of these to give any of it.
        whole = is_compressed(self.path) or (self.by_column and not isinstance(self.path, Path))
        return [Part(0, self.rows, self.rows)] if whole else row_parts(self.rows)

    def fields(self, part: Part, keys: set[str]) -> dict[str, np.ndarray]:
        found, identities = {}, []
        with reading(self.path, "FITS"), open_fits(self.path) as file:
            for index in {self.homes[key] for key in keys}:
                hdu = file[index]
                rows = self._records(hdu, part)
                for key in (key for key in keys if self.homes[key] == index):
                    field = rows.field(key)
                    values = np.array(field[0][part.start : part.stop] if self.by_column else field)
                    found[key] = _with_nulls_masked(values, hdu.columns[key])
                if self.shared:
                    identities.append(np.array(rows.field(self.shared)))
        if any(not np.array_equal(identities[0], other) for other in identities[1:]):
            raise InputError(
                f"{self.path}: the positions are spread over tables that differ in their order of "
                f"{self.shared}; join them on it, as with astropy.table.join"
            )
        return found

    def _records(self, hdu: Any, part: Part) -> fits.FITS_rec:
        if self.by_column:
            return hdu.data
        if isinstance(self.path, Path) or hdu.header["PCOUNT"] or is_compressed(self.path):
            return hdu.data[part.start : part.stop]
        # One part as a table of its own, since astropy would fetch all rows from a stream.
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


def _choose(tables: dict[int, Any]) -> dict[int, Any]:
    """The one table, or the two of one length, that hold the positions."""
    names = {index: hdu.columns.names for index, hdu in tables.items()}
    familiar = [index for index in tables if _is_catalogue(names[index])]
    for first, second in combinations(tables, 2):
        lengths = {tables[index].header["NAXIS2"] for index in (first, second)}
        own = _places_on_the_sky(names[first]) or _places_on_the_sky(names[second])
        together = _places_on_the_sky(names[first] + names[second]) and not own
        if together and len(lengths) == 1 and set(familiar[:1]) <= {first, second}:
            return {first: tables[first], second: tables[second]}
    index = familiar[0] if familiar else min(tables)
    return {index: tables[index]}


def _is_catalogue(names: list[str]) -> bool:
    return sum(map(is_familiar, names)) >= 3 or any(plain(name) in VECTORS for name in names)


def _places_on_the_sky(names: list[str]) -> bool:
    roles = {role_of(name)[0] for name in names}
    has_angles = roles >= {"ra", "dec"} or roles >= {"l", "b"}
    return has_angles and not roles.isdisjoint({"z", "redshift", "cz"})


def _is_shared(name: str, chosen: dict[int, Any]) -> bool:
    """Whether several tables all have this column, of integers or text, as an ID would be."""
    types = [hdu.columns.dtype.fields.get(name) for hdu in chosen.values()]
    return len(types) > 1 and all(one and one[0].kind in "iuS" for one in types)


def _length_of_columns(hdu: Any) -> int | None:
    """Their common length, if the table's one row holds whole columns."""
    names = hdu.columns.names
    telling = [name for name in names if role_of(name)[0] or plain(name) in VECTORS] or names
    shapes = [hdu.columns.dtype[name].shape for name in telling]
    is_one_position = (3,) in shapes and any(plain(name) in VECTORS for name in names)
    if hdu.header["NAXIS2"] != 1 or is_one_position or len({shape[:1] for shape in shapes}) != 1:
        return None
    return shapes[0][0] if shapes[0] else None


def _stated(hdu: Any) -> dict[str, Stated]:
    """The frames in astropy's comments, or else in the cards of single columns."""
    # A backslash continues a line that was too long for a card.
    comments = "\n".join(hdu.header.get("COMMENT", ())).replace("\\\n", "")
    if yaml := _ASTROPY_HEADER.search(comments):
        return from_astropy_yaml(yaml[1].splitlines())
    return {
        name: Stated(frame=frame_named(hdu.header.get(f"RADE{n}"), hdu.header.get(f"EQUI{n}")))
        for n, name in enumerate(hdu.columns.names, 1)
    }


def _with_nulls_masked(values: np.ndarray, column: fits.Column) -> np.ndarray:
    if not isinstance(column.null, int):
        return values
    return np.ma.masked_equal(values, column.null * (column.bscale or 1) + (column.bzero or 0))
