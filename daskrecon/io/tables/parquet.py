"""Parquet files, read by row groups, and the folders that hold a dataset of them."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import reading
from daskrecon.io.tables import table
from daskrecon.io.tables.metadata import Stated, annotated, from_astropy_yaml, parse_votable
from daskrecon.io.tables.names import VECTORS, plain
from daskrecon.io.tables.table import Column, Part, Table, columns_of, pick

_SUFFIXES = (".parquet", ".parq", ".pq")
# These keep superseded files beside the current ones, and only their logs tell which is which.
_LOGGED = {"_delta_log": "Delta Lake", "metadata/*.metadata.json": "Iceberg", ".hoodie": "Hudi"}


def dataset_files(folder: Location) -> list[Location]:
    """The files that hold a Parquet dataset's rows, each row once, in order.

    Raises InputError for a folder whose files alone do not tell that.
    """
    for marker, name in _LOGGED.items():
        inner, _, pattern = marker.rpartition("/")
        if any((folder / inner if inner else folder).glob(pattern)):
            raise InputError(
                f"{folder} is a table of {name}, which is not supported; export it as plain Parquet"
            )
    # A HATS collection holds a catalogue, and margins that repeat some of its rows.
    if (collection := folder / "collection.properties").is_file():
        text = collection.read_text("utf-8", "replace")
        if primary := re.search(r"^hats_primary_table_url *= *(\S+)", text, re.M):
            folder = folder / primary[1].rstrip("/").rpartition("/")[2]
    names = {file: file.parts[len(folder.parts) :] for file in folder.rglob("*")}
    files = [
        file
        for file, parts in names.items()
        # As in Arrow's datasets, these marks hide a writer's own files. A partition has a `=`.
        if file.suffix in _SUFFIXES
        and not any(re.fullmatch(r"\..*|_[^=]*", part) for part in parts)
    ]
    # In a HATS catalogue, only the files under `Norder=…` hold its rows.
    tiles = {file: str(file).partition("Norder=")[0] for file in files if "Norder=" in str(file)}
    if len(roots := sorted(set(tiles.values()))) > 1:
        raise InputError(f"{folder} holds several HATS catalogues; give one, such as {roots[0]}")
    # Shorter names first, so that part.10 follows part.9.
    return sorted(tiles or files, key=lambda file: (file.parent, len(file.name), file.name))


class ParquetTable(Table):
    """One Parquet file. A part is a run of row groups."""

    format = "Parquet"

    def __init__(self, path: Location) -> None:
        self.path = path
        with reading(path, self.format), _open(path) as file:
            groups = range(file.num_row_groups)
            self.group_rows = [file.metadata.row_group(i).num_rows for i in groups]
            columns = (column for field in file.schema_arrow for column in _columns(field))
            self.columns = annotated(columns, _stated(file.metadata.metadata or {}))

    def parts(self, columns: Sequence[Column]) -> list[Part]:
        parts, start, rows = [], 0, 0
        for group, more in enumerate(self.group_rows):
            if rows and rows + more > table.PART_ROWS:
                parts.append(Part(start, group, rows))
                start, rows = group, 0
            rows += more
        return [*parts, Part(start, len(self.group_rows), rows)]

    def read(self, part: Part, columns: Sequence[Column]) -> list[np.ndarray]:
        values = self._numbers(self.arrow(part, list({c.key for c in columns})), columns)
        # Arrow keeps the buffers that it decoded into, where a worker cannot spill them.
        pa.default_memory_pool().release_unused()
        return values

    def sample(self, columns: Sequence[Column]) -> list[np.ndarray]:
        with reading(self.path, self.format), _open(self.path) as file:
            batch = next(file.iter_batches(1000, columns=list({c.key for c in columns})))
        return self._numbers(pa.table(batch), columns)

    def arrow(self, part: Part, keys: list[str] | None = None) -> pa.Table:
        """Some or all fields of one part, as they are stored."""
        with reading(self.path, self.format), _open(self.path) as file:
            groups = range(len(self.group_rows))[part.start : part.stop]
            return file.read_row_groups(groups, keys, use_threads=False)

    def _numbers(self, block: pa.Table, columns: Sequence[Column]) -> list[np.ndarray]:
        fields = {}
        for key in block.column_names:
            values = block[key]
            width = sum(c.key == key and c.component is not None for c in self.columns)
            if width:
                if np.any(pc.list_value_length(values).to_numpy() != width):
                    raise InputError(
                        f"{self.path}: not every row of {key!r} has {width} values; "
                        "mend or remove the others"
                    )
                fields[key] = pc.list_flatten(values).to_numpy().reshape(-1, width)
            elif pa.types.is_decimal(values.type):
                fields[key] = values.cast(pa.float64()).to_numpy()
            else:
                fields[key] = values.to_numpy()
        return pick(fields, columns)


@contextmanager
def _open(path: Location) -> Iterator[pq.ParquetFile]:
    with (
        pa.OSFile(str(path)) if isinstance(path, Path) else path.open("rb") as stream,
        pq.ParquetFile(stream) as file,
    ):
        yield file


def _stated(metadata: dict[bytes, bytes]) -> dict[str, Stated]:
    if xml := metadata.get(b"IVOA.VOTable-Parquet.content"):
        return parse_votable(io.BytesIO(xml))[1]
    yaml = metadata.get(b"table_meta_yaml")
    return from_astropy_yaml(yaml.decode().splitlines()) if yaml else {}


def _columns(field: pa.Field) -> list[Column]:
    kind = field.type
    shape: tuple[int, ...] = ()
    if pa.types.is_fixed_size_list(kind):
        kind, shape = kind.value_type, (kind.list_size,)
    elif (pa.types.is_list(kind) or pa.types.is_large_list(kind)) and plain(field.name) in VECTORS:
        kind, shape = kind.value_type, (3,)
    numeric = pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)
    dtype = np.dtype("f4" if kind == pa.float32() else "f8" if numeric else object)
    unit = (field.metadata or {}).get(b"unit", b"").decode(errors="replace")
    return columns_of(field.name, field.name, dtype, shape, unit)
