"""The headers of halo finders' catalogues.

In HDF5 these are Subfind's, SOAP's and VELOCIraptor's. In text they are Rockstar's, the hlists of
consistent-trees, and AHF's.
"""

import glob
import math
import re

import h5py

from daskrecon.core.errors import InputError, warn
from daskrecon.core.units import MPC_H, LengthUnit
from daskrecon.io.locations.hdf5_files import is_hdf5, open_hdf5
from daskrecon.io.locations.paths import Location
from daskrecon.io.snapshots.gadget_hdf5 import as_number, attribute, number, stated_facts
from daskrecon.io.snapshots.piece import HaloPiece, Population, box_of, positive, redshift_at
from daskrecon.io.tables.text_heads import NUMBER, TextHead

_SUBFIND = (Population("subhaloes", "Subhalo/SubhaloPos"), Population("groups", "Group/GroupPos"))
_EAGLE = (
    Population("subhaloes", "Subhalo/CentreOfPotential"),
    Population("groups", "FOF/GroupCentreOfPotential"),
)
_SOAP = Population("subhaloes", "InputHalos/HaloCentre")
_VELOCIRAPTOR_GROUPS = ("/", "SimulationInfo", "UnitInfo", "Configuration")
_ROCKSTAR_NAMES = re.compile(
    r"^# *(?:id\s+(?:descid|num_p)\s|(?P<hlist>scale\(0\)\s+id\(1\))).*", re.I | re.M
)
_AHF_NAMES = re.compile(r"^#.*\sXc\(\d+\)\s+Yc\(\d+\)\s+Zc\(\d+\).*", re.M)
_AHF_FIRST_LABELS = ("ID", "hostHalo", "numSubStruct", "Mvir", "npart", "Xc", "Yc", "Zc")
# Under MPI each process writes a file of its own.
_ROCKSTAR_PIECE = re.compile(r"(?P<base>.+)\.(?P<number>\d+)(?P<end>\.ascii(\.\w+)?)")
_AHF_PIECE = re.compile(r"(?P<base>.+)\.(?P<number>\d{4})(?P<end>\.z\d+\.\d+\.AHF_halos(\.\w+)?)")


def read_hdf5_piece(path: Location) -> HaloPiece | None:
    """Read the header, and count the rows that the file holds."""
    if not is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        return _subfind(path, file) or _soap(path, file) or _velociraptor(path, file)


def read_text_piece(path: Location) -> HaloPiece | None:
    """Read the comments. Raises InputError for a merger tree."""
    head = TextHead.read(path)
    return _rockstar(path, head) or _ahf(path, head)


def whole_set(piece: HaloPiece) -> list[HaloPiece]:
    """A process's text file and those of all the others. Raises InputError if one is missing."""
    pattern, digits = (_AHF_PIECE, 4) if piece.format == "AHF" else (_ROCKSTAR_PIECE, 1)
    match = pattern.fullmatch(piece.path.name)
    if not match:
        return [piece]
    base, end = match["base"], match["end"]
    found = (
        pattern.fullmatch(f.name) for f in piece.path.parent.glob(f"{glob.escape(base)}.*{end}")
    )
    numbers = [int(other["number"]) for other in found if other and other["base"] == base]
    # Alone and with a header, an AHF file is whole, and the number is its snapshot's.
    if piece.format == "AHF" and len(numbers) == 1 and piece.labels != _AHF_FIRST_LABELS:
        return [piece]
    pieces = []
    for process in range(max(numbers) + 1):
        path = piece.path.with_name(f"{base}.{process:0{digits}}{end}")
        if not path.is_file():
            raise InputError(f"{path} is missing, though later pieces are there; copy the rest")
        if (other := read_text_piece(path)) is None:
            raise InputError(f"{path} is empty or damaged: it has no header; copy it again")
        pieces.append(other)
    if piece.box and piece.volume:
        share = sum(one.volume or 0 for one in pieces) / math.prod(piece.box)
        if share < 0.9999:
            warn(
                f"the pieces up to {pieces[-1].path} cover only {share:.2%} of their box; "
                "copy the rest, or give the out_*.list of that epoch"
            )
    return pieces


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


def _rockstar(path: Location, head: TextHead) -> HaloPiece | None:
    """`out_N.list`, `halos_N.K.ascii` or an hlist. Positions are comoving Mpc/h."""
    names = _ROCKSTAR_NAMES.search(head.comments)
    if names is None:
        return None
    scale = head.number("a")
    if names["hlist"] and head.rows:
        if head.rows[0].isdigit() or re.search(r"^#tree \d+$", head.comments, re.M):
            raise InputError(
                f"{path} is a merger tree, which holds the haloes of many epochs; give the "
                "hlist_*.list or Rockstar's out_*.list of one"
            )
        first = re.search(rf"^({NUMBER})\s", "\n".join(head.rows), re.M)
        scale = float(first[1]) if first else None
    bounds = re.search(r"^#Bounds:.*", head.comments, re.M)
    corners = [float(value) for value in re.findall(NUMBER, bounds[0])] if bounds else []
    box, unit = head.box()
    return HaloPiece(
        path=path,
        format="consistent-trees" if names["hlist"] else "Rockstar",
        populations=(Population("haloes", "x,y,z"),),
        labels=tuple(names[0].lstrip("# ").split()),
        counts=(int(bool(head.rows)),),
        box=box,
        redshift=redshift_at(scale),
        omega_m=positive(head.number("Om|Omega_M")),
        omega_lambda=head.number("Ol|Omega_L"),
        hubble=positive(head.number("h0?")),
        unit=unit or MPC_H,
        volume=math.prod(corners[i + 3] - corners[i] for i in range(3)) if corners[5:] else None,
    )


def _ahf(path: Location, head: TextHead) -> HaloPiece | None:
    """`PREFIX.zZ.AHF_halos`, with neither box nor unit. Only the first piece names the columns."""
    names = _AHF_NAMES.search(head.comments)
    if not names and (head.comments or not _AHF_PIECE.fullmatch(path.name)):
        return None
    if not (head.comments or head.rows) and path.stat().st_size > 100:
        raise InputError(f"{path} is not the text that AHF writes; copy it again")
    epoch = re.search(r"\.z(\d+\.\d+)\.AHF_halos", path.name, re.I)
    return HaloPiece(
        path=path,
        format="AHF",
        populations=(Population("haloes", "Xc,Yc,Zc"),),
        labels=tuple(names[0].lstrip("# ").split()) if names else _AHF_FIRST_LABELS,
        counts=(int(bool(head.rows)),),
        redshift=float(epoch[1]) if epoch else None,
    )
