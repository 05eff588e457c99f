"""Halo catalogues in text: Rockstar's, the hlists of consistent-trees, and AHF's."""

import glob
import math
import re

from daskrecon.core.errors import InputError, warn
from daskrecon.core.units import MPC_H
from daskrecon.io.locations.paths import Location
from daskrecon.io.snapshots.piece import HaloPiece, Population, positive, redshift_at
from daskrecon.io.tables.text_heads import NUMBER, TextHead

_ROCKSTAR_NAMES = re.compile(
    r"^# *(?:id\s+(?:descid|num_p)\s|(?P<hlist>scale\(0\)\s+id\(1\))).*", re.I | re.M
)
_AHF_NAMES = re.compile(r"^#.*\sXc\(\d+\)\s+Yc\(\d+\)\s+Zc\(\d+\).*", re.M)
_AHF_FIRST_LABELS = ("ID", "hostHalo", "numSubStruct", "Mvir", "npart", "Xc", "Yc", "Zc")
# Under MPI each process writes a file of its own.
_ROCKSTAR_PIECE = re.compile(r"(?P<base>.+)\.(?P<number>\d+)(?P<end>\.ascii(\.\w+)?)")
_AHF_PIECE = re.compile(r"(?P<base>.+)\.(?P<number>\d{4})(?P<end>\.z\d+\.\d+\.AHF_halos(\.\w+)?)")


def read_piece(path: Location) -> HaloPiece | None:
    """Read the comments. Raises InputError for a merger tree."""
    head = TextHead.read(path)
    return _rockstar(path, head) or _ahf(path, head)


def whole_set(piece: HaloPiece) -> list[HaloPiece]:
    """A process's file and those of all the others. Raises InputError if one is missing."""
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
    for number in range(max(numbers) + 1):
        path = piece.path.with_name(f"{base}.{number:0{digits}}{end}")
        if not path.is_file():
            raise InputError(f"{path} is missing, though later pieces are there; copy the rest")
        if (other := read_piece(path)) is None:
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
