"""AHF's `PREFIX.zZ.AHF_halos`. The name has the redshift; neither box nor unit is stated.

Under MPI each process writes `PREFIX.NNNN.zZ.AHF_halos`, and only the first names the columns.
"""

import glob
import re

from daskrecon.core.errors import InputError
from daskrecon.io.haloes.piece import HaloPiece, Population
from daskrecon.io.locations.paths import Location
from daskrecon.io.tables.text_heads import TextHead

_NAMES = re.compile(r"^#.*\sXc\(\d+\)\s+Yc\(\d+\)\s+Zc\(\d+\).*", re.M)
_EPOCH = re.compile(r"\.z(\d+\.\d+)\.AHF_halos", re.I)
_PIECE = re.compile(r"(?P<base>.+)\.(?P<number>\d{4})(?P<suffix>\.z\d+\.\d+\.AHF_halos(\.\w+)?)")
_FIRST_LABELS = ("ID", "hostHalo", "numSubStruct", "Mvir", "npart", "Xc", "Yc", "Zc")


def recognises(head: TextHead, path: Location) -> bool:
    """Whether a comment numbers the columns as AHF does, or this is named as a later piece."""
    return bool(_NAMES.search(head.comments) or (_PIECE.fullmatch(path.name) and not head.comments))


def read_piece(head: TextHead, path: Location) -> HaloPiece:
    """Read the name and the comment."""
    names, epoch = _NAMES.search(head.comments), _EPOCH.search(path.name)
    if not (head.comments or head.rows) and path.stat().st_size > 100:
        raise InputError(f"{path} is not the text that AHF writes; copy it again")
    return HaloPiece(
        path=path,
        format="AHF",
        populations=(Population("haloes", "Xc,Yc,Zc"),),
        labels=tuple(names[0].lstrip("# ").split()) if names else _FIRST_LABELS,
        counts=(int(bool(head.rows)),),
        redshift=float(epoch[1]) if epoch else None,
    )


def whole_set(piece: HaloPiece) -> list[HaloPiece]:
    """A process's file and those of all the others. Raises InputError if one is missing."""
    match = _PIECE.fullmatch(piece.path.name)
    if not match:
        return [piece]
    pattern = f"{glob.escape(match['base'])}.{'[0-9]' * 4}{match['suffix']}"
    found: list[Location] = sorted(piece.path.parent.glob(pattern), key=str)
    # Alone and with a header, it is whole, and the number is its snapshot's.
    if len(found) == 1 and piece.labels != _FIRST_LABELS:
        return [piece]
    for number, path in enumerate(found):
        if path.name != (name := f"{match['base']}.{number:04}{match['suffix']}"):
            raise InputError(
                f"{path.with_name(name)} is missing, though later pieces are there; copy the rest"
            )
    return [read_piece(TextHead.read(path), path) for path in found]
