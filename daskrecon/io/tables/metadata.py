"""The units and celestial frames that a table states, in its header, astropy's YAML or VOTable.

A frame is written as astropy's name for it, then any equinox: "icrs", or "fk4 B1950".
"""

import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import IO, Any, NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from daskrecon.core.errors import InputError, warn
from daskrecon.io.tables.names import plain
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
# VizieR wraps lines of text in a VOTable, which no standard allows.
_WRAPPED_TEXT = re.compile(r"(?s)<CSV\b([^>]*)>\s*<!\[CDATA\[\r?\n?(.*?)\]\]>\s*</CSV>")


class Stated(NamedTuple):
    """What metadata say of one column."""

    unit: str = ""
    frame: str = ""
    datatype: str = ""


def annotated(
    columns: Iterable[Column], stated: Mapping[str, Stated], prefix: str = ""
) -> tuple[Column, ...]:
    """The columns with the units and frames that are stated for their labels, less `prefix`."""
    pairs = ((c, stated.get(c.label.removeprefix(prefix), Stated())) for c in columns)
    return tuple(replace(c, unit=c.unit or own.unit, frame=own.frame) for c, own in pairs)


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


def from_astropy_yaml(lines: Sequence[str]) -> dict[str, Stated]:
    """The header that astropy writes into ECSV, FITS, HDF5 and Parquet. Its loader is safe."""
    from astropy.table.meta import get_header_from_yaml

    header = get_header_from_yaml(lines)
    objects = dict(header.get("meta") or {}).get("__serialized_columns__", {})
    stated = {}
    for column in header["datatype"]:
        # A SkyCoord `c` is stored as the columns `c.ra` and `c.dec`.
        owner = objects.get(column["name"].rpartition(".")[0], {})
        frame = _frame_of(owner["frame"], owner.get("equinox")) if "frame" in owner else ""
        unit = str(column.get("unit") or "")
        stated[column["name"]] = Stated(unit, frame, column.get("datatype", ""))
    return stated


def _frame_of(name: str, equinox: Any) -> str:
    """A frame of astropy's, whose equinox is a Time or None."""
    return frame_named(
        name, equinox and round(equinox.byear if "fk4" in name else equinox.jyear, 4)
    )


def parse_votable(file: IO[bytes]) -> tuple[Any, dict[str, Stated]]:
    """The first table's element, and what is stated of each of its fields."""
    from astropy.io import votable

    xml = file.read()
    if b"<CSV" in xml:
        xml = _WRAPPED_TEXT.sub(_as_table_data, xml.decode("latin-1")).encode("latin-1")
    # Archives bend the standard in ways that do not touch the values.
    with warnings.catch_warnings(action="ignore"):
        document = votable.parse(io.BytesIO(xml))
    table = document.get_first_table()
    frames = {one.ID: frame_named(one.system, one.equinox) for one in document.iter_coosys()}
    # Older files declare one system, and no field refers to it.
    sole = next(iter(frames.values())) if len(frames) == 1 else ""
    unreferenced = not any(field.ref in frames for field in table.fields)
    stated = {}
    for field in table.fields:
        frame = frames.get(field.ref, "")
        if unreferenced and sole.startswith(EQUATORIAL) and plain(field.name) in ("ra", "alpha"):
            frame = sole
        stated[field.name] = Stated(str(field.unit or ""), frame)
    return table, stated


def _as_table_data(wrapped: re.Match[str]) -> str:
    attributes = dict(re.findall(r'(\w+)="([^"]*)"', wrapped[1]))
    separator = attributes.get("colsep", ";").replace("\\t", "\t")
    lines = re.split(r"\r?\n", wrapped[2])[int(attributes.get("headlines", 0)) :]
    rows = (
        "".join(f"<TD>{escape(cell.strip())}</TD>" for cell in line.split(separator))
        for line in lines
        if line.strip()
    )
    return "<TABLEDATA>" + "".join(f"<TR>{row}</TR>" for row in rows) + "</TABLEDATA>"
