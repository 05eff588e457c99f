"""Tables that are held in memory: the user's own, and the formats that astropy reads whole."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import open_bytes, reading
from daskrecon.io.tables.metadata import annotated, frame_named, parse_votable
from daskrecon.io.tables.table import Column, FieldTable, Part, Table, columns_of


class MemoryTable(FieldTable):
    """An astropy Table, a pandas DataFrame, a record array or a mapping of columns."""

    def __init__(self, rows: Any, path: Location | None = None, format: str = "memory") -> None:
        self.path, self.format = path or Path(f"the {type(rows).__name__}"), format
        self.first = 0
        named = dict(pair for name in column_names(rows) for pair in _split(str(name), rows[name]))
        self.arrays = {name: _array(column) for name, column in named.items()}
        lengths = {len(values) if values.ndim else None for values in self.arrays.values()}
        if len(lengths) != 1 or None in lengths:
            raise InputError(f"{self.path} must have named columns, all of one length")
        self.rows = len(next(iter(self.arrays.values())))
        self.columns = tuple(
            column
            for key, values in self.arrays.items()
            for column in columns_of(key, key, values.dtype, values.shape[1:], _unit(named[key]))
        )

    def fields(self, part: Part, keys: set[str]) -> dict[str, np.ndarray]:
        start = part.start - self.first
        return {key: self.arrays[key][start : start + int(part.rows)] for key in keys}

    def narrowed(self, part: Part, columns: Sequence[Column]) -> Table:
        piece = copy.copy(self)
        piece.stamp = None  # Its rows need the file no more.
        piece.first, piece.arrays = part.start, self.fields(part, {c.key for c in columns})
        return piece


def column_names(rows: Any) -> list[Any]:
    """The names of the columns of a table in memory; none for anything else."""
    if isinstance(rows, Mapping):
        return list(rows)
    if isinstance(rows, np.ndarray):
        return list(rows.dtype.names or ())
    return list(getattr(rows, "columns", ()))


def read_whole(path: Location, format: str) -> MemoryTable:
    """The first table of a file in the format "VOTable" or "IPAC"."""
    from astropy.io import ascii

    # Archives bend the standards in ways that do not touch the values.
    quiet = warnings.catch_warnings(action="ignore")
    with open_bytes(path, text=True) as file, reading(path, format), quiet:
        if format == "VOTable":
            element, stated = parse_votable(file)
            table = MemoryTable(element.to_table(use_names_over_ids=True), path, format)
            table.columns = annotated(table.columns, stated)
        else:
            rows = ascii.read(
                file.read().decode("utf-8-sig", "replace").splitlines(), format="ipac"
            )
            table = MemoryTable(rows, path, format)
            keywords = {key.upper(): item["value"] for key, item in rows.meta["keywords"].items()}
            table.frame = frame_named(keywords.get("RADESYS"), keywords.get("EQUINOX"))
    return table


def _split(name: str, column: Any) -> list[tuple[str, Any]]:
    """A SkyCoord as two angles, galactic or else ICRS, and any distance, named as astropy would."""
    if not hasattr(column, "transform_to"):
        return [(name, column)]
    from astropy.coordinates import SkyCoord

    sky = SkyCoord(column)
    frame, lon, lat = ("galactic", "l", "b") if sky.name == "galactic" else ("icrs", "ra", "dec")
    angles = sky.transform_to(frame).spherical
    parts = [(f"{name}.{lon}", angles.lon.to("deg")), (f"{name}.{lat}", angles.lat.to("deg"))]
    if angles.distance.unit.physical_type == "length":
        parts.append((f"{name}.distance", angles.distance))
    return parts


def _array(column: Any) -> np.ndarray:
    """Plain values, with NaN for a missing number and "" for missing text."""
    if hasattr(column, "isna"):
        values = np.ma.masked_array(column.to_numpy(), column.isna().to_numpy())
    else:
        values = np.ma.masked_array(
            np.asarray(getattr(column, "unmasked", column)), getattr(column, "mask", False)
        )
    if not np.ma.is_masked(values):
        return values.data
    if values.dtype.kind in "biuf":
        return np.where(values.mask, np.nan, values.data)
    return np.where(values.mask, "", values.data.astype(object))


def _unit(column: Any) -> str:
    """As astropy or unyt states it."""
    unit = getattr(column, "unit", None) or getattr(column, "units", "")
    return str(unit).removeprefix("dimensionless")
