"""The HDF5 snapshots of Gadget-2, 3 and 4, AREPO, TNG, EAGLE, GIZMO, Quijote and SWIFT.

Halo finders and tables copy their attributes, and so state a box, a cosmology and a unit alike.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.units import MPC_IN_CM, LengthUnit, parse_length_unit, unit_from_cm
from daskrecon.io.locations.hdf5_files import check_whole, is_hdf5, open_hdf5
from daskrecon.io.locations.paths import Location, StorageError
from daskrecon.io.snapshots.piece import Piece, box_of, finite, mass_table, per_type, positive

_POSITIONS = "PartType{}/Coordinates"
# EAGLE has the second, and SWIFT's black holes the third.
_MASSES = ("Masses", "Mass", "DynamicalMasses")
_HALO_GROUPS = ("InputHalos", "Subhalo", "Group", "FOF")
# Writers differ in where they keep each fact, and in what they call it.
_GROUPS = ("Header", "Parameters", "Cosmology", "Units", "/")
_SWIFT_UNIT = "Unit length in cgs (U_L)"
_DATASET_UNIT = (
    "Conversion factor to CGS (not including cosmological corrections)",
    "CGSConversionFactor",
    "to_cgs",
)
_H_EXPONENT = ("h-scale exponent", "h-scale-exponent", "h_scaling")


@dataclass(frozen=True)
class _Dataset:
    """A dataset by its name, since an open one cannot be sent to workers."""

    path: Location
    name: str
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        with open_hdf5(self.path) as file:
            return file[self.name][rows]


def read_piece(path: Location) -> Piece | None:
    """Read the header and check it against the datasets' shapes. No particle is read."""
    if not is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        attrs = file["Header"].attrs if "Header" in file else {}
        # Halo finders copy a snapshot's header.
        has_particles = any(name.startswith("PartType") for name in file)
        only_haloes = not has_particles and any(name in file for name in _HALO_GROUPS)
        if "NumPart_ThisFile" not in attrs or only_haloes:
            return None
        counts = tuple(int(count) for count in np.ravel(attrs["NumPart_ThisFile"]))
        is_virtual = bool(number(file, "Virtual"))
        is_index = is_virtual and _leads_to_pieces(file, path)
        present = {kind: count for kind, count in enumerate(counts) if count and not is_index}
        datasets, faults = {}, {}
        for kind, count in present.items():
            try:
                datasets[kind] = _coordinates(file, kind, count, path)
            except StorageError:
                raise
            except InputError as error:
                faults[kind] = error.args[0]
        return Piece(
            path=path,
            **stated_facts(file, next(iter(datasets.values()), None)),
            format="SWIFT HDF5" if _is_swift(file) else "Gadget HDF5",
            counts=counts,
            totals=tuple(map(int, per_type(attrs.get("NumPart_Total", 0), len(counts)))),
            masses=mass_table(attrs.get("MassTable", 0), len(counts)),
            files=1 if is_virtual else max(int(number(file, "NumFilesPerSnapshot") or 0), 0),
            is_index=is_index,
            faults=faults,
            row_step=max((one.chunks[0] for one in datasets.values() if one.chunks), default=1),
            positions={
                kind: _Dataset(path, _POSITIONS.format(kind), dataset.dtype)
                for kind, dataset in datasets.items()
            },
            own_masses={
                kind: _Dataset(path, name, file[name].dtype)
                for kind, count in present.items()
                for name in (f"PartType{kind}/{name}" for name in reversed(_MASSES))
                if getattr(file.get(name), "shape", None) == (count,)
            },
        )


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


def unit_attribute(attrs: Mapping[str, Any]) -> str:
    """The unit that an array's attributes name, or ""."""
    unit = next((attrs[key] for key in ("unit", "units", "Unit", "Units") if key in attrs), "")
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else unit
    return unit if isinstance(unit, str) else ""


def _leads_to_pieces(file: h5py.File, path: Location) -> bool:
    """Whether to read the pieces beside a file that SWIFT calls virtual, in place of the file.

    FLAMINGO keeps them in another folder, where HDF5 finds them. A subset copies the flag with the
    rest of the header, and has no pieces.
    """
    has_positions = any(f"{name}/Coordinates" in file for name in file if name.startswith("Part"))
    return not has_positions or path.with_name(f"{path.stem}.0{path.suffix}").is_file()


def _coordinates(file: h5py.File, kind: int, count: int, path: Location) -> h5py.Dataset:
    name = _POSITIONS.format(kind)
    dataset = file.get(name)
    claim = f"its header claims {count:,} particles of type {kind}"
    if dataset is None:
        raise InputError(
            f"{path} has no {name}, though {claim}; choose other --types, or a copy of "
            "the snapshot that has them"
        )
    if getattr(dataset, "shape", None) != (count, 3):
        raise InputError(
            f"{path} is incomplete: {claim}, but {name} has shape {dataset.shape}; copy it again"
        )
    if dataset.dtype.kind != "f":
        raise InputError(
            f"{path}: {name} holds {dataset.dtype}; only floating-point positions can be read"
        )
    check_whole(dataset, path)
    return dataset


def _is_swift(file: h5py.File) -> bool:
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
