"""SOAP catalogues, as of FLAMINGO and COLIBRE: one HDF5 file with SWIFT's header and units."""

from dataclasses import replace

from daskrecon.io.haloes.piece import HaloPiece, Population
from daskrecon.io.locations.hdf5_files import is_hdf5, open_hdf5
from daskrecon.io.locations.paths import Location
from daskrecon.io.snapshots.hdf5_header import number, read_header

_CENTRES = "InputHalos/HaloCentre"


def recognises(path: Location) -> bool:
    """Whether this is HDF5 with SOAP's count of subhaloes."""
    if not is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return number(file, "NumSubhalos_ThisFile") is not None


def read_piece(path: Location) -> HaloPiece:
    """Read the header."""
    with open_hdf5(path) as file:
        centres, total = file.get(_CENTRES), int(number(file, "NumSubhalos_ThisFile") or 0)
        header = replace(
            read_header(path, file, centres),
            format="SOAP",
            counts=(total if centres is None else len(centres),),
            totals=(total,),
            files=1,
        )
    return HaloPiece(**vars(header), populations=(Population("subhaloes", _CENTRES),))
