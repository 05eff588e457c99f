"""What every table format supplies: its columns, its parts, and a read of one part."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import Stamp
from daskrecon.io.tables.names import split_label

# Placing rows on the sky takes about 200 bytes each, which a small worker must have to spare.
PART_ROWS = 2**19
_WIDEST_VECTOR = 64


@dataclass(frozen=True)
class Column:
    """One value a row. `key` finds it in the file, and `component` within a row's vector.

    `label` is its name as written, or "" where the file gives none. `dtype` is None unless it
    holds numbers. `cells` says what a text file's cells may be: finite numbers, numbers with gaps,
    or any text. `frame` is the celestial frame that the file states, as `metadata` writes it.
    """

    key: Any
    label: str
    dtype: np.dtype | None = field(compare=False)
    unit: str = ""
    component: int | None = None
    cells: Literal["finite", "gaps", "text"] = field(default="finite", compare=False)
    frame: str = ""

    @property
    def name(self) -> str:
        """The label without a unit."""
        return split_label(self.label)[0]

    @property
    def stated_unit(self) -> str:
        """The unit from the file's metadata, or else from the label."""
        return self.unit.strip() or split_label(self.label)[1]


class Part(NamedTuple):
    """A range in a format's own measure (rows, bytes, row groups). `rows` may be NaN: unknown."""

    start: int
    stop: int | None
    rows: float


class Table(ABC):
    """A table on disk. It holds no open file, so it can be sent to workers."""

    path: Location
    format: str
    columns: tuple[Column, ...]
    # Lines of prose above the data, and whether the labels come from such a line.
    comments: tuple[str, ...] = ()
    labels_from_comment: bool = False
    # What the header says of all equatorial angles, and of all redshifts (as FITS's SPECSYS).
    frame: str = ""
    rest_frame: str = ""
    stamp: Stamp | None = None

    @abstractmethod
    def parts(self, columns: Sequence[Column]) -> list[Part]:
        """Ranges that together hold every row of these columns once, in order."""

    @abstractmethod
    def read(self, part: Part, columns: Sequence[Column]) -> list[np.ndarray]:
        """The values of these columns in one part, with NaN for missing numbers."""

    def unchanged(self) -> AbstractContextManager[None]:
        """A block after which InputError is raised if the file is not the one that was opened."""
        return self.stamp.unchanged() if self.stamp else nullcontext()

    def narrowed(self, part: Part, columns: Sequence[Column]) -> "Table":
        """As much of this table as a task needs to read these columns of one part."""
        return self

    def check_whole(self, columns: Sequence[Column]) -> None:  # noqa: B027  Most formats need none.
        """Complain of gaps in these columns that the format's library would fill with zeros."""

    def sample(self, columns: Sequence[Column]) -> list[np.ndarray]:
        """The first few rows of these columns."""
        rows = min(self.parts(columns)[0].rows, 1000)
        return self.read(Part(0, int(rows), rows), columns)


class FieldTable(Table):
    """A table of `rows` rows that stores a vector as one field."""

    rows: int

    @abstractmethod
    def fields(self, part: Part, keys: set[Any]) -> dict[Any, np.ndarray]:
        """Whole fields of one part, by key, masked where they hold a null value."""

    def parts(self, columns: Sequence[Column]) -> list[Part]:
        return row_parts(self.rows)

    def read(self, part: Part, columns: Sequence[Column]) -> list[np.ndarray]:
        return [
            np.ma.filled(values.astype(np.float64), np.nan) if np.ma.is_masked(values) else values
            for values in pick(self.fields(part, {column.key for column in columns}), columns)
        ]


def row_parts(rows: int) -> list[Part]:
    """`rows` rows in nearly equal ranges."""
    count = max(-(-rows // PART_ROWS), 1)
    edges = [rows * i // count for i in range(count + 1)]
    return [Part(a, b, b - a) for a, b in pairwise(edges)]


def columns_of(
    key: Any, label: str, dtype: np.dtype, shape: tuple[int, ...] = (), unit: str = ""
) -> list[Column]:
    """The columns of a stored field whose rows have this shape: one, or one for each component."""
    if dtype.kind not in "fiu" or len(shape) > 1 or (shape and shape[0] > _WIDEST_VECTOR):
        return [Column(key, label, None, unit)]
    components = range(shape[0]) if shape else [None]
    return [Column(key, label, dtype, unit, component) for component in components]


def pick(fields: dict[Any, np.ndarray], columns: Sequence[Column]) -> list[np.ndarray]:
    """These columns from whole fields, given by key."""
    return [
        fields[column.key] if column.component is None else fields[column.key][:, column.component]
        for column in columns
    ]
