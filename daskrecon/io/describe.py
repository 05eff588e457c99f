"""What a file is and holds, from its header."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.wording import for_caller
from daskrecon.io.foreign import refuse_foreign
from daskrecon.io.haloes.catalog import find_haloes, open_piece
from daskrecon.io.inputs.power_reading import read_power
from daskrecon.io.locations.paths import Location, PathLike, locate
from daskrecon.io.locations.reading import open_bytes, reading
from daskrecon.io.snapshots.catalog import find_snapshot
from daskrecon.io.snapshots.lengths import Given, require_box, settle_unit
from daskrecon.io.snapshots.piece import HaloPiece, Header, Piece
from daskrecon.io.snapshots.sets import totals_of
from daskrecon.io.stores.mesh_files import is_bare_cube, is_mesh_file, read_description, read_meshes
from daskrecon.io.tables.formats import open_table, table_files
from daskrecon.io.tables.positions import choose_positions
from daskrecon.io.tables.table import Table
from daskrecon.io.tables.text import read_small_table
from daskrecon.spectra.power import sigma8_of

Facts = dict[str, Any]


def describe(path: PathLike) -> Facts:
    """Facts about a mesh file, a snapshot, haloes, a catalogue, a mask or a P(k) table.

    A file that needs more flags to be used is still described, with a note of what it needs.
    Raises InputError for one that is missing, damaged or of no known format.
    """
    path = locate(path)
    if is_bare_cube(path):
        return _cube(path)
    if is_mesh_file(path):
        return _mesh_file(path)
    if pieces := find_snapshot([path]):
        return _snapshot(pieces)
    if haloes := find_haloes([path]):
        return _haloes(haloes)
    refuse_foreign(path)
    if facts := _healpix_map(path):
        return facts
    tables = [open_table(file) for file in table_files(path)]
    return _spectrum(path) if _is_spectrum(tables[0]) else _catalogue(tables)


def _cube(path: Location) -> Facts:
    needed = "--as=counts|density|delta"
    try:
        grid, arrays, _ = read_description(path)
        box = {"box_size": list(grid.box)}
    except InputError:
        (grid, arrays, _), box = read_description(path, 1.0), {}
        needed += " and --box, in Mpc/h"
    types = {name: str(array.dtype) for name, array in arrays.items()}
    facts = {"kind": "bare cube", "shape": list(grid.shape), **box, "arrays": types}
    return facts | {"note": for_caller(f"give {needed}")}


def _mesh_file(path: Location) -> Facts:
    meshes = read_meshes(path)
    facts = {
        "kind": "mesh file",
        "shape": list(meshes.grid.shape),
        "box_size": list(meshes.grid.box),
        "origin": list(meshes.grid.origin),
        "cell_size": list(meshes.grid.cell_size),
        "arrays": {name: str(array.dtype) for name, array in meshes.arrays.items()},
    }
    return facts | {name: value for name, value in meshes.attrs.items() if name not in facts}


def _snapshot(pieces: list[Piece]) -> Facts:
    first = pieces[0]
    unread = {kind: fault for piece in pieces for kind, fault in piece.faults.items()}
    counts = {k: count for k, count in enumerate(totals_of(pieces)) if count and k not in unread}
    if unread and not counts:
        raise InputError(next(iter(unread.values())))
    facts: Facts = {
        "kind": "snapshot",
        "format": first.format,
        "files": len(pieces),
        "particles": {f"type {kind}": count for kind, count in counts.items()},
        "precision": str(first.dtype.name),
    }
    if unread:
        facts["unreadable"] = {f"type {kind}": fault for kind, fault in unread.items()}
    return facts | _lengths(pieces)


def _haloes(pieces: list[HaloPiece]) -> Facts:
    first = next((piece for piece in pieces if any(piece.counts)), pieces[0])
    facts: Facts = {"kind": "halo catalogue", "format": first.format, "files": len(pieces)}
    # Only reading it all would count the rows of text.
    if not first.labels:
        facts |= {first.rows_of(kind): count for kind, count in enumerate(totals_of(pieces))}
    facts |= _lengths([first])
    if any(first.counts):
        facts["columns"] = _columns(open_piece(first.path, pieces[0].labels))
    return facts


def _lengths(pieces: Sequence[Header]) -> Facts:
    first, facts = pieces[0], Facts()
    try:
        require_box(first, Given())
        unit, reason = settle_unit(pieces, Given())
        facts["length_unit"] = f"{unit} ({reason})"
        factor = unit.in_mpc_h(first.hubble, str(first.path))
        facts["box_size"] = [side * factor for side in first.box or ()]
    except InputError as error:
        facts["note"] = str(error).removeprefix(f"{first.path}: ")
    return facts | first.cosmology


def _healpix_map(path: Location) -> Facts | None:
    if not path.is_file():
        return None
    with open_bytes(path) as stream:
        if stream.read(9) != b"SIMPLE  =":
            return None
    from daskrecon.io.tables.fits import open_fits

    with reading(path, "FITS"), warnings.catch_warnings(action="ignore"), open_fits(path) as file:
        headers = [part.header for part in file]
    if headers[0].get("PIXTYPE") == "HEALSPARSE":
        return {"kind": "healsparse map", "nside": headers[-1].get("NSIDE")}
    header = next((header for header in headers if "ORDERING" in header), None)
    if header is None:
        return None
    keys = ("NSIDE", "ORDERING", "COORDSYS")
    return {"kind": "HEALPix map"} | {key.lower(): header[key] for key in keys if key in header}


def _is_spectrum(table: Table) -> bool:
    """Whether a table is text that starts with a column of k, by its name or as it rises."""
    numeric = [column for column in table.columns if column.dtype is not None]
    if table.format != "text" or len(numeric) < 2:
        return False
    if numeric[0].name.lower().removeprefix("1:") in ("k", "k/h", "kh"):
        return True
    return len(numeric) == 2 and bool((np.diff(table.sample(numeric[:1])[0]) > 0).all())


def _spectrum(path: Location) -> Facts:
    facts: Facts = {"kind": "P(k) table", "rows": len(read_small_table(path, finite=False).lines)}
    try:
        power = read_power(path)
    except InputError as error:
        return facts | {"note": str(error)}
    facts["k_range"] = power.k[[0, -1]].tolist()
    return facts if (sigma8 := sigma8_of(power)) is None else facts | {"sigma8": sigma8}


def _catalogue(tables: list[Table]) -> Facts:
    first = tables[0]
    facts: Facts = {"kind": "catalogue", "format": first.format}
    rows = sum(part.rows for table in tables for part in table.parts(table.columns[:1]))
    # Only reading it all would count the rows of text.
    if math.isfinite(rows):
        facts["rows"] = int(rows)
    facts["columns"] = _columns(first)
    try:
        positions = choose_positions(first)
    except InputError as error:
        return facts | {"note": str(error)}
    return facts | {"coordinates": positions.coordinates, "read_as": positions.description}


def _columns(table: Table) -> dict[str, str]:
    described = {}
    for number, column in enumerate(table.columns):
        unit = f" [{column.unit}]" if column.unit else ""
        kind = "not numbers" if column.dtype is None else column.dtype.name
        described[str(number)] = f"{column.label}{unit} ({kind})".lstrip()
    return described
