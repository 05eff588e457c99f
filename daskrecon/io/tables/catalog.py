"""Tables as a lazy catalogue."""

import logging
import math
import os
import re
import uuid
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

import dask
import dask.array as da
import numpy as np
from dask.task_spec import Task

from daskrecon.core.catalog import Catalog, CatalogSource
from daskrecon.core.errors import InputError, warn
from daskrecon.io.locations.paths import Location, locate, matches
from daskrecon.io.tables.columns import ColumnNames
from daskrecon.io.tables.formats import open_table, table_files
from daskrecon.io.tables.formulas import bind
from daskrecon.io.tables.memory import MemoryTable, column_names
from daskrecon.io.tables.positions import Positions, choose_positions
from daskrecon.io.tables.table import Part, Table
from daskrecon.sky.coordinates import directions_and_redshifts, frame_of

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger(__name__)

_WEIGHT_NAME = re.compile(r"(?i)(?<![a-z])weight(?!ed)|^w(t|_?(fkp|tot|sys\w*|comp|noz|cp))?$")


def read_table_catalog(
    paths: CatalogSource | Sequence[Table],
    *,
    columns: ColumnNames | None = None,
    coordinates: str | None = None,
    weights: str | int | None = None,
    where: str | None = None,
    angles_suffice: bool = False,
) -> Catalog:
    """The rows of one or more tables, in order, with a chunk for each part of each file.

    `columns` gives three names or numbers (from 0), as a sequence or as "A,B,C"; `coordinates`
    says what they are; `weights` is a column or arithmetic on columns, and `where` the condition
    for a row to be kept. With `angles_suffice` a table may lack redshifts, which are then NaN.
    Angles come in degrees and cz in km/s, but x, y, z in the file's own unit, which is
    `header["length_unit"]` if the file states it.
    Lazy: only headers and first rows are read, and text or a cut has an unknown number of rows.
    Raises InputError for a file or columns that cannot be used; for a bad line, when computed.
    """
    frame = paths if _is_dask_frame(paths) else None
    tables, source = open_tables(paths)
    choose = partial(choose_positions, where=where, angles_suffice=angles_suffice)
    files = [choose(table, columns, coordinates, weights) for table in tables]
    first = files[0]
    for file in files:
        file.table.check_whole(file.columns)
        _check_alike(first, file)
    first.check_formulas()
    blocks = [sum(part.rows != 0 for part in file.table.parts(file.needed)) for file in files]
    if frame is None and not any(blocks):
        raise InputError(f"{source} has no rows; export it again")
    for description in dict.fromkeys(file.description for file in files):
        _log.info("%s: reading %s", source, description)

    def read(files: list[Positions], dtype: np.dtype) -> da.Array:
        return _lazy_rows(files, dtype) if frame is None else _frame_rows(frame, files[0], dtype)

    def column(given: str) -> da.Array:
        bound = [replace(file, weights=bind(file.table, given, "the column")) for file in files]
        return _contiguous(read(bound, np.dtype(np.float64))[:, 3])

    rows = read(files, np.result_type(*(file.dtype for file in files)))
    header = {
        "format": first.table.format,
        "columns": first.description,
        "length_unit": first.length_unit,
        "rest_frame": first.table.rest_frame,
        "weights": "" if weights is None else str(weights),
        "where": where,
        "unused_weights": ", ".join(_unused_weights(first)),
        "angles_only": any(len(file.columns) == 2 for file in files),
    }
    named = zip((file.table.path.name for file in files), blocks, strict=True)
    positions = rows if weights is None else _contiguous(rows[:, :3])
    coordinates = first.coordinates
    if coordinates.endswith("-distance"):
        positions = positions.map_blocks(_cartesian, coordinates, source, meta=np.empty((0, 0)))
        header["frame"], coordinates = frame_of(coordinates), "xyz"
    return Catalog(
        positions=positions,
        weights=None if weights is None else _contiguous(rows[:, 3]),
        coordinates=coordinates,
        source=source,
        header={name: value for name, value in header.items() if value},
        files=tuple((name, count) for name, count in named if count) if files[1:] else (),
        column=column,
    )


def expanded(paths: Sequence[str | os.PathLike[str]]) -> list[Location]:
    """Globs as their matches. What matches nothing stays, for the reader to report."""
    given = map(locate, paths)
    return [one for path in given for one in ([] if path.exists() else matches(path)) or [path]]


