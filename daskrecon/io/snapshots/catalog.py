"""The pieces of a snapshot as a lazy catalogue."""

import logging
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral

import dask.array as da
import numpy as np
from dask.task_spec import Task

from daskrecon.core.catalog import PARTITION_ROWS, Catalog
from daskrecon.core.errors import InputError, warn
from daskrecon.core.units import LengthUnit
from daskrecon.gridding.checks import check_finite, check_weights
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import reading
from daskrecon.io.snapshots import bigfile, gadget_binary, gadget_hdf5, tipsy
from daskrecon.io.snapshots.lengths import Given, in_mpc_h, require_box, settle_unit
from daskrecon.io.snapshots.piece import Piece
from daskrecon.io.snapshots.sets import find_pieces, source_of, totals_of

_DARK_MATTER = 1
# Masses are compared in this many runs of rows of each type, each of this length.
_MASS_RUNS, _MASS_RUN_ROWS = 8, 4096
_log = logging.getLogger(__name__)

Part = tuple[Piece, int, slice]


def find_snapshot(paths: Sequence[Location], *, members: bool = False) -> list[Piece] | None:
    """The pieces of the snapshot that `paths` point to, as `find_pieces` gives them.

    With `members`, the particles that MP-Gadget stores beside its haloes count as a snapshot.
    """
    if not members and bigfile.groups_folder(paths[0]):
        return None
    if not bigfile.recognises(paths[0]):
        return find_pieces(paths, _read_piece, "snapshot")
    if len(paths) > 1:
        raise InputError(f"{paths[0]} is a whole snapshot, so leave out {paths[1]}")
    with reading(paths[0]):
        return [bigfile.read_piece(paths[0])]


def snapshot_catalog(
    pieces: list[Piece], given: Given, *, types: Sequence[int] | int | None, by_mass: bool
) -> Catalog:
    """Rows by type, then by piece, in Mpc/h.

    Without weights, `header["mass_ratio"]` is the greatest of a sample of masses over the least.
    """
    first, kinds = pieces[0], _choose_types(pieces, types)
    require_box(first, given)
    parts = [part for kind in kinds for piece in pieces for part in _parts(piece, kind)]
    dtype = np.result_type(*(piece.dtype for piece in pieces))
    header: dict[str, object] = {"format": first.format, "files": len(pieces), "types": kinds}
    if by_mass:
        _check_masses(parts)
    elif (ratio := _mass_ratio(parts)) > 1:
        header["mass_ratio"] = ratio
    catalog = Catalog(
        positions=_column(partial(_positions, dtype=dtype), parts, (3,), dtype),
        weights=_column(_masses, parts, (), np.dtype(float)) if by_mass else None,
        origin=(0.0, 0.0, 0.0),
        source=source_of(pieces),
        header=header,
    )
    _log.info(
        f"{catalog.source}: {first.format}, {len(catalog.positions):,} particles of type "
        f"{', '.join(map(str, kinds))}{', weighted by mass' if by_mass else ''}"
    )
    if first.in_box_units and given.box:
        x, y, z = given.box
        catalog = replace(catalog, origin=(-x / 2, -y / 2, -z / 2))
        if given.unit is None:
            return in_mpc_h(catalog, first, given, LengthUnit(max(given.box)), "the box")
    return in_mpc_h(catalog, first, given, *settle_unit(pieces, given, lambda: _reach(parts)))


def _read_piece(path: Location) -> Piece | None:
    readers = (
        tipsy.read_piece,
        gadget_binary.read_piece,
        gadget_hdf5.read_piece,
        tipsy.read_first_part,
    )
    return next(filter(None, (read(path) for read in readers)), None)


def _choose_types(pieces: list[Piece], types: Sequence[int] | int | None) -> list[int]:
    held = dict(enumerate(totals_of(pieces)))
    wanted = np.ravel(_DARK_MATTER if types is None else types).tolist()
    if not wanted or not all(isinstance(kind, Integral) for kind in wanted):
        raise InputError(f"particle types are whole numbers, as in [0, 1]; got {types!r}")
    for kind in wanted:
        if fault := next((piece.faults[kind] for piece in pieces if kind in piece.faults), None):
            raise InputError(fault)
        if not held.get(kind):
            others = ", ".join(f"{count:,} of type {k}" for k, count in held.items() if count)
            advice = f"it holds {others}; choose with --types" if others else "it is empty"
            raise InputError(f"{pieces[0].path} has no particles of type {kind}: {advice}")
    return sorted(set(wanted))


