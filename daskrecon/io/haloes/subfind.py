"""Subfind's HDF5 catalogues of subhaloes and groups: Gadget-4, AREPO, Illustris, TNG and EAGLE."""

from dataclasses import replace

import h5py

from daskrecon.io.haloes.piece import HaloPiece, Population
from daskrecon.io.locations.hdf5_files import is_hdf5, open_hdf5
from daskrecon.io.locations.paths import Location
from daskrecon.io.snapshots.hdf5_header import as_number, number, read_header

_USUAL = (Population("subhaloes", "Subhalo/SubhaloPos"), Population("groups", "Group/GroupPos"))
_EAGLE = (
    Population("subhaloes", "Subhalo/CentreOfPotential"),
    Population("groups", "FOF/GroupCentreOfPotential"),
)


def recognises(path: Location) -> bool:
    """Whether this is HDF5 whose header counts groups or subgroups."""
    if not is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        counted = number(file, "Ngroups_ThisFile", "Nsubgroups_ThisFile") is not None
        return counted or _is_eagle(file)


def read_piece(path: Location) -> HaloPiece:
    """Read the header, and count the rows that the file holds."""
    with open_hdf5(path) as file:
        populations = _EAGLE if _is_eagle(file) else _USUAL
        stored = [file[kind.columns] for kind in populations if kind.columns in file]
        files = as_number(file["FOF"].attrs["NTask"]) if _is_eagle(file) else None
        totals = number(file, "Nsubgroups_Total", "Nsubhalos_Total"), number(file, "Ngroups_Total")
        header = replace(
            read_header(path, file, next(iter(stored), None)),
            format="Subfind",
            counts=tuple(_rows(file, kind.columns.partition("/")[0]) for kind in populations),
            totals=tuple(int(total or 0) for total in totals),
            files=int(files or number(file, "NumFiles") or 0),
        )
    return HaloPiece(**vars(header), populations=populations)


def _is_eagle(file: h5py.File) -> bool:
    return "Subhalo" in file and "FOF" in file and "NTask" in file["FOF"].attrs


def _rows(file: h5py.File, group: str) -> int:
    """An empty piece has no datasets, and a trimmed one may have only a few."""
    shapes = (getattr(member, "shape", ()) for member in file.get(group, {}).values())
    return next((shape[0] for shape in shapes if shape), 0)