def open_tables(given: CatalogSource | Sequence[Table]) -> tuple[list[Table], str]:
    """The tables, and their name in messages. Of a dask DataFrame, the first rows."""
    if _is_dask_frame(given):
        table = MemoryTable(given.partitions[0].compute().head(1000))
        return [table], str(table.path)
    single = isinstance(given, str | os.PathLike) or column_names(given)
    items = [given] if single else given
    if not isinstance(items, Sequence) or not all(
        isinstance(item, str | os.PathLike) or column_names(item) for item in items
    ):
        raise InputError(
            "a catalogue is a path, a list of them, or a table with named columns (an astropy "
            f"Table, a DataFrame, a record array or a dict); got a {type(given).__name__}"
        )
    if not items:
        raise InputError("no catalogue was given; name at least one file")
    tables: list[Table] = []
    names, stored = [], Counter[Location]()
    for item in items:
        if isinstance(item, str | os.PathLike):
            for path in expanded([item]):
                names.append(str(path))
                tables += map(open_table, files := table_files(path))
                stored.update(file.resolve() for file in files)
        else:
            label = None if single else Path(f"table {len(names)}")
            tables.append(item if isinstance(item, Table) else MemoryTable(item, label))
            names.append(str(tables[-1].path))
    for path, times in stored.items():
        if times > 1:
            warn(f"{path} is named {times} times, and its rows count that often")
    return tables, names[0] + (f" and {len(names) - 1} more" if names[1:] else "")


def _is_dask_frame(given: object) -> TypeGuard["dask.dataframe.DataFrame"]:
    return dask.is_dask_collection(given) and bool(column_names(given))


def _lazy_rows(files: list[Positions], dtype: np.dtype) -> da.Array:
    parts = [(f, part) for f in files for part in f.table.parts(f.needed) if part.rows != 0]
    name = f"read-table-{uuid.uuid4().hex}"
    tasks = {
        (name, i, 0): Task((name, i, 0), Positions.read, file.narrowed(part), part, dtype)
        for i, (file, part) in enumerate(parts)
    }
    lengths = tuple(math.nan if file.where else part.rows for file, part in parts)
    return da.Array(tasks, name, (lengths, (files[0].width,)), meta=np.empty((0, 0), dtype))


def _frame_rows(frame: "dask.dataframe.DataFrame", file: Positions, dtype: np.dtype) -> da.Array:
    wanted = {column.key for column in file.needed}
    frame = frame[[name for name in frame.columns if str(name) in wanted]]
    read = dask.delayed(partial(_read_partition, file, dtype))
    shape = (math.nan, file.width)
    return da.concatenate([da.from_delayed(read(one), shape, dtype) for one in frame.to_delayed()])


def _read_partition(file: Positions, dtype: np.dtype, rows: "pd.DataFrame") -> np.ndarray:
    return replace(file, table=MemoryTable(rows)).read(Part(0, len(rows), len(rows)), dtype)


def _unused_weights(file: Positions) -> list[str]:
    others = (c for c in file.table.columns if c.dtype is not None and c not in file.needed)
    names = (column.name.rpartition("/")[2] for column in others)
    return list(dict.fromkeys(filter(_WEIGHT_NAME.search, names)))


def _cartesian(rows: np.ndarray, coordinates: str, source: str) -> np.ndarray:
    directions, distance = directions_and_redshifts(rows, coordinates, source)
    # Catalogues mark a distance that is missing by a negative one.
    return directions * np.where(distance >= 0, distance, np.nan)[:, None]


def _contiguous(array: da.Array) -> da.Array:
    return array.map_blocks(np.ascontiguousarray, meta=np.empty((0,) * array.ndim, array.dtype))


def _check_alike(first: Positions, other: Positions) -> None:
    # The Sun's frame and the barycentre's differ by metres a second.
    frames = [
        one.table.rest_frame.upper().replace("BARYCENT", "HELIOCEN") for one in (first, other)
    ]
    if frames[0] != frames[1]:
        warn(
            f"{first.table.path} and {other.table.path} differ in their frame of redshifts "
            f"({frames[0] or 'none stated'} and {frames[1] or 'none stated'}); all are taken to be "
            "in that of the first"
        )
    for what, ours, theirs in (
        ("coordinates", first.coordinates, other.coordinates),
        ("length unit", first.length_unit, other.length_unit),
    ):
        if ours != theirs:
            raise InputError(
                f"{first.table.path} and {other.table.path} differ in their {what} "
                f"({ours or 'none stated'} and {theirs or 'none stated'}); convert one of them"
            )
