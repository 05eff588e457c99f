"""Heliocentric redshifts, moved to the frame of the microwave background."""

import math
import re
from dataclasses import replace

import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, warn
from daskrecon.sky.coordinates import SPEED_OF_LIGHT, frame_of, rotation, unit_vectors

# The Sun's motion, from the dipole of Planck 2018: km/s, and galactic longitude and latitude.
_SPEED, _APEX = 369.82, (264.021, 48.253)
_HELIOCENTRIC = re.compile(r"(?i)helio|(z|v|vel|[\W_])(hel|sun)(?![a-z])|^hrv(?![a-z])")
# zHD is the Hubble-diagram redshift of supernova tables, which is in the CMB frame already.
_CMB = re.compile(r"(?i)cmb|v3k|^z_?hd(?![a-z])")


def in_cmb_frame(catalog: Catalog, to_cmb: bool, *, expected: bool = False) -> Catalog:
    """With `to_cmb`, the catalogue with the Sun's motion taken out of its redshifts. Lazy.

    Without it, warns if the column's name says heliocentric, or if the CMB frame is `expected` and
    the name does not say so. Raises InputError for `to_cmb` and a column that is in that frame.
    """
    if catalog.coordinates == "xyz":
        if to_cmb:
            raise InputError(f"--to-cmb is for redshifts, and {catalog.source} holds x, y and z")
        return catalog
    name = _redshift_column(catalog)
    in_frame = _CMB.search(name) or catalog.header.get("to_cmb")
    if to_cmb and in_frame:
        raise InputError(
            f"{catalog.source}: {name} is in the CMB frame already, by its name; leave out "
            "--to-cmb (to_cmb), or name a heliocentric column with --columns"
        )
    if to_cmb:
        apex = unit_vectors(*_APEX) @ rotation("galactic", frame_of(catalog.coordinates))
        unit = SPEED_OF_LIGHT if catalog.coordinates.endswith("cz") else 1.0
        moved = catalog.positions.map_blocks(_boosted, tuple(apex), unit, meta=np.empty((0, 3)))
        return replace(catalog, positions=moved, header={**catalog.header, "to_cmb": True})
    if not in_frame and (_HELIOCENTRIC.search(name) or expected):
        why = "the field was made with --to-cmb"
        if _HELIOCENTRIC.search(name):
            why = f"{name} is heliocentric, by its name"
        warn(
            f"{catalog.source}: {why}. The Sun's motion shifts distances by up to "
            f"{_SPEED / 100:.1f} Mpc/h; --to-cmb (to_cmb=True) takes it out"
        )
    return catalog


def _redshift_column(catalog: Catalog) -> str:
    """Its heading, from the reader's "A, B, C as radec-z"."""
    listed = str(catalog.header.get("columns", "")).partition(f" as {catalog.coordinates}")[0]
    return "".join(listed.split(", ", 2)[2:])


def _boosted(rows: np.ndarray, apex: tuple[float, ...], unit: float) -> np.ndarray:
    rows, beta = np.array(rows, np.float64), _SPEED / SPEED_OF_LIGHT
    with np.errstate(invalid="ignore"):
        cosine = np.einsum("ij,j->i", unit_vectors(rows[:, 0], rows[:, 1]), apex)
    moved = (unit + rows[:, 2]) * math.sqrt(1 - beta**2) / (1 - beta * cosine) - unit
    # Exactly 0 marks a failed measurement, which must not become a galaxy next door.
    rows[:, 2] = np.where(rows[:, 2] == 0, 0, moved)
    return rows
