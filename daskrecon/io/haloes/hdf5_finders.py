"""Halo catalogues in HDF5: Subfind's, SOAP's and VELOCIraptor's."""

import h5py

from daskrecon.core.units import LengthUnit
from daskrecon.io.locations.hdf5_files import is_hdf5, open_hdf5
from daskrecon.io.locations.paths import Location
from daskrecon.io.snapshots.hdf5_header import as_number, attribute, number, stated_facts
from daskrecon.io.snapshots.piece import HaloPiece, Population, box_of, positive, redshift_at

_SUBFIND = (Population("subhaloes", "Subhalo/SubhaloPos"), Population("groups", "Group/GroupPos"))
_EAGLE = (
    Population("subhaloes", "Subhalo/CentreOfPotential"),
    Population("groups", "FOF/GroupCentreOfPotential"),
)
_SOAP = Population("subhaloes", "InputHalos/HaloCentre")
_VELOCIRAPTOR_GROUPS = ("/", "SimulationInfo", "UnitInfo", "Configuration")


def read_piece(path: Location) -> HaloPiece | None:
    """Read the header, and count the rows that the file holds."""
    if not is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        return _subfind(path, file) or _soap(path, file) or _velociraptor(path, file)


def _subfind(path: Location, file: h5py.File) -> HaloPiece | None:
    """The subhaloes and groups of Gadget-4, AREPO, Illustris, TNG and EAGLE."""
    is_eagle = "Subhalo" in file and "FOF" in file and "NTask" in file["FOF"].attrs
    if not is_eagle and number(file, "Ngroups_ThisFile", "Nsubgroups_ThisFile") is None:
        return None
    populations = _EAGLE if is_eagle else _SUBFIND
    stored = [file[kind.columns] for kind in populations if kind.columns in file]
    files = as_number(file["FOF"].attrs["NTask"]) if is_eagle else None
    totals = number(file, "Nsubgroups_Total", "Nsubhalos_Total"), number(file, "Ngroups_Total")
    return HaloPiece(
        path=path,
        format="Subfind",
        populations=populations,
        counts=tuple(_rows(file, kind.columns.partition("/")[0]) for kind in populations),
        totals=tuple(int(total or 0) for total in totals),
        files=int(files or number(file, "NumFiles") or 0),
        **stated_facts(file, next(iter(stored), None)),
    )


def _rows(file: h5py.File, group: str) -> int:
    """An empty piece has no datasets, and a trimmed one may have only a few."""
    shapes = (getattr(member, "shape", ()) for member in file.get(group, {}).values())
    return next((shape[0] for shape in shapes if shape), 0)


def _soap(path: Location, file: h5py.File) -> HaloPiece | None:
    """The catalogues of FLAMINGO and COLIBRE: one file with SWIFT's header and units."""
    centres, total = file.get(_SOAP.columns), number(file, "NumSubhalos_ThisFile")
    if total is None:
        return None
    return HaloPiece(
        path=path,
        format="SOAP",
        populations=(_SOAP,),
        counts=(int(total) if centres is None else len(centres),),
        totals=(int(total),),
        files=1,
        **stated_facts(file, centres),
    )


def _velociraptor(path: Location, file: h5py.File) -> HaloPiece | None:
    """A `.properties` file. Lengths and the period are physical with no h, or comoving per h."""
    if not ("Length_unit_to_kpc" in file.attrs or ("Period" in file.attrs and "Xc" in file)):
        return None

    def stated(name: str) -> float | None:
        return as_number(attribute(file, name, groups=_VELOCIRAPTOR_GROUPS))

    def count(name: str) -> int:
        return int(as_number(file[name][()]) or 0) if name in file else 0

    scale = positive(stated("Time")) if stated("Cosmological_Sim") != 0 else None
    unit = None
    if kiloparsecs := positive(stated("Length_unit_to_kpc")):
        comoving = bool(stated("Comoving_or_Physical"))
        unit = LengthUnit(kiloparsecs / 1000 / (1 if comoving else scale or 1), per_h=comoving)
    return HaloPiece(
        path=path,
        format="VELOCIraptor",
        populations=(Population("haloes", "Xc,Yc,Zc"),),
        counts=(len(file["Xc"]) if "Xc" in file else count("Num_of_groups"),),
        totals=(count("Total_num_of_groups"),),
        files=count("Num_of_files"),
        box=box_of(stated("Period")),
        redshift=redshift_at(scale),
        omega_m=positive(stated("Omega_m")),
        omega_lambda=stated("Omega_Lambda"),
        hubble=positive(stated("h_val")),
        unit=unit,
    )
