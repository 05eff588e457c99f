"""Whitespace text, CSV and ECSV, read in parallel by ranges of bytes, or whole if it is small."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location, PathLike, locate
from daskrecon.io.locations.reading import is_compressed, reading
from daskrecon.io.tables.cells import (
    BadLine,
    Rows,
    are_gaps,
    clean_numbers,
    is_comment,
    split_rows,
    to_numbers,
    why_not_a_number,
)
from daskrecon.io.tables.layout import find_layout
from daskrecon.io.tables.metadata import Stated, annotated, frame_named, from_astropy_yaml
from daskrecon.io.tables.names import is_familiar, split_label
from daskrecon.io.tables.source import TextSource, unix_lines
from daskrecon.io.tables.table import Column, Part, Table

PART_BYTES = 16 << 20
# A part of a compressed file must decompress all that lies before it, so there are few of them.
_MOST_COMPRESSED_PARTS = 16
_USUAL_COMPRESSION = 2.5


class TextTable(Table):
    """A text table. Opening it reads its first megabyte."""

    def __init__(self, path: Location) -> None:
        self.path = path
        self.source = TextSource.open(path)
        self.layout = layout = find_layout(self.source)
        self.comments = layout.comments
        header = layout.header_line
        self.labels_from_comment = header is not None and is_comment(layout.preamble[header])
        is_ecsv = bool(layout.preamble) and layout.preamble[0].startswith("# %ECSV")
        self.format = "ECSV" if is_ecsv else "text"
        self.stated = self._ecsv_header() if is_ecsv else {}
        equinoxes = (re.match(r"(?i)equinox *[:=] *(.*)", line) for line in self.comments)
        self.frame = next((frame_named(equinox=found[1]) for found in equinoxes if found), "")
        labels = layout.labels or ("",) * layout.width
        columns = (
            Column(index, label, np.dtype(np.float64) if numeric else None)
            for index, (label, numeric) in enumerate(zip(labels, layout.numeric, strict=True))
        )
        self.columns = annotated(columns, self.stated)

    def parts(self, columns: Sequence[Column]) -> list[Part]:
        size = self.path.stat().st_size
        if is_compressed(self.path):
            # The size is an estimate: the last part runs to the end, wherever that is.
            size = int(size * _USUAL_COMPRESSION)
            count = min(math.ceil(size / (4 * PART_BYTES)), _MOST_COMPRESSED_PARTS)
        else:
            count = math.ceil(size / PART_BYTES)
        step = 4 * max(math.ceil((size - self.layout.offset) / count / 4), 1)
        starts = [self.layout.offset + step * i for i in range(count)]
        return [Part(a, b, math.nan) for a, b in zip(starts, [*starts[1:], None], strict=True)]

    def read(self, part: Part, columns: Sequence[Column]) -> list[np.ndarray]:
        layout, indices = self.layout, [column.key for column in columns]
        numeric = all(column.cells != "text" for column in columns)
        blocks = [[np.empty(0, object if c.cells == "text" else float) for c in columns]]
        for offset, text in self._texts(part):
            clean = (layout.delimiter, layout.decimal, layout.width, indices)
            if numeric and (values := clean_numbers(text, *clean)) is not None:
                blocks.append(list(values))
            else:
                rows = self._rows(offset, text)
                blocks.append([self._values(offset, rows, column) for column in columns])
        joined = (np.concatenate(pieces) for pieces in zip(*blocks, strict=True))
        return [self._exact(part, *pair) for pair in zip(columns, joined, strict=True)]

    def _exact(self, part: Part, column: Column, values: np.ndarray) -> np.ndarray:
        """The values, read again as integers if they are IDs too long for a float."""
        if column.cells != "text" and np.abs(values).max(initial=0) >= 2**53:
            [cells] = self.read(part, [replace(column, cells="text")])
            for kind in (pa.int64(), pa.uint64()):
                with suppress(pa.ArrowInvalid):
                    return pa.array(cells).cast(kind).to_numpy()
        return values

    def sample(self, columns: Sequence[Column]) -> list[np.ndarray]:
        return self.read(Part(self.layout.offset, self.layout.offset + 65536, math.nan), columns)

    def blocks(self) -> Iterator[tuple[int, str, Rows]]:
        """The offset, text and rows of each block of the whole table."""
        for offset, text in self._texts(Part(self.layout.offset, None, math.nan)):
            yield offset, text, self._rows(offset, text)

    def numbers(
        self, offset: int, rows: Rows, column: Column, *, finite: bool = True
    ) -> np.ndarray:
        """One column of a block. Raises InputError, naming the line, for a cell that is none."""
        cells = rows.column(column.key)
        values, bad = to_numbers(cells, self.layout.decimal)
        if finite:
            bad = ~np.isfinite(values)
        if column.cells == "gaps" and bad.any():
            bad &= ~are_gaps(cells)
        if bad.any():
            row = int(bad.argmax())
            cause = why_not_a_number(cells[row].as_py(), self.layout.decimal)
            name = repr(column.label) if column.label else f"{column.key} (counting from 0)"
            raise self._fault(offset, rows.lines[row], f"column {name} {cause}")
        return values

    def _values(self, offset: int, rows: Rows, column: Column) -> np.ndarray:
        if column.cells == "text":
            return rows.column(column.key).to_numpy(zero_copy_only=False)
        return self.numbers(offset, rows, column, finite=column.cells == "finite")

    def _texts(self, part: Part) -> Iterator[tuple[int, str]]:
        mid_line = part.start > self.layout.offset
        for offset, text in self.source.blocks(part.start, part.stop, mid_line=mid_line):
            yield offset, unix_lines(text)

    def _rows(self, offset: int, text: str) -> Rows:
        try:
            return split_rows(text, self.layout.delimiter, self.layout.width)
        except BadLine as bad:
            raise self._fault(offset, bad.line, bad.cause) from None

    def _fault(self, offset: int, line: int, cause: str) -> InputError:
        number = self.source.lines_before(offset) + line + 1
        return InputError(f"{self.path}, line {number}: {cause}")

    def _ecsv_header(self) -> dict[str, Stated]:
        lines = [line[2:] for line in self.layout.preamble[1:] if line.startswith("# ")]
        with reading(self.path, "ECSV"):
            return from_astropy_yaml(lines)


@dataclass(frozen=True)
class SmallTable:
    """The numeric columns of a text file of P(k), a bias or a selection function.

    `columns` is float64, (columns, rows), and `lines` gives each row's line in the file, from 1.
    `labels` are the headings as written, units included, or empty if the file has none.
    `comments` are the lines above the data, without their `#`.
    """

    columns: np.ndarray
    labels: tuple[str, ...]
    comments: tuple[str, ...]
    lines: np.ndarray

    @property
    def names(self) -> tuple[str, ...]:
        """The headings without their units."""
        return tuple(split_label(label)[0] for label in self.labels)

    @property
    def units(self) -> tuple[str, ...]:
        """The unit in each heading, or ""."""
        return tuple(split_label(label)[1] for label in self.labels)


def read_small_table(path: PathLike, *, finite: bool = True) -> SmallTable:
    """Read a text table now. It has two or more columns; those of text are left out.

    Raises InputError, naming the line, for a cell that is not a number, or with `finite` for one
    that is NaN or infinite.
    """
    table = TextTable(locate(path))
    # A damaged column must not vanish, and let the next one take its place.
    columns = [c for c in table.columns if c.dtype is not None or is_familiar(c.label)]
    if len(columns) < 2:
        columns = list(table.columns)
    blocks, lines, above = [], [], len(table.layout.preamble)
    for offset, text, rows in table.blocks():
        blocks.append([table.numbers(offset, rows, column, finite=finite) for column in columns])
        lines.append(above + rows.lines + 1)
        above += text.count("\n")
    labels = tuple(f"{c.label} [{c.unit}]" if c.unit else c.label for c in columns)
    if not any(labels) or (table.labels_from_comment and not any(map(is_familiar, labels))):
        labels = ()
    return SmallTable(np.concatenate(blocks, axis=1), labels, table.comments, np.concatenate(lines))
