"""The box, cosmology and length unit in the attributes of a simulator's HDF5 file."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.units import MPC_IN_CM, LengthUnit, parse_length_unit, unit_from_cm
from daskrecon.io.snapshots.piece import box_of, finite, positive

# Writers differ in where they keep each fact, and in what they call it.
_GROUPS = ("Header", "Parameters", "Cosmology", "Units", "/")
_SWIFT_UNIT = "Unit length in cgs (U_L)"
_DATASET_UNIT = (
    "Conversion factor to CGS (not including cosmological corrections)",
    "CGSConversionFactor",
    "to_cgs",
)
_H_EXPONENT = ("h-scale exponent", "h-scale-exponent", "h_scaling")


def stated_facts(file: h5py.File, positions: h5py.Dataset | None) -> dict[str, Any]:
    """Fields of a `Header`. The box is in the unit of `positions`, whose attributes come first."""
    omega_m = positive(number(file, "Omega0", "Omega_m", "Omega_Matter"))
    hubble, of_file = _file_unit(file)
    unit = _dataset_unit(positions, of_file) if positions is not None else None
    box = box_of(attribute(file, "BoxSize", "boxsize", "BOXSIZE", "Lbox"))
    if box and unit and of_file and not math.isclose(unit.megaparsecs, of_file.megaparsecs):
        box = box_of(np.multiply(box, of_file.megaparsecs / unit.megaparsecs))
    omega_lambda = number(file, "OmegaLambda", "Omega_lambda", "Omega_Lambda")
    return {
        "box": box,
        "time": number(file, "Time"),
        "redshift": number(file, "Redshift", "redshift"),
        "omega_m": omega_m,
        "omega_lambda": omega_lambda if omega_m else None,
        "hubble": hubble,
        "unit": unit or of_file,
    }


def attribute(file: h5py.File, *names: str, groups: tuple[str, ...] = _GROUPS) -> object:
    """The first of these attributes in any group that may hold a header, or None."""
    holders = (file[group].attrs for group in groups if group in file)
    return next((attrs[name] for attrs in holders for name in names if name in attrs), None)


def number(file: h5py.File, *names: str) -> float | None:
    """`attribute` as a number."""
    return as_number(attribute(file, *names))


def as_number(value: object) -> float | None:
    """A scalar, SWIFT's array of one, or VELOCIraptor's text; None for anything else."""
    with suppress(TypeError, ValueError, IndexError):
        return finite(float(np.ravel(np.asarray(value))[0]))
    return None


def is_swift(file: h5py.File) -> bool:
    """Whether the units are written as SWIFT writes them."""
    return attribute(file, _SWIFT_UNIT) is not None


def _file_unit(file: h5py.File) -> tuple[float | None, LengthUnit | None]:
    """h, and the unit of the file's lengths."""
    hubble = positive(number(file, "HubbleParam", "h"))
    if centimetres := positive(number(file, _SWIFT_UNIT)):
        return hubble, unit_from_cm(centimetres, per_h=False)
    if centimetres := positive(number(file, "UnitLength_in_cm")):
        # Gadget-4 drops h from its units by setting HubbleParam to 1, and H₀ in `Hubble`.
        speed = number(file, "UnitVelocity_in_cm_per_s") or 1e5
        own = (number(file, "Hubble") or 0) * speed / 1e7 * MPC_IN_CM / centimetres
        if hubble == 1 and 0.1 < own < 2 and not math.isclose(own, 1, rel_tol=1e-3):
            rounding = centimetres / MPC_IN_CM / unit_from_cm(centimetres, False).megaparsecs
            return round(own * rounding, 12), unit_from_cm(centimetres, per_h=False)
        return hubble, unit_from_cm(centimetres, per_h=True)
    if centimetres := positive(number(file, "UnitLength_In_CGS")):
        # GIZMO has divided by h already.
        return hubble, unit_from_cm(centimetres * (hubble or 1), per_h=hubble is not None)
    return hubble, None


def _dataset_unit(positions: h5py.Dataset, of_file: LengthUnit | None) -> LengthUnit | None:
    def stated(names: tuple[str, ...]) -> float | None:
        return as_number(next((positions.attrs[n] for n in names if n in positions.attrs), None))

    unit = of_file
    if centimetres := positive(stated(_DATASET_UNIT)):
        unit = unit_from_cm(centimetres, per_h=of_file.per_h if of_file else True)
        if of_file and math.isclose(unit.megaparsecs, of_file.megaparsecs, rel_tol=3e-4):
            unit = of_file
    if unit is None:
        with suppress(InputError):
            return parse_length_unit(unit_attribute(positions.attrs))
        return None
    # Gadget-4 writes an exponent of −1 even where its h is 1.
    exponent = stated(_H_EXPONENT)
    if exponent is None or (not unit.per_h and number(positions.file, "HubbleParam") == 1):
        return unit
    return replace(unit, per_h=bool(exponent))


def unit_attribute(attrs: Mapping[str, Any]) -> str:
    """The unit that an array's attributes name, or ""."""
    unit = next((attrs[key] for key in ("unit", "units", "Unit", "Units") if key in attrs), "")
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else unit
    return unit if isinstance(unit, str) else ""
