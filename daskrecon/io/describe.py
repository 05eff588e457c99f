"""What a file is and holds, from its header."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.mesh_files import is_mesh_file, read_meshes
from daskrecon.io.snapshots.lengths import infer_unit
from daskrecon.io.snapshots.piece import Piece
from daskrecon.io.snapshots.sets import find_snapshot
from daskrecon.io.tables.formats import open_table, table_files
from daskrecon.io.tables.positions import choose_positions
from daskrecon.io.tables.table import Table

Facts = dict[str, Any]


def describe(path: Path) -> Facts:
    """Facts about a mesh file, a snapshot, a catalogue, a mask or a P(k) table, by name.

    A file that needs more flags to be used is still described, with a note of what it needs.
    Raises InputError for one that is missing, damaged or of no known format.
    """
    if is_mesh_file(path):
        return _mesh_file(path)
    if pieces := find_snapshot([path]):
        return _snapshot(pieces)
    tables = [open_table(file) for file in table_files(path)]
    if tables[0].format == "FITS" and (facts := _healpix_map(path)):
        return facts
    return _spectrum(path) if _is_spectrum(tables[0]) else _catalogue(tables)


def _mesh_file(path: Path) -> Facts:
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
    counts = map(sum, zip(*(piece.counts for piece in pieces), strict=True))
    facts: Facts = {
        "kind": "snapshot",
        "format": first.format,
        "files": len(pieces),
        "particles": {f"type {kind}": count for kind, count in enumerate(counts) if count},
        "precision": str(first.dtype.name),
    }
    try:
        if first.box is None:
            raise InputError("the header gives no box size; give --box, in Mpc/h")
        stated = next((piece.unit for piece in pieces if any(piece.counts)), None)
        unit, reason = (stated, "from the header") if stated else infer_unit(pieces, None)
        facts["length_unit"] = f"{unit} ({reason})"
        factor = unit.in_mpc_h(first.hubble, str(first.path))
        facts["box_size"] = [side * factor for side in first.box]
    except InputError as error:
        facts["note"] = str(error)
    cosmology = {n: getattr(first, n) for n in ("redshift", "omega_m", "omega_lambda", "hubble")}
    return facts | {name: value for name, value in cosmology.items() if value is not None}


def _healpix_map(path: Path) -> Facts | None:
    from astropy.io import fits

    with fits.open(path) as file:
        header = next((part.header for part in file if "ORDERING" in part.header), None)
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


def _spectrum(path: Path) -> Facts:
    from daskrecon.io.power_reading import read_power
    from daskrecon.io.tables.small import read_small_table
    from daskrecon.spectra.amplitude import sigma8_of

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
    facts["columns"] = {
        str(number): " ".join(
            filter(None, (column.label, column.unit and f"[{column.unit}]", _type(column.dtype)))
        )
        for number, column in enumerate(first.columns)
    }
    try:
        positions = choose_positions(first, None, None, None)
    except InputError as error:
        return facts | {"note": str(error)}
    return facts | {"coordinates": positions.coordinates, "read_as": positions.description}


def _type(dtype: np.dtype | None) -> str:
    return "(not numbers)" if dtype is None else f"({dtype.name})"
