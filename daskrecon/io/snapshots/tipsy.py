"""TIPSY snapshots, as ChaNGa, Gasoline and PKDGRAV write them, in either byte order.

The header is a time and five counts, usually padded to 32 bytes. Records of gas, dark matter and
stars follow. Each starts with a mass, a position and a velocity.
"""

import struct
from dataclasses import dataclass
from itertools import product

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location, read_range
from daskrecon.io.locations.reading import read_values
from daskrecon.io.snapshots.piece import Piece, finite, redshift_at

_HEADER_BYTES = 28
# The floats after the velocity, by Gadget's numbers for gas, dark matter and stars.
_OTHER_FLOATS = {0: 5, 1: 2, 4: 4}


@dataclass(frozen=True, kw_only=True)
class _TipsyPiece(Piece):
    start: int
    records: dict[int, np.dtype]

    def read_positions(self, kind: int, rows: slice) -> np.ndarray:
        return self._read(kind, rows)["position"].astype(self.dtype)

    def has_masses(self, kind: int) -> bool:
        return True

    def read_masses(self, kind: int, rows: slice) -> np.ndarray:
        return self._read(kind, rows)["mass"]

    def _read(self, kind: int, rows: slice) -> np.ndarray:
        before = sum(self.counts[k] * one.itemsize for k, one in self.records.items() if k < kind)
        offset = self.start + before + rows.start * self.records[kind].itemsize
        return read_values(self.path, self.records[kind], offset, rows.stop - rows.start)


def read_piece(path: Location) -> Piece | None:
    """Read the header, and tell the precision from the file's size. No particle is read."""
    header, size = read_range(path, 0, _HEADER_BYTES + 4), path.stat().st_size
    order = byte_order(header)
    if order is None:
        return None
    time, total, _, gas, dark, stars = struct.unpack_from(order + "d5I", header)
    counts = (gas, dark, 0, 0, stars)
    # Only native files may lack the padding, and then a mass stands in its place.
    starts = [_HEADER_BYTES + 4]
    if order == "<" and any(header[_HEADER_BYTES:]):
        starts.append(_HEADER_BYTES)
    sizes = []
    for start, widths in product(starts, ((4, 4), (8, 4), (8, 8))):
        records = {kind: _record(order, *widths, more) for kind, more in _OTHER_FLOATS.items()}
        sizes.append(start + sum(counts[kind] * one.itemsize for kind, one in records.items()))
        if sizes[-1] == size:
            return _TipsyPiece(
                path=path,
                format="TIPSY (big-endian)" if order == ">" else "TIPSY",
                counts=counts,
                totals=counts,
                masses=(0.0,) * len(counts),
                files=1,
                dtype=np.dtype(f"f{widths[0]}"),
                time=finite(time),
                # A periodic run keeps its scale factor there, and ends at about 1.
                redshift=redshift_at(time) if time < 1.01 else None,
                in_box_units=True,
                start=start,
                records=records,
            )
    fault = "is truncated" if size < sizes[0] else "is truncated, or has records of another layout"
    raise InputError(
        f"{path} {fault}: a TIPSY file of {total:,} particles has {sizes[0]:,} bytes in single "
        f"precision, and it has {size:,}; copy it again"
    )


def byte_order(start: bytes) -> str | None:
    """That of a file that starts with three dimensions and counts that add up; else None."""
    for order in "<>" if len(start) >= _HEADER_BYTES else "":
        total, dimensions, *counts = struct.unpack_from(order + "5I", start, 8)
        if dimensions == 3 and total == sum(counts) > 0:
            return order
    return None


def _record(order: str, position: int, velocity: int, others: int) -> np.dtype:
    return np.dtype(
        [
            ("mass", f"{order}f4"),
            ("position", f"{order}f{position}", 3),
            ("rest", f"V{3 * velocity + 4 * others}"),
        ]
    )
