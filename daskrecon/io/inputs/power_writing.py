"""Writing measured spectra as text."""

from collections.abc import Mapping, Sequence

import numpy as np

from daskrecon.io.locations.atomic import PathLike, atomic_output


def format_table(columns: Mapping[str, np.ndarray], notes: Sequence[str]) -> str:
    """`#` notes, a `#` header and the rows."""
    widths = [max(len(name), 13) for name in columns]
    rows = [
        "  ".join(
            f"{value:{width}d}" if isinstance(value, int) else f"{value:{width}.6e}"
            for value, width in zip(row, widths, strict=True)
        )
        for row in zip(*(column.tolist() for column in columns.values()), strict=True)
    ]
    # A line break in a file's name must not end its comment.
    lines = [f"# {' '.join(note.splitlines())}" for note in notes]
    lines.append("# " + "  ".join(map(str.rjust, columns, widths)))
    return "\n".join([*lines, *(f"  {row}" for row in rows), ""])


def write_table(path: PathLike, text: str, overwrite: bool) -> None:
    """Write a table whole or not at all. Raises InputError if `path` cannot or may not be."""
    with atomic_output(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
