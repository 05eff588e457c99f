"""A text file as blocks of whole lines, whatever its compression, encoding and line ends."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import open_bytes

BLOCK_BYTES = 4 << 20
HEAD_BYTES = 1 << 20
LONGEST_LINE = 1 << 20

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


@dataclass(frozen=True)
class TextSource:
    """Where a file's text begins, and how it is encoded. Offsets count decompressed bytes."""

    path: Location
    encoding: str
    begin: int
    newline: bytes

    @classmethod
    def open(cls, path: Location) -> "TextSource":
        """Look at the start of a file. Raises InputError if it is not text."""
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path} is a pipe or a device; save its content to a file first")
        with open_bytes(path) as file:
            start = file.read(1 << 16)
        mark = next((mark for mark in _MARKS if start.startswith(mark)), b"")
        encoding = _MARKS[mark] if mark else _unmarked_encoding(start)
        text = start.decode(encoding, "replace")
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(
                f"{path} is a workbook or a zip archive; save the table as CSV, or unpack it"
            )
        if sum(map(text.count, "\0\1\2\3\4\5\6\7")) > len(text) // 200 + 1:
            raise InputError(
                f"{path} is neither text nor a binary format that can be used here; "
                "check the name, or convert the file"
            )
        newline = "\r" if "\r" in text and "\n" not in text else "\n"
        return cls(path, encoding, len(mark), newline.encode(encoding))

    @property
    def errors(self) -> str:
        """The handler that lets bytes of an unknown code page through, and back out, unchanged."""
        return "surrogateescape" if self.encoding == "utf-8" else "surrogatepass"

    def blocks(
        self, start: int, stop: int | None = None, *, mid_line: bool = False
    ) -> Iterator[tuple[int, str]]:
        """The offset and text of successive runs of whole lines.

        They end with the first line end at or after `stop`. With `mid_line` they begin after the
        first line end at or after `start`, so that ranges which meet share out the lines exactly.
        """
        unit, offset, held = len(self.newline), start, b""
        with open_bytes(self.path, text=True) as file:
            file.seek(start)
            while True:
                wanted = BLOCK_BYTES if stop is None else max(stop - offset - len(held), 0) + 4096
                more = file.read(min(wanted, BLOCK_BYTES))
                held += more
                self._check_lines(held)
                if mid_line:
                    cut = self._line_end(held, 0)
                    if not cut and more:
                        continue
                    if not cut or (stop is not None and offset + cut > stop):
                        return
                    offset, held, mid_line = offset + cut, held[cut:], False
                last = 0 if stop is None else self._line_end(held, max(stop - offset, 0))
                if last or not more:
                    yield offset, self._decode(held[: last or None])
                    return
                cut = held.rfind(self.newline)
                while cut > 0 and cut % unit:
                    cut = held.rfind(self.newline, 0, cut + unit - 1)
                if cut >= 0:
                    yield offset, self._decode(held[: cut + unit])
                    offset, held = offset + cut + unit, held[cut + unit :]

    def head(self) -> str:
        """The first lines, about a megabyte of them."""
        return "".join(text for _, text in self.blocks(self.begin, self.begin + HEAD_BYTES))

    def lines_before(self, offset: int) -> int:
        """How many lines lie before the one that starts at `offset`. It reads them all."""
        if offset <= self.begin:
            return 0
        blocks = self.blocks(self.begin, offset - len(self.newline))
        return sum(unix_lines(text).count("\n") for _, text in blocks)

    def _check_lines(self, data: bytes) -> None:
        start = 0
        while len(data) - start > LONGEST_LINE:
            start = data.rfind(self.newline, start, start + LONGEST_LINE + 1) + 1
            if not start:
                raise InputError(
                    f"{self.path} has a line of over {LONGEST_LINE:,} bytes; a text table has one "
                    "row to a line, so check that it is the table, or save it as FITS or Parquet"
                )

    def _line_end(self, data: bytes, start: int) -> int:
        """The index just past the first line end at or after `start`, or 0."""
        found = data.find(self.newline, start)
        while found > 0 and found % len(self.newline):
            found = data.find(self.newline, found + 1)
        return found + len(self.newline) if found >= 0 else 0

    def _decode(self, data: bytes) -> str:
        try:
            return data.decode(self.encoding, self.errors)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{self.path} starts as {self.encoding.upper()} but does not go on so "
                f"({error.reason}); it may be truncated: save it again as UTF-8"
            ) from error


def unix_lines(text: str) -> str:
    """`text` with every kind of line end as a line feed."""
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _unmarked_encoding(start: bytes) -> str:
    """UTF-16 shows itself, in a table of numbers, by a zero in every other byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.45 * len(start) and min(even, odd) < 0.01 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
