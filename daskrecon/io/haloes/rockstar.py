"""Rockstar's `out_N.list` and `halos_N.K.ascii`, and the hlists of consistent-trees.

The first comment names the columns, and later ones give the box, the epoch and the cosmology.
Positions are comoving Mpc/h.
"""

import glob
import math
import re
from dataclasses import dataclass

from daskrecon.core.errors import InputError, warn
from daskrecon.core.units import MPC_H
from daskrecon.io.haloes.piece import HaloPiece, Population
from daskrecon.io.locations.paths import Location
from daskrecon.io.snapshots.piece import box_of, positive, redshift_at
from daskrecon.io.tables.text_heads import NUMBER, TextHead

_NAMES = re.compile(
    r"^# *(?:id\s+(?:descid|num_p)\s|(?P<hlist>scale\(0\)\s+id\(1\))).*", re.I | re.M
)
_PIECE = re.compile(r"(?P<base>.+)\.(?P<number>\d+)(?P<suffix>\.ascii(\.\w+)?)")


@dataclass(frozen=True, kw_only=True)
class _RockstarPiece(HaloPiece):
    # The volume within its bounds, if it is one process's share of the box.
    volume: float | None


def recognises(head: TextHead, path: Location) -> bool:
    """Whether a comment names the columns as Rockstar or consistent-trees does."""
    return _NAMES.search(head.comments) is not None


def read_piece(head: TextHead, path: Location) -> _RockstarPiece:
    """Read the comments. Raises InputError for a merger tree."""
    names = _NAMES.search(head.comments)
    if names is None:
        raise InputError(f"{path} is empty or damaged: it has no Rockstar header; copy it again")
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
    side, unit = head.box()
    return _RockstarPiece(
        path=path,
        format="consistent-trees" if names["hlist"] else "Rockstar",
        populations=(Population("haloes", "x,y,z"),),
        labels=tuple(names[0].lstrip("# ").split()),
        counts=(int(bool(head.rows)),),
        box=box_of(side),
        redshift=redshift_at(scale),
        omega_m=positive(head.number("Om|Omega_M")),
        omega_lambda=head.number("Ol|Omega_L"),
        hubble=positive(head.number("h0?")),
        unit=unit or MPC_H,
        volume=math.prod(corners[i + 3] - corners[i] for i in range(3)) if corners[5:] else None,
    )


def whole_set(piece: _RockstarPiece) -> list[_RockstarPiece]:
    """A process's file and those of all the others. Raises InputError if one is missing."""
    match = _PIECE.fullmatch(piece.path.name)
    if not match:
        return [piece]
    found = piece.path.parent.glob(f"{glob.escape(match['base'])}.*{match['suffix']}")
    others = (_PIECE.fullmatch(path.name) for path in found)
    last = max(int(other["number"]) for other in others if other and other["base"] == match["base"])
    names = (f"{match['base']}.{number}{match['suffix']}" for number in range(last + 1))
    pieces = []
    for name in names:
        path = piece.path.with_name(name)
        if not path.is_file():
            raise InputError(f"{path} is missing, though later pieces are there; copy the rest")
        pieces.append(read_piece(TextHead.read(path), path))
    if piece.box and piece.volume:
        share = sum(one.volume or 0 for one in pieces) / math.prod(piece.box)
        if share < 0.9999:
            warn(
                f"the pieces up to {pieces[-1].path} cover only {share:.2%} of their box; "
                "copy the rest, or give the out_*.list of that epoch"
            )
    return pieces
