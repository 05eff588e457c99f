"""The pieces of a snapshot as a lazy catalogue."""

import logging
import uuid
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from daskrecon.core import units
from daskrecon.core.catalog import PARTITION_ROWS, Catalog, rescaled
from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Triple
from daskrecon.gridding.checks import check_finite, check_weights
from daskrecon.io.snapshots.lengths import settle_unit
from daskrecon.io.snapshots.piece import Piece
from daskrecon.io.snapshots.sets import explain_damage

_DARK_MATTER = 1
_log = logging.getLogger(__name__)

Part = tuple[Piece, int, slice]


def snapshot_catalog(
    pieces: list[Piece],
    *,
    types: Sequence[int] | int | None,
    by_mass: bool,
    box: Triple | None,
    unit: units.LengthUnit | None,
    hubble: float | None,
) -> Catalog:
    """Rows by type, then by piece, in Mpc/h. `box`, `unit` and `hubble` override the header."""
    first = pieces[0]
    source = str(first.path) + f" ({len(pieces)} pieces)" * (len(pieces) > 1)
    kinds = _choose_types(pieces, types)
    if box is None and first.box is None:
        raise InputError(f"{first.path}: the header gives no box size; give --box (box=) in Mpc/h")
    unit, reason = settle_unit(pieces, box) if unit is None else (unit, "as given")
    hubble = hubble or first.hubble
    factor = unit.in_mpc_h(hubble, str(first.path))
    box = _settle_box(first, factor, box)

    parts = [part for kind in kinds for piece in pieces for part in _parts(piece, kind)]
    dtype = np.result_type(*(piece.dtype for piece in pieces))
    positions = _column(_positions, parts, (3,), dtype, dtype)
    if by_mass:
        _check_masses(parts)
    facts = {name: getattr(first, name) for name in ("redshift", "omega_m", "omega_lambda")}
    facts = {
        name: value for name, value in (facts | {"hubble": hubble}).items() if value is not None
    }
    _log.info(
        f"{source}: {first.format}, {len(positions):,} particles of type "
        f"{', '.join(map(str, kinds))}{', weighted by mass' * by_mass}"
    )
    _log.info(f"lengths in {unit} ({reason}); box {' × '.join(f'{x:.8g}' for x in box)} Mpc/h")
    if facts:
        _log.info(", ".join(f"{name} {value:.6g}" for name, value in facts.items()))
    if len(kinds) > 1 and not by_mass:
        _log.info("every particle counts as one; --weights mass weights them by mass")
    header = {
        "format": first.format,
        "files": len(pieces),
        "types": kinds,
        "length_unit": str(unit),
    }
    catalog = Catalog(
        positions=positions,
        weights=_column(_masses, parts, (), np.dtype(float)) if by_mass else None,
        box=box,
        origin=(0.0, 0.0, 0.0),
        source=source,
        header=header | facts,
    )
    return rescaled(catalog, factor)


def _choose_types(pieces: list[Piece], types: Any) -> list[int]:
    held = dict(enumerate(map(sum, zip(*(piece.counts for piece in pieces), strict=True))))
    wanted = np.ravel(_DARK_MATTER if types is None else types).tolist()
    if not wanted or not all(isinstance(kind, Integral) for kind in wanted):
        raise InputError(f"particle types are whole numbers, as in [0, 1]; got {types!r}")
    for kind in wanted:
        if not held.get(kind):
            others = ", ".join(f"{count:,} of type {k}" for k, count in held.items() if count)
            advice = f"it holds {others}; choose with --types (types=)" if others else "it is empty"
            raise InputError(f"{pieces[0].path} has no particles of type {kind}: {advice}")
    return sorted(set(wanted))


def _settle_box(first: Piece, factor: float, given: Triple | None) -> Any:
    if first.box is None:
        return given
    # Rounded, so that 300 kpc/h is the 0.3 Mpc/h that a user would type.
    stated = tuple(float(f"{side * factor:.15g}") if factor != 1 else side for side in first.box)
    if given is not None and not np.allclose(given, stated, rtol=1e-4, atol=0):
        warn(
            f"{first.path}: the box given, {max(given):g} Mpc/h, replaces the header's "
            f"{max(stated):g} Mpc/h"
        )
    if given is None and max(stated) < 1e-6:
        warn(
            f"{first.path} is no cosmological box: it is {max(stated):.4g} Mpc/h wide; "
            "--length-unit Mpc/h keeps its lengths as they are stored"
        )
    return given or stated


def _parts(piece: Piece, kind: int) -> list[Part]:
    step = piece.row_step if piece.row_step <= 8 * PARTITION_ROWS else 1
    rows, count = max(PARTITION_ROWS // step, 1) * step, piece.counts[kind]
    return [
        (piece, kind, slice(start, min(start + rows, count))) for start in range(0, count, rows)
    ]


def _check_masses(parts: list[Part]) -> None:
    for piece, kind, _ in parts:
        if not piece.masses[kind] and not piece.has_masses(kind):
            raise InputError(
                f"{piece.path} has no masses for type {kind}, in its mass table or for each "
                "particle; leave out --weights"
            )


def _column(
    read: Any, parts: list[Part], width: tuple[int, ...], dtype: np.dtype, *args: Any
) -> Any:
    name = f"read{read.__name__}-{uuid.uuid4().hex}"
    keys = [(name, i, *(0 for _ in width)) for i in range(len(parts))]
    tasks = {key: Task(key, read, *part, *args) for key, part in zip(keys, parts, strict=True)}
    rows = tuple(span.stop - span.start for _, _, span in parts)
    return da.Array(tasks, name, (rows, *((n,) for n in width)), dtype=dtype)


def _positions(piece: Piece, kind: int, rows: slice, dtype: np.dtype) -> np.ndarray:
    with explain_damage(piece.path):
        positions = piece.read_positions(kind, rows)
    check_finite(positions, f"{piece.path}, type {kind}", rows.start)
    return positions.astype(dtype, copy=False)


def _masses(piece: Piece, kind: int, rows: slice) -> np.ndarray:
    if piece.masses[kind]:
        return np.full(rows.stop - rows.start, piece.masses[kind])
    with explain_damage(piece.path):
        masses = piece.read_masses(kind, rows).astype(np.float64)
    check_weights(masses, f"{piece.path}, type {kind}", rows.start)
    return masses
