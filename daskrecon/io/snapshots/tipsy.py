"""TIPSY snapshots, as ChaNGa, Gasoline and PKDGRAV write them, in either byte order.

The header is a time and five counts, usually padded to 32 bytes. Records of gas, dark matter and
stars follow. Each starts with a mass, a position and a velocity. PKDGRAV3 keeps a fifth byte of
each count in the padding, and may cut the file into parts `NAME.0`, `NAME.1` and so on.
"""

import struct
from itertools import product

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location, read_range
from daskrecon.io.locations.reading import RawRows
from daskrecon.io.snapshots.piece import Piece, finite, redshift_at

_HEADER_BYTES = 28
# The floats after the velocity, by Gadget's numbers for gas, dark matter and stars.
_OTHER_FLOATS = {0: 5, 1: 2, 4: 4}


def read_piece(path: Location) -> Piece | None:
    """Read the header, and tell the precision from the file's size. No particle is read."""
    header = read_range(path, 0, _HEADER_BYTES + 4)
    order = byte_order(header)
    if order is None:
        return None
    (time,), parts = struct.unpack_from(order + "d", header), _parts(path)
    size, readings = sum(parts.values()), _counts(header, order)
    # Only native files may lack the padding, and then a mass stands in its place.
    starts = [_HEADER_BYTES + 4]
    if order == "<" and any(header[_HEADER_BYTES:]):
        starts.append(_HEADER_BYTES)
    sizes = []
    for counts, start, (width, speed) in product(readings[::-1], starts, ((4, 4), (8, 4), (8, 8))):
        mass, coordinate = np.dtype(f"{order}f4"), np.dtype(f"{order}f{width}")
        positions, masses, offset = {}, {}, start
        for kind, others in _OTHER_FLOATS.items():
            count, stride = counts[kind], 4 + 3 * width + 3 * speed + 4 * others
            masses[kind] = RawRows(parts, mass, (count,), offset, stride)
            positions[kind] = RawRows(parts, coordinate, (count, 3), offset + 4, stride)
            offset += count * stride
        sizes.append(offset)
        if offset == size:
            return Piece(
                path=path,
                format="TIPSY (big-endian)" if order == ">" else "TIPSY",
                counts=counts,
                totals=counts,
                masses=(0.0,) * len(counts),
                files=1,
                time=finite(time),
                # A periodic run keeps its scale factor there, and ends at about 1.
                redshift=redshift_at(time) if time < 1.01 else None,
                in_box_units=True,
                positions=positions,
                own_masses=masses,
            )
    fault = "is truncated" if size < sizes[0] else "is truncated, or has records of another layout"
    raise InputError(
        f"{path} {fault}: a TIPSY file of {sum(readings[-1]):,} particles has {sizes[0]:,} bytes "
        f"in single precision, and it has {size:,}; copy it again"
    )


def read_first_part(path: Location) -> Piece | None:
    """The snapshot of which `path` is a later part, with no header of its own."""
    first = path.with_name(f"{path.stem}.0")
    piece = read_piece(first) if path.suffix[1:].isdigit() and first.is_file() else None
    return piece if piece and path in _parts(first) else None


def byte_order(start: bytes) -> str | None:
    """That of a file that starts with three dimensions and counts that add up; else None."""
    orders = "<>" if len(start) >= _HEADER_BYTES else ""
    return next((order for order in orders if _counts(start, order)), None)


def _counts(header: bytes, order: str) -> list[tuple[int, ...]]:
    """The readings that add up, by Gadget's types. Other programs leave junk in the padding."""
    total, dimensions, *low, padding = struct.unpack_from(order + "6I", header + bytes(4), 8)
    readings: list[tuple[int, ...]] = []
    for high in (0, padding):
        every, gas, dark, stars = (
            count + 2**32 * byte
            for count, byte in zip([total, *low], high.to_bytes(4, "little"), strict=True)
        )
        if dimensions == 3 and every == gas + dark + stars > 0:
            readings.append((gas, dark, 0, 0, stars))
    return readings


def _parts(path: Location) -> dict[Location, int]:
    """The sizes of `NAME.0`, and of those of `NAME.1`, `NAME.2`, … that continue it."""
    sizes = {path: path.stat().st_size}
    while path.suffix == ".0" and (part := path.with_name(f"{path.stem}.{len(sizes)}")).is_file():
        if byte_order(read_range(part, 0, _HEADER_BYTES + 4)):
            break
        sizes[part] = part.stat().st_size
    return sizes