def _parts(piece: Piece, kind: int) -> list[Part]:
    step = piece.row_step if piece.row_step <= 8 * PARTITION_ROWS else 1
    rows, count = max(PARTITION_ROWS // step, 1) * step, piece.counts[kind]
    return [
        (piece, kind, slice(start, min(start + rows, count))) for start in range(0, count, rows)
    ]


def _samples(parts: list[Part], runs: int, length: int) -> list[Part]:
    """Short runs of rows of each type, spread evenly from its first row to its last."""
    samples = []
    for kind in {kind for _, kind, _ in parts}:
        own = [part for part in parts if part[1] == kind]
        ends = np.cumsum([rows.stop - rows.start for _, _, rows in own])
        for row in set(np.linspace(0, ends[-1] - 1, runs).astype(int) // length * length):
            index = int(np.searchsorted(ends, row, "right"))
            piece, _, rows = own[index]
            start = rows.stop - int(ends[index] - row)
            samples.append((piece, kind, slice(start, min(start + length, rows.stop))))
    return samples


def _reach(parts: list[Part]) -> float:
    samples = _samples(parts, 8, 2**14)
    return max(float(_positions(*part, part[0].dtype).max()) for part in samples)


def _mass_ratio(parts: list[Part]) -> float:
    samples = _samples(parts, _MASS_RUNS, _MASS_RUN_ROWS)
    masses = np.concatenate([_stored_masses(*part) for part in samples])
    masses = masses[(masses > 0) & (masses < np.inf)]
    return float(masses.max()) / float(masses.min()) if masses.size else 1.0


def _check_masses(parts: list[Part]) -> None:
    for piece, kind, _ in parts:
        if not piece.masses[kind] and kind not in piece.own_masses:
            raise InputError(
                f"{piece.path} has no masses for type {kind}, in its mass table or for each "
                "particle; leave out --weights"
            )
    for piece, kind, rows in _samples(parts, 1, _MASS_RUN_ROWS):
        listed = piece.masses[kind]
        if listed and not np.allclose(_stored_masses(piece, kind, rows), listed, 1e-4, 0):
            warn(
                f"{piece.path}: the mass table gives {listed:g} for type {kind}, but its particles "
                "have other masses of their own; taking those"
            )


def _column(
    read: Callable[..., np.ndarray], parts: list[Part], width: tuple[int, ...], dtype: np.dtype
) -> da.Array:
    name = f"read-snapshot-{uuid.uuid4().hex}"
    keys = [(name, i, *(0 for _ in width)) for i in range(len(parts))]
    tasks = {key: Task(key, read, *part) for key, part in zip(keys, parts, strict=True)}
    rows = tuple(span.stop - span.start for _, _, span in parts)
    return da.Array(tasks, name, (rows, *((n,) for n in width)), dtype=dtype)


def _positions(piece: Piece, kind: int, rows: slice, dtype: np.dtype) -> np.ndarray:
    with piece.stamp.unchanged(), reading(piece.path):
        positions = piece.positions[kind][rows]
    check_finite(positions, f"{piece.path}, type {kind}", rows.start)
    return positions.astype(dtype, copy=False)


def _masses(piece: Piece, kind: int, rows: slice) -> np.ndarray:
    masses = _stored_masses(piece, kind, rows)
    check_weights(masses, f"{piece.path}, type {kind}", rows.start)
    return masses


def _stored_masses(piece: Piece, kind: int, rows: slice) -> np.ndarray:
    if kind not in piece.own_masses:
        return np.full(rows.stop - rows.start, piece.masses[kind])
    with piece.stamp.unchanged(), reading(piece.path), np.errstate(invalid="ignore"):
        return piece.own_masses[kind][rows].astype(np.float64)
