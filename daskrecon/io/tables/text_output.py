"""Cells as they are written into text, and those that would not come back as they went in."""

import gzip
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from daskrecon.core.errors import warn
from daskrecon.io.tables.cells import SEXAGESIMAL

_STARTS_A_FORMULA = r'^[\s"]*[-+=@]'
_NUMBER = r"[-+]([\d.,]+([edq][-+]?\d+|[-+]\d{3})?|nan|inf|infinity)"
_HARMLESS = rf'(?i)^[\s"]*({_NUMBER}|{SEXAGESIMAL.pattern}|-+)[\s"]*$'


class Cells:
    """Quotes the cells of one output, and warns once of each kind of trouble with them."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self.warned_of_formulas = self.warned_of_breaks = False

    def quoted(self, cells: pa.Array) -> pa.Array:
        """Text without nulls, in quotes where it needs them."""
        self.look_for_formulas(cells)
        needs_quotes = f'^#|["\r\n{self.delimiter}]'
        if self.delimiter == " ":
            cells, needs_quotes = self._on_one_line(cells), r'^$|^#|[\s"]'
        wrapped = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
        return pc.if_else(pc.match_substring_regex(cells, needs_quotes), wrapped, cells)

    def look_for_formulas(self, cells: pa.Array) -> None:
        """Warn of text that a spreadsheet would run. To mark it would change it for all others."""
        if self.warned_of_formulas or self.delimiter == " ":
            return
        signed = cells.filter(pc.match_substring_regex(cells, _STARTS_A_FORMULA))
        if len(found := signed.filter(pc.invert(pc.match_substring_regex(signed, _HARMLESS)))):
            self.warned_of_formulas = True
            warn(
                f"the output holds text such as {found[0].as_py()[:40]!r}, which a spreadsheet "
                "would run as a formula; there, import its column as text"
            )

    def _on_one_line(self, cells: pa.Array) -> pa.Array:
        joined = pc.replace_substring_regex(cells, r"\r\n|[\r\n]", r"\\n")
        if not self.warned_of_breaks and not joined.equals(cells):
            self.warned_of_breaks = True
            warn(r"line breaks in cells are written as \n; an output in .csv keeps them")
        return joined


def open_text_output(path: Path, encoding: str = "utf-8") -> IO[str]:
    """A text file to write, gzipped if its name says so."""
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    return opener(path, "wt", encoding=encoding, errors="surrogateescape", newline="\n")
