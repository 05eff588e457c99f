"""Sound files in formats that are not read: their names, and the way in."""

import re
from contextlib import suppress

from daskrecon.core.errors import InputError
from daskrecon.io.locations.hdf5_files import is_hdf5, open_hdf5
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import is_compressed, open_bytes
from daskrecon.io.snapshots import gadget_binary, tipsy

_SAVE = "save the positions with numpy.save, as an (n, 3) array"
_SIGNATURES = {
    rb"#ASDF ": f"is ASDF, as Abacus writes; load it with abacusutils or asdf, and {_SAVE}",
    rb"\xd0\xd0\xc0\xc0\xce\xda\xde\xfa": (
        "is Rockstar's binary output; give the out_*.list or halos_*.ascii of that epoch"
    ),
    rb"(?s)PK\x03\x04.{26}[^\0]*?\.npy": "is an .npz archive; unzip it, and give one .npy file",
    rb"(?s)\x80[\x04\x05]\x95|\x80[\x02\x03]c\w": f"is a pickle, not safe to load; {_SAVE}",
    rb"ARROW1|FEA1": "is Feather; save the table as Parquet",
    rb"HACC01[LB]": f"is HACC's GenericIO; load it with pygio, and {_SAVE}",
    rb"\x28\xb5\x2f\xfd": "is compressed with Zstandard; unpack it with unzstd",
    rb"(?s).{257}ustar": "is a tar archive; unpack it, and give the files in it",
}
_READ_HERE = (b"SIMPLE  =", b"\x93NUMPY", b"PAR1")
# Nothing, one or three sizes, one Fortran record, or a record of sizes and one of values.
_RAW_HEADERS = (0, 4, 8, 12, 20, 24, 28)


def refuse_foreign(path: Location) -> None:
    """Raise InputError if the file is known to be of a format that is not read."""
    advice = None
    with suppress(InputError, OSError):
        advice = _advice(path) if path.is_file() else None
    if advice:
        raise InputError(f"{path} {advice}") from None


def _advice(path: Location) -> str | None:
    if is_hdf5(path):
        with open_hdf5(path) as file:
            if any("pandas_type" in getattr(file.get(name), "attrs", ()) for name in file):
                return "is pandas' HDF5; load it with pandas.read_hdf, and save it with to_parquet"
        return None
    with open_bytes(path) as stream:
        start = stream.read(4096)
    for signature, advice in _SIGNATURES.items():
        if re.match(signature, start):
            return advice
    if is_compressed(path):
        for name, module in (("Gadget", gadget_binary), ("TIPSY", tipsy)):
            if module.byte_order(start):
                return f"is a compressed {name} snapshot; unpack it first, as with gunzip"
        if re.match(rb"SIMPLE  =.{151}NAXIS   = +3 ", start):
            return "is a compressed FITS cube; unpack it first, as with gunzip"
        return None
    is_binary = sum(map(start.count, range(8))) > len(start) // 200 + 1
    if not is_binary or start.startswith(_READ_HERE):
        return None
    return _raw_cube(path.stat().st_size) or _fortran(start)


def _raw_cube(size: int) -> str | None:
    # A cube of doubles never has the size of one of singles, as 2 is no cube.
    for skip in _RAW_HEADERS:
        for width in (4, 8):
            side = round((max(size - skip, 0) / width) ** (1 / 3))
            if side >= 8 and skip + width * side**3 == size:
                offset = {8: 4, 28: 24}.get(skip, skip)
                return (
                    f"has no header that says what it is, but the size of a raw {side}³ cube; if "
                    f"it is one, save numpy.fromfile(name, 'f{width}', {side}**3, offset={offset})"
                    f".reshape({side}, {side}, {side}) with numpy.save, and give --box and --as"
                )
    return None


def _fortran(start: bytes) -> str | None:
    for order in ("little", "big"):
        size = int.from_bytes(start[:4], order)
        if size and start[size + 4 : size + 8] == start[:4]:
            return (
                "holds Fortran records, as RAMSES and grafic write, and is no Gadget snapshot; "
                f"load it with yt, pynbody or scipy.io.FortranFile, and {_SAVE}"
            )
    return None
