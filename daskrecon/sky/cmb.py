"""Redshifts, moved from the frame that they are in to that of the microwave background."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, warn
from daskrecon.sky.coordinates import SPEED_OF_LIGHT, frame_of, rotation, unit_vectors


class _RestFrame(NamedTuple):
    """How a column's name, or FITS's SPECSYS, tells a frame, and the Sun's motion in that frame."""

    title: str
    pattern: str
    specsys: tuple[str, ...]
    # Each is km/s, and the galactic longitude and latitude of the apex. They add.
    motions: tuple[tuple[float, float, float], ...]

    @property
    def velocity_of_sun(self) -> np.ndarray:
        """In km/s, along the galactic axes."""
        return sum((speed * unit_vectors(*apex) for speed, *apex in self.motions), np.zeros(3))


# The motions in the CMB and the Local Group are those of Planck 2018 I, table 3. zHD is the
# Hubble-diagram redshift of supernovae.
_CMB = _RestFrame(
    "in the CMB frame", r"cmb|v3k|^z_?hd(?![a-z])", ("CMBDIPOL",), ((369.82, 264.021, 48.253),)
)
_WORD = r"(z|v|vel|[\W_])({})(?![a-z])"
_SUN = _RestFrame(
    "heliocentric", r"helio|^hrv(?![a-z])|" + _WORD.format("hel|sun"), ("HELIOCEN", "BARYCENT"), ()
)
# The Sun's motion is that of astropy's LSR (Schönrich et al. 2010), and the Galaxy's rotation that
# of Cosmicflows (van der Marel et al. 2012).
_IN_LSR, _OF_LSR = (18.04, 47.8, 23.7), (239.0, 90.0, 0.0)
_FRAMES = (
    _CMB,
    _SUN,
    _RestFrame(
        "in the Local Group's frame", _WORD.format("lg"), ("LOCALGRP",), ((299.0, 98.4, -3.6),)
    ),
    _RestFrame("in the Galaxy's frame", _WORD.format("gsr"), ("GALACTOC",), (_IN_LSR, _OF_LSR)),
    _RestFrame("in the local standard of rest", _WORD.format("lsr"), ("LSRK", "LSRD"), (_IN_LSR,)),
)


def in_cmb_frame(catalog: Catalog, to_cmb: bool, *, expected: bool = False) -> Catalog:
    """With `to_cmb`, the catalogue with the observer's motion taken out of its redshifts. Lazy.

    They are heliocentric unless their column's name or the file's header gives another frame.
    Without `to_cmb`, warns if a frame other than the CMB's is given, or if that one is `expected`
    and none is given. Raises InputError for `to_cmb` and a column that is in the CMB frame.
    """
    if catalog.coordinates == "xyz":
        if to_cmb:
            raise InputError(f"--to-cmb is for redshifts, and {catalog.source} holds x, y and z")
        return catalog
    name = redshift_column(catalog)
    frame, why = _stated_frame(catalog, name)
    if frame is _CMB:
        if to_cmb:
            raise InputError(
                f"{catalog.source}: {name} is in the CMB frame already, {why}; leave out "
                "--to-cmb, or name a heliocentric column with --columns"
            )
        return catalog
    velocity = _CMB.velocity_of_sun - (frame or _SUN).velocity_of_sun
    if to_cmb:
        velocity = velocity @ rotation("galactic", frame_of(catalog.coordinates))
        unit = SPEED_OF_LIGHT if catalog.coordinates.endswith("cz") else 1.0
        moved = catalog.positions.map_blocks(_boosted, tuple(velocity), unit, meta=np.empty((0, 3)))
        return replace(catalog, positions=moved, header={**catalog.header, "to_cmb": True})
    shift = f"shifts distances by up to {np.linalg.norm(velocity) / 100:.1f} Mpc/h"
    if frame:
        warn(
            f"{catalog.source}: {name} is {frame.title}, {why}. That frame's motion {shift}; "
            "--to-cmb takes it out"
        )
    elif expected:
        warn(
            f"{catalog.source}: its redshifts name no frame, and are taken to be in the CMB frame, "
            "as the field is. If they are, change nothing, or call the column z_cmb or cz_cmb to "
            f"say so. Only if they are heliocentric, which {shift}, pass --to-cmb"
        )
    return catalog


def _stated_frame(catalog: Catalog, name: str) -> tuple[_RestFrame | None, str]:
    if catalog.header.get("to_cmb"):
        return _CMB, "as it has been moved"
    if named := next((one for one in _FRAMES if re.search(one.pattern, name, re.I)), None):
        return named, "by its name"
    specsys = str(catalog.header.get("rest_frame")).upper()
    return next((one for one in _FRAMES if specsys in one.specsys), None), "by the file's SPECSYS"


def redshift_column(catalog: Catalog) -> str:
    """Its heading, from the reader's "A, B, C as radec-z"."""
    listed = str(catalog.header.get("columns", "")).partition(f" as {catalog.coordinates}")[0]
    return "".join(listed.split(", ", 2)[2:])


def _boosted(rows: np.ndarray, velocity: tuple[float, ...], unit: float) -> np.ndarray:
    rows, beta = np.array(rows, np.float64), np.array(velocity) / SPEED_OF_LIGHT
    with np.errstate(invalid="ignore"):
        towards = np.einsum("ij,j->i", unit_vectors(rows[:, 0], rows[:, 1]), beta)
    moved = (unit + rows[:, 2]) * math.sqrt(1 - beta @ beta) / (1 - towards) - unit
    # Exactly 0 marks a failed measurement, which must not become a galaxy next door.
    rows[:, 2] = np.where(rows[:, 2] == 0, 0, moved)
    return rows
