"""Units and frames that are kept beside a table's values: astropy's YAML, and VOTable's XML."""

import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import IO, Any, NamedTuple
from xml.sax.saxutils import escape

from daskrecon.io.tables.frames import EQUATORIAL, frame_named
from daskrecon.io.tables.names import plain
from daskrecon.io.tables.table import Column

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


def from_astropy_yaml(lines: Sequence[str]) -> dict[str, Stated]:
    """The header that astropy writes into ECSV, FITS, HDF5 and Parquet. Its loader is safe."""
    from astropy.table.meta import get_header_from_yaml

    header = get_header_from_yaml(lines)
    objects = dict(header.get("meta") or {}).get("__serialized_columns__", {})
    stated = {}
    for column in header["datatype"]:
        # A SkyCoord `c` is stored as the columns `c.ra` and `c.dec`.
        owner = objects.get(column["name"].rpartition(".")[0], {})
        frame = frame_of(owner["frame"], owner.get("equinox")) if "frame" in owner else ""
        unit = str(column.get("unit") or "")
        stated[column["name"]] = Stated(unit, frame, column.get("datatype", ""))
    return stated


def frame_of(name: str, equinox: Any) -> str:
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
