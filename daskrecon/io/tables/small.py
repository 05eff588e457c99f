"""Small text tables, read whole: P(k), b(k) and selection functions."""

from dataclasses import dataclass

import numpy as np

from daskrecon.io.locations.paths import PathLike, locate
from daskrecon.io.tables.names import is_familiar, split_label
from daskrecon.io.tables.text import TextTable


@dataclass(frozen=True)
class SmallTable:
    """The numeric columns of a text file.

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
