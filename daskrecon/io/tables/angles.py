"""Sexagesimal angles, through astropy."""

import re
import warnings

import numpy as np

from daskrecon.core.errors import InputError

SEXAGESIMAL = re.compile(
    r"[-+−]?\d{1,3}((:\d\d?:| +\d\d? +)\d\d?([.,]\d*)?|[: ]\d\d([.,]\d+)?"
    r"|[hd°] *\d\d?[m'′] *(\d\d?([.,]\d*)?[s\"″]?)?)"
)


def cell_text(cell: object) -> str:
    """A cell of any format as text without padding."""
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell or "")).strip()


def sexagesimal_degrees(cells: np.ndarray, unit: str, where: str) -> np.ndarray:
    """Text such as `12 17 01.4` or `12h17m01.4s` in degrees, and NaN for an empty cell.

    `unit`, "hourangle" or "deg", is that of cells that state none. Raises InputError, starting with
    `where`, for a cell that is no angle.
    """
    from astropy.coordinates import Angle
    from astropy.units import UnitsError

    degrees = np.full(len(cells), np.nan)
    with warnings.catch_warnings():
        # Rounding writes 60.0 seconds, which astropy carries over with a warning.
        warnings.simplefilter("ignore")
        for row, cell in enumerate(cells.tolist()):
            if not (text := cell_text(cell)):
                continue
            try:
                if not SEXAGESIMAL.fullmatch(text):
                    raise ValueError(text)
                degrees[row] = Angle(text.replace(",", "."), unit).degree
            except (ValueError, UnitsError):
                raise InputError(
                    f"{where} holds {text[:40]!r} among its sexagesimal angles; mend that row"
                ) from None
    return degrees
