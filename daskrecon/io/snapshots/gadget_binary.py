"""Gadget's binary formats 1 and 2, with the headers of Gadget-2, L-Gadget and Gadget-4."""

import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import RawRows
from daskrecon.io.snapshots.piece import Piece, box_of, finite, mass_table, positive

_LABEL_BYTES, _CLASSIC_HEADER_BYTES = 8, 256
# Gadget-4's header grows with its number of particle types.
_GADGET4_TYPES = {24 * types + 48: types for types in range(1, 17)}
_FIRST_MARKERS = {_LABEL_BYTES, _CLASSIC_HEADER_BYTES, *_GADGET4_TYPES}
_FORMAT_1_BLOCKS = ("POS", "VEL", "ID", "MASS")


@dataclass(frozen=True)
class _Block:
    offset: int
    size: int


def byte_order(start: bytes) -> str | None:
    """That of a file whose first 512 bytes hold a Gadget header or its label; else None."""
    sizes = {"<": int.from_bytes(start[:4], "little"), ">": int.from_bytes(start[:4], "big")}
    order = next((order for order, size in sizes.items() if size in _FIRST_MARKERS), None)
    if order is None or len(start) < 4:
        return None
    size = sizes[order]
    if size == _LABEL_BYTES:
        return order if b"HEAD".startswith(start[4:8]) else None
    if len(start) < size + 8:
        return order
    # Other Fortran programs frame their records alike. Positions never take up 256 bytes.
    closing, following = start[size + 4 : size + 8], start[size + 8 : size + 12]
    if closing != start[:4]:
        return None
    if size == _CLASSIC_HEADER_BYTES:
        return None if following == closing else order
    header = _parse_header(start[4 : size + 4], order)
    pairs = zip(header["counts"], header["totals"], strict=True)
    return order if all(count <= total < 2**48 for count, total in pairs) else None


def read_piece(path: Location) -> Piece | None:
    """Parse the header and check every record's markers. No particle is read."""
    with path.open("rb") as file:
        order = byte_order(file.read(512))
        if order is None:
            return None
        records = _Records(file, path, order)
        labelled = records.marker(0) == _LABEL_BYTES
        if labelled:
            records.label()
        header = _parse_header(records.payload(records.take("header")), order)
        counts = header["counts"]
        listed = [0 if mass else n for n, mass in zip(counts, header["masses"], strict=True)]
        blocks = dict(_walk(records, labelled, sum(counts), sum(listed)))
    positions = records.by_type(blocks.get("POS"), counts, 3)
    if any(counts) and not positions:
        held = f"a POS block of {blocks['POS'].size:,} bytes" if "POS" in blocks else "no POS block"
        raise InputError(
            f"{path} is truncated or damaged: its header claims {sum(counts):,} particles, "
            f"but it has {held}; copy it again"
        )
    endian = ", big-endian" if order == ">" else ""
    return Piece(
        path=path,
        format=f"Gadget binary (format {2 if labelled else 1}{endian})",
        positions=positions,
        own_masses=records.by_type(blocks.get("MASS"), listed),
        **header,
    )


class _Records:
    """A walk over records that are framed by their length modulo 2³²."""

    def __init__(self, file: BinaryIO, path: Location, order: str) -> None:
        self.file, self.path, self.order = file, path, order
        self.position, self.end = 0, file.seek(0, 2)

    def marker(self, offset: int) -> int | None:
        if offset + 4 > self.end:
            return None
        return struct.unpack(self.order + "I", self.payload(_Block(offset, 4)))[0]

    def payload(self, block: _Block) -> bytes:
        self.file.seek(block.offset)
        # Nothing but headers and labels is read this way, whatever a damaged marker claims.
        return self.file.read(min(block.size, 1024))

    def label(self) -> str:
        return self.payload(self.take("label"))[:4].decode("ascii", "replace").strip()

    def take(self, name: str, likely_sizes: tuple[int, ...] = ()) -> _Block:
        """Step over the next record. Sizes that follow from the counts are tried first."""
        start, marker = self.position + 4, self.marker(self.position)
        if marker is not None:
            sizes = [size for size in likely_sizes if size % 2**32 == marker]
            for size in [*sizes, *range(marker, self.end - start, 2**32)]:
                if self.marker(start + size) == marker:
                    self.position = start + size + 4
                    return _Block(start, size)
        fault = (
            f"is truncated: it ends at byte {self.end:,}, inside its {name} record"
            if marker is None or start + min(sizes or [marker]) + 4 > self.end
            else f"is damaged: the markers of its {name} record at byte {self.position:,} differ"
        )
        raise InputError(f"{self.path} {fault}; copy it again")

    def by_type(self, block: _Block | None, counts: Sequence[int], *row: int) -> dict[int, RawRows]:
        """The rows of each type, of shape `row`; none unless the block has them all as floats."""
        values = sum(counts) * math.prod(row)
        if block is None or not values or block.size not in (4 * values, 8 * values):
            return {}
        dtype, found, offset = np.dtype(f"{self.order}f{block.size // values}"), {}, block.offset
        for kind, count in enumerate(counts):
            if count:
                found[kind] = RawRows({self.path: self.end}, dtype, (count, *row), offset)
            offset += count * math.prod(row) * dtype.itemsize
        return found


def _walk(
    records: _Records, labelled: bool, count: int, masses: int
) -> Iterator[tuple[str, _Block]]:
    """The known blocks of a file that has `count` particles, and lists so many `masses`."""
    unlabelled = iter(_FORMAT_1_BLOCKS)
    values = {"POS": 3 * count, "VEL": 3 * count, "ID": count, "MASS": masses}
    while records.position < records.end:
        name = records.label() if labelled else next(unlabelled, "last")
        size = values.get(name)
        block = records.take(name, (4 * size, 8 * size) if size else ())
        if not block.size and name not in values:
            return  # Padding with zeros would read as empty records to the end.
        if name in values:
            yield name, block


def _parse_header(header: bytes, order: str) -> dict[str, Any]:
    def at(offset: int, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(order + layout, header, offset)

    if len(header) == _CLASSIC_HEADER_BYTES:
        # The totals' high words are never read: L-Gadget keeps a hash-table size in their place.
        counts, masses, totals = at(0, "6I"), at(24, "6d"), at(96, "6I")
        time, redshift = at(72, "2d")
        files, box, omega_m, omega_lambda, hubble = at(124, "i4d")
    elif n := _GADGET4_TYPES.get(len(header)):
        counts, totals, masses = at(0, f"{n}Q"), at(8 * n, f"{n}Q"), at(16 * n, f"{n}d")
        time, redshift, box, files = at(24 * n, "3di")
        omega_m = omega_lambda = hubble = None
    else:
        raise ValueError("no Gadget header has the length of its own")
    return {
        "counts": counts,
        "totals": totals,
        "masses": mass_table(masses, len(masses)),
        "files": max(files, 0),
        "box": box_of(box),
        "time": finite(time),
        "redshift": finite(redshift),
        "omega_m": positive(omega_m),
        "omega_lambda": finite(omega_lambda) if positive(omega_m) else None,
        "hubble": positive(hubble),
    }
