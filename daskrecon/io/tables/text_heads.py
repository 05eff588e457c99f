"""The comments that head a text table, and the box that they or a FITS header may state."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Triple
from daskrecon.core.units import LengthUnit, parse_length_unit
from daskrecon.io.locations.paths import Location, StorageError
from daskrecon.io.snapshots.piece import box_of, finite
from daskrecon.io.tables.source import TextSource, unix_lines

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_HEAD_BYTES = 1 << 16
_BOX = re.compile(
    rf"^\W*(?:full )?(?:box[ _]?size|l_?box) *[:=] *({NUMBER}) *([^;,\n]*)$", re.I | re.M
)


@dataclass(frozen=True)
class TextHead:
    """The `comments` among a file's first lines, and the others, which are its `rows`."""

    comments: str = ""
    rows: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Location) -> "TextHead":
        """Read the start of a file. One that is not text has neither comments nor rows."""
        try:
            source = TextSource.open(path)
            blocks = source.blocks(source.begin, source.begin + _HEAD_BYTES)
            text = unix_lines("".join(text for _, text in blocks))
        except StorageError:
            raise
        except InputError:
            return cls()
        # A spreadsheet pads short lines with separators.
        lines = list(filter(None, (line.strip(" \t,;") for line in text.split("\n"))))
        comments = "\n".join(line for line in lines if line[0] == "#")
        return cls(comments, tuple(line for line in lines if line[0] != "#"))

    @property
    def has_no_rows(self) -> bool:
        """Whether the file is a header alone."""
        headed = bool(self.comments or self.rows)
        return headed and len(self.rows) < 2 and not re.search(r"(?<!\w)\d", "".join(self.rows))

    def number(self, name: str) -> float | None:
        """The number in a comment `name = number`, where `name` is a regular expression."""
        found = re.search(rf"(?:^#|;) *(?:{name}) *= *({NUMBER}) *(?:;|$)", self.comments, re.M)
        return finite(float(found[1])) if found else None

    def box(self) -> tuple[Triple | None, LengthUnit | None]:
        """The box in a comment such as `Box size: 250 Mpc/h`, and its unit if it has one."""
        if found := _BOX.search(self.comments):
            with suppress(InputError):
                named = found[2].strip("[]() ")
                if not re.match(r"[\d.]", named):
                    return box_of(float(found[1])), parse_length_unit(named) if named else None
        return None, None


def box_in_fits(header: Any) -> tuple[Triple | None, LengthUnit | None]:
    """A FITS header's box, and its unit if the card's comment is one or has one in brackets."""
    key = next((key for key in ("BOXSIZE", "BOX_SIZE", "LBOX") if key in header), None)
    if key is None:
        return None, None
    comment, unit = header.comments[key], None
    if "pc" in comment.lower():
        named = re.search(r"[\[(]([^\])]*pc[^\])]*)|\bin (.*)", comment, re.IGNORECASE)
        with suppress(InputError):
            unit = parse_length_unit((named[1] or named[2]) if named else comment)
    return box_of(header[key]), unit
