"""Tables as a lazy catalogue."""

import logging
import os
import uuid
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import dask.array as da
import numpy as np
from dask.task_spec import Task

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, warn
from daskrecon.io.atomic import PathLike
from daskrecon.io.tables.columns import ColumnNames
from daskrecon.io.tables.formats import open_table, table_files
from daskrecon.io.tables.positions import Positions, choose_positions

_log = logging.getLogger(__name__)


def read_table_catalog(
    paths: PathLike | Sequence[PathLike],
    *,
    columns: ColumnNames | None = None,
    coordinates: str | None = None,
    weights: str | int | None = None,
) -> Catalog:
    """The rows of one or more tables, in order, with a chunk for each part of each file.

    `columns` gives three names or numbers (from 0), as a sequence or as "A,B,C"; `coordinates`
    says what they are; `weights` names one more column. Angles come in degrees and cz in km/s,
    but x, y, z in the file's own unit, which is `header["length_unit"]` if the file states it.
    Lazy: only headers and first rows are read, and text has an unknown number of rows.
    Raises InputError for a file or columns that cannot be used; for a bad line, when computed.
    """
    given = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    if not given:
        raise InputError("no catalogue was given; name at least one file")
    files = [
        choose_positions(open_table(file), columns, coordinates, weights)
        for path in given
        for file in table_files(path)
    ]
    for path, times in Counter(file.table.path.resolve() for file in files).items():
        if times > 1:
            warn(f"{path} is named {times} times, and its rows count that often")
    for file in files:
        file.table.check_whole(file.columns[:3])
    first = files[0]
    for other in files[1:]:
        _check_alike(first, other)
    source = str(given[0]) + (f" and {len(given) - 1} more" if len(given) > 1 else "")
    parts = [(file, part) for file in files for part in file.table.parts(file.columns)]
    parts = [(file, part) for file, part in parts if part.rows != 0]
    if not parts:
        raise InputError(f"{source} has no rows; export it again")
    for description in dict.fromkeys(file.description for file in files):
        _log.info("%s: reading %s", source, description)

    dtype = np.result_type(*(file.dtype for file in files))
    name = f"read-table-{uuid.uuid4().hex}"
    tasks = {
        (name, i, 0): Task((name, i, 0), Positions.read, file, part, dtype)
        for i, (file, part) in enumerate(parts)
    }
    lengths = tuple(part.rows for _, part in parts)
    rows = da.Array(tasks, name, (lengths, (len(first.columns),)), meta=np.empty((0, 0), dtype))
    header = {"format": first.table.format, "columns": first.description}
    if first.length_unit:
        header["length_unit"] = first.length_unit
    return Catalog(
        positions=rows if weights is None else _contiguous(rows[:, :3]),
        weights=None if weights is None else _contiguous(rows[:, 3]),
        coordinates=first.coordinates,
        source=source,
        header=header,
    )


def _contiguous(array: da.Array) -> da.Array:
    return array.map_blocks(np.ascontiguousarray, meta=np.empty((0,) * array.ndim, array.dtype))


def _check_alike(first: Positions, other: Positions) -> None:
    for what, ours, theirs in (
        ("coordinates", first.coordinates, other.coordinates),
        ("length unit", first.length_unit, other.length_unit),
    ):
        if ours != theirs:
            raise InputError(
                f"{first.table.path} and {other.table.path} differ in their {what} "
                f"({ours or 'none stated'} and {theirs or 'none stated'}); convert one of them"
            )
