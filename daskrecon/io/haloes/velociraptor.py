"""VELOCIraptor's HDF5 `.properties` files.

Lengths, and the period too, are either physical with no h, or comoving and per h.
"""

import h5py

from daskrecon.core.units import LengthUnit
from daskrecon.io.haloes.piece import HaloPiece, Population
from daskrecon.io.locations.hdf5_files import is_hdf5, open_hdf5
from daskrecon.io.locations.paths import Location
from daskrecon.io.snapshots.hdf5_header import as_number
from daskrecon.io.snapshots.piece import box_of, positive, redshift_at

_GROUPS = ("/", "SimulationInfo", "UnitInfo", "Configuration")


def recognises(path: Location) -> bool:
    """Whether this is HDF5 with the unit or the period that only a `.properties` file has."""
    if not is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return "Length_unit_to_kpc" in file.attrs or ("Period" in file.attrs and "Xc" in file)


def read_piece(path: Location) -> HaloPiece:
    """Read the header."""
    with open_hdf5(path) as file:
        expands = _number(file, "Cosmological_Sim") != 0
        scale = positive(_number(file, "Time")) if expands else None
        unit = None
        if kiloparsecs := positive(_number(file, "Length_unit_to_kpc")):
            comoving = bool(_number(file, "Comoving_or_Physical"))
            unit = LengthUnit(kiloparsecs / 1000 / (1 if comoving else scale or 1), per_h=comoving)
        return HaloPiece(
            path=path,
            format="VELOCIraptor",
            populations=(Population("haloes", "Xc,Yc,Zc"),),
            counts=(len(file["Xc"]) if "Xc" in file else _count(file, "Num_of_groups"),),
            totals=(_count(file, "Total_num_of_groups"),),
            files=_count(file, "Num_of_files"),
            box=box_of(_number(file, "Period")),
            redshift=redshift_at(scale),
            omega_m=positive(_number(file, "Omega_m")),
            omega_lambda=_number(file, "Omega_Lambda"),
            hubble=positive(_number(file, "h_val")),
            unit=unit,
        )


def _number(file: h5py.File, name: str) -> float | None:
    holders = (file[group].attrs for group in _GROUPS if group in file)
    return as_number(next((attrs[name] for attrs in holders if name in attrs), None))


def _count(file: h5py.File, name: str) -> int:
    return int(as_number(file[name][()]) or 0) if name in file else 0
