"""The celestial frame that a table states, and angles turned from it into ICRS or galactic.

A frame is written as astropy's name for it, then any equinox: "icrs", or "fk4 B1950".
"""

import re

import numpy as np

from daskrecon.core.errors import InputError, warn
from daskrecon.io.tables.table import Column, Table

EQUATORIAL = ("icrs", "fk5", "fk4", "fk4noeterms")
_CONVERTIBLE = (*EQUATORIAL, "galactic", "supergalactic", "barycentricmeanecliptic")
# As VOTable and FITS spell them, without punctuation.
_SYSTEMS = {
    "eqfk4": "fk4",
    "eqfk5": "fk5",
    "j2000": "icrs",
    "fk4noe": "fk4noeterms",
    "eclfk4": "barycentricmeanecliptic",
    "eclfk5": "barycentricmeanecliptic",
    "ecliptic": "barycentricmeanecliptic",
}
_NAMED = {"1950": "fk4 B1950", "2000": "icrs", "icrs": "icrs"}
# FITS takes an equinox before this year to be FK4's, where no system is named.
_FIRST_FK5_YEAR = 1984


def frame_named(system: object = None, equinox: object = None) -> str:
    """The frame of a header's system and equinox, either of which may be missing; or ""."""
    name = re.sub(r"[\W_]", "", str(system or "")).lower()
    found = re.search(r"\d{4}(\.\d*)?", str(equinox or ""))
    year = float(found[0]) if found else 1950 if "fk4" in name else None
    if year and not name:
        name = "fk4" if year < _FIRST_FK5_YEAR else "fk5"
    epoch = "B" if "fk4" in name else "J"
    name = _SYSTEMS.get(name, name)
    # FK5 at J2000 is within 0.03 arcseconds of ICRS.
    if name == "fk5" and year in (None, 2000):
        return "icrs"
    return f"{name} {epoch}{year:.7g}" if year and name.startswith(("fk", "bary")) else name


def stated_frame(table: Table, longitude: Column, *, equatorial: bool) -> str:
    """What the file says of this column, or its name does, or the file of `equatorial` angles."""
    frame = longitude.frame
    if not frame and equatorial:
        heading = longitude.label.rpartition("/")[2] + longitude.unit
        named = re.search(r"(?i)1950|2000|icrs", heading)
        frame = _NAMED[named[0].lower()] if named else table.frame
    if not frame or frame.split()[0] in _CONVERTIBLE:
        return frame
    if longitude.frame:
        raise InputError(
            f"{table.path}: {longitude.label} is in the frame {frame!r}, which is not supported; "
            "convert the angles to ICRS, as with astropy's SkyCoord.icrs"
        )
    warn(f"{table.path}: its header names the unknown frame {frame!r}; taking its angles as ICRS")
    return ""


def turned(angles: np.ndarray, frame: str, target: str) -> np.ndarray:
    """(n, 2) degrees in the `target` frame. Rows that are no direction stay, to be reported."""
    from astropy.coordinates import SkyCoord

    name, *equinox = frame.split()
    options = {"equinox": equinox[0]} if equinox else {}
    sound = np.isfinite(angles[:, 0]) & (np.abs(angles[:, 1]) <= 90)
    given = SkyCoord(*angles[sound].T, unit="deg", frame=name, **options)
    moved, angles = given.transform_to(target).spherical, angles.copy()
    angles[sound] = np.column_stack([moved.lon.degree, moved.lat.degree])
    return angles
