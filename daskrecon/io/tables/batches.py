"""Whole tables as a stream of Arrow batches, the common ground between formats."""

import posixpath
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskrecon.core.errors import InputError, warn
from daskrecon.io.tables.arrays import ArrayTable
from daskrecon.io.tables.cells import to_numbers
from daskrecon.io.tables.metadata import Stated
from daskrecon.io.tables.names import is_familiar
from daskrecon.io.tables.positions import Positions
from daskrecon.io.tables.table import Part, Table, pick
from daskrecon.io.tables.text import TextTable

_ANGLES = {"radec": ("ra", "dec"), "galactic": ("glon", "glat")}
_BATCH_ROWS = 1 << 17
# From narrow to wide: a column of text takes the first that holds every cell.
_TEXT_TYPES = (pa.int64(), pa.float64(), pa.string())


def column_names(positions: Positions) -> list[str]:
    """A name for every column. Unnamed ones are called after their coordinate or their number."""
    table = positions.table
    frame, _, radial = positions.coordinates.partition("-")
    usual = (*_ANGLES[frame], radial) if radial else ("x", "y", "z")
    axes = dict(zip(positions.columns, usual, strict=False))
    prose = table.labels_from_comment and not (
        positions.by_name or any(is_familiar(c.label) for c in table.columns)
    )
    return [
        column.label if column.label and not prose else axes.get(column, f"col{index}")
        for index, column in enumerate(table.columns)
    ]


class Batches:
    """Every row and column of some like tables. It can be iterated more than once.

    Making one reads text through once, to find the type of each column.
    """

    def __init__(self, files: Sequence[Positions]) -> None:
        self.files = files
        texts = [file.table for file in files if isinstance(file.table, TextTable)]
        self.text_types = _text_types(texts)
        self.schema = next(self._batches()).schema
        for file in files:
            _warn_of_other_lengths(file)

    def __iter__(self) -> Iterator[pa.Table]:
        for batch in self._batches():
            if not batch.schema.equals(self.schema):
                raise InputError(
                    f"{self.files[0].table.path} and the other tables differ in their columns or "
                    "types, so they cannot be written as one; give one at a time"
                )
            yield batch

    def _batches(self) -> Iterator[pa.Table]:
        for file in self.files:
            table: Any = file.table
            if isinstance(table, TextTable):
                yield from self._of_text(file, table)
            elif table.format == "Parquet":
                yield from (
                    _with_units(table.arrow(part), table) for part in table.parts(file.columns)
                )
            else:
                yield from _of_fields(file, table)

    def _of_text(self, file: Positions, table: TextTable) -> Iterator[pa.Table]:
        units = [column.unit for column in table.columns]
        for _, _, rows in table.blocks():
            cells = (rows.column(column.key) for column in table.columns)
            arrays = [
                _as_type(values, self.text_types[i], table.layout.decimal)
                for i, values in enumerate(cells)
            ]
            yield _table(arrays, column_names(file), units)


def _with_units(batch: pa.Table, table: Table) -> pa.Table:
    """Units on the fields themselves, wherever the Parquet file kept them."""
    units = {column.key: {b"unit": column.unit} for column in table.columns if column.unit}
    fields = [f.with_metadata((f.metadata or {}) | units.get(f.name, {})) for f in batch.schema]
    return pa.table(batch.columns, pa.schema(fields, batch.schema.metadata))


def _of_fields(file: Positions, table: Any) -> Iterator[pa.Table]:
    """FITS, .npy, HDF5 and Zarr. A named vector stays one column."""
    named = dict(zip(table.columns, column_names(file), strict=True))
    kept = [
        column
        for column in table.columns
        if _has_same_rows(file, column.key) and not (column.label and column.component)
    ]
    names = [named[column] for column in kept]
    if len({posixpath.basename(name) for name in names}) == len(names):
        names = [posixpath.basename(name) for name in names]
    for start, stop, _ in table.parts(file.columns):
        for first in range(start, stop, _BATCH_ROWS):
            last = min(first + _BATCH_ROWS, stop)
            fields = table.fields(Part(first, last, last - first), {c.key for c in kept})
            values = [fields[c.key] if c.label else pick(fields, [c])[0] for c in kept]
            yield _table(list(map(_from_numpy, values)), names, [c.unit for c in kept])


def _has_same_rows(file: Positions, key: Any) -> bool:
    table = file.table
    if not isinstance(table, ArrayTable):
        return True
    return table.lengths[key[0]] == table.lengths[file.columns[0].key[0]]


def _warn_of_other_lengths(file: Positions) -> None:
    others = {c.key[0] for c in file.table.columns if not _has_same_rows(file, c.key)}
    if others:
        warn(
            f"{file.table.path}: left out {', '.join(sorted(others))}, with another number of "
            f"rows; an output in {file.table.format} keeps them"
        )


def _table(arrays: list[pa.Array], names: list[str], units: list[str]) -> pa.Table:
    fields = [
        pa.field(
            name.encode(errors="replace").decode(),
            array.type,
            metadata={"unit": unit} if unit else None,
        )
        for array, name, unit in zip(arrays, names, units, strict=True)
    ]
    return pa.table(arrays, pa.schema(fields))


def _from_numpy(values: np.ndarray) -> pa.Array:
    if values.ndim > 1:
        inner = _from_numpy(values.reshape(-1, *values.shape[2:]))
        return pa.FixedSizeListArray.from_arrays(inner, values.shape[1])
    if values.dtype.kind in "SUTO":
        return pa.array([_item(item) for item in values.tolist()])
    return pa.array(values.astype(values.dtype.newbyteorder("=")))


def _item(item: Any) -> Any:
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    return item.rstrip() if isinstance(item, str) else np.asarray(item).tolist()


def _text_types(tables: list[TextTable]) -> dict[int, pa.DataType]:
    ranks: dict[int, int] = {}
    for table in tables:
        for _, _, rows in table.blocks():
            for i, column in enumerate(table.columns):
                declared = table.stated.get(column.label, Stated()).datatype
                least = 2 if declared == "string" else int(declared.startswith("float"))
                rank = _rank(rows.column(i), table.layout.decimal)
                ranks[i] = max(ranks.get(i, 0), least, rank)
    return {i: _TEXT_TYPES[rank] for i, rank in ranks.items()}


def _rank(cells: pa.Array, decimal: str) -> int:
    cells = cells.filter(pc.not_equal(cells, ""))
    if pc.all(pc.match_substring_regex(cells, r"^-?\d+$"), min_count=0).as_py():
        # An ID keeps its leading zeros, and the digits that no number would hold.
        try:
            same = pc.equal(cells.cast(pa.int64()).cast(pa.string()), cells)
        except pa.ArrowInvalid:
            return 2
        return 0 if pc.all(pc.or_(same, pc.equal(cells, "-0")), min_count=0).as_py() else 2
    return 2 if to_numbers(cells, decimal)[1].any() else 1


def _as_type(cells: pa.Array, kind: pa.DataType, decimal: str) -> pa.Array:
    if kind == pa.string():
        return cells
    if kind == pa.float64():
        return pa.array(to_numbers(cells, decimal)[0])
    return pc.if_else(pc.equal(cells, ""), None, cells).cast(kind)
