"""The box that a FITS header states, for tables and images alike."""

import re
from contextlib import suppress
from typing import TYPE_CHECKING

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Triple
from daskrecon.core.units import LengthUnit, parse_length_unit
from daskrecon.io.snapshots.piece import box_of

if TYPE_CHECKING:
    from astropy.io import fits

_KEYS = ("BOXSIZE", "BOX_SIZE", "LBOX")


def stated_box(header: "fits.Header") -> tuple[Triple | None, LengthUnit | None]:
    """The box, and its unit if the card's comment is one or has one in brackets."""
    key = next((key for key in _KEYS if key in header), None)
    if key is None:
        return None, None
    comment, unit = header.comments[key], None
    if "pc" in comment.lower():
        named = re.search(r"[\[(]([^\])]*pc[^\])]*)|\bin (.*)", comment, re.IGNORECASE)
        with suppress(InputError):
            unit = parse_length_unit((named[1] or named[2]) if named else comment)
    return box_of(header[key]), unit
