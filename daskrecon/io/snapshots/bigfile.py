"""bigfile snapshots, as FastPM, MP-Gadget and nbodykit write them.

A snapshot is a directory with one block for each column, such as `1/Position`. A block's text file
`header` gives its type, its width, and the rows in each of the files 000000, 000001, … beside it.
The `attr-v2` of the block `Header` has one attribute a line, with its bytes in hexadecimal.
"""

import math
import re
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.units import MPC_H, unit_from_cm
from daskrecon.io.locations.paths import Location, StorageError
from daskrecon.io.locations.reading import RawRows
from daskrecon.io.snapshots.piece import (
    HaloPiece,
    Piece,
    Population,
    box_of,
    finite,
    mass_table,
    positive,
    redshift_at,
)

_TYPES, _DARK_MATTER = range(6), 1
_GROUPS = Population("haloes", "MassCenterPosition")
_BLOCK = re.compile(r"DTYPE:\s*([<>=]?[fiu][1248])\s+NMEMB:\s*(\d+)\s+NFILE:\s*(\d+)\s")
_FILE = re.compile(r"^([0-9A-F]{6}):\s*(\d+)\s*:", re.MULTILINE)
_NUMBERS = re.compile(r"^(\S+) ([<>=]?[fiu][48]) \d+ ([0-9A-F]+) ", re.MULTILINE)


def recognises(path: Location) -> bool:
    """Whether this is a directory with a block of positions."""
    return path.is_dir() and bool(_folders(path))


def read_piece(path: Location) -> Piece:
    """Read the headers, and check them against the sizes of the files. No particle is read."""
    folders, positions, masses, faults = _folders(path), {}, {}, {}
    for kind, folder in folders.items():
        try:
            positions[kind] = _open_floats(folder / "Position", 3)
            if (folder / "Mass" / "header").is_file():
                masses[kind] = _open_floats(folder / "Mass")
                if masses[kind].shape[0] != positions[kind].shape[0]:
                    raise InputError(f"{folder} is incomplete: Mass and Position differ in length")
        except StorageError:
            raise
        except InputError as error:
            faults[kind] = error.args[0]
    if not positions:
        raise InputError(next(iter(faults.values())))
    counts = tuple(positions[kind].shape[0] if kind in positions else 0 for kind in _TYPES)
    # A set of columns such as FastPM's haloes, `LL-0.200`, has its header one level up.
    own = _attributes(path)
    attrs = own or _attributes(path.parent)
    table = attrs.get("MassTable", ()) if own or path.name.isdigit() else ()
    return Piece(
        path=path,
        format="bigfile",
        counts=counts,
        totals=counts,
        masses=mass_table(table, len(_TYPES)),
        files=1,
        **_stated_facts(attrs),
        faults=faults,
        positions=positions,
        own_masses=masses,
    )


def groups_folder(path: Location) -> Location | None:
    """The folder of haloes, if `path` is MP-Gadget's `PIG_NNN` or that folder in it."""
    folders = (path, path / "FOFGroups") if path.is_dir() else ()
    return next((one for one in folders if (one / _GROUPS.columns / "header").is_file()), None)


def read_groups(folder: Location) -> HaloPiece:
    """The header of MP-Gadget's friends-of-friends haloes, which stands one level up."""
    counts = _open_floats(folder / _GROUPS.columns, 3).shape[:1]
    facts = _stated_facts(_attributes(folder.parent))
    return HaloPiece(
        path=folder, format="MP-Gadget", populations=(_GROUPS,), counts=counts, **facts
    )


def open_blocks(folder: Location) -> dict[str, RawRows]:
    """Every block in a folder, by name."""
    found: list[Location] = sorted(folder.iterdir(), key=str)
    return {one.name: _open_block(one) for one in found if (one / "header").is_file()}


def _folders(path: Location) -> dict[int, Location]:
    """Where each type keeps its blocks."""
    if (path / "Position" / "header").is_file():
        return {int(path.name) if path.name in map(str, _TYPES) else _DARK_MATTER: path}
    folders = {kind: path / str(kind) for kind in _TYPES}
    return {
        k: folder for k, folder in folders.items() if (folder / "Position" / "header").is_file()
    }


def _open_block(folder: Location) -> RawRows:
    text = (folder / "header").read_text("latin-1")
    start, files = _BLOCK.match(text), _FILE.findall(text)
    numbers = [int(name, 16) for name, _ in files]
    if not start or len(files) != int(start[3]) or numbers != list(range(len(files))):
        raise InputError(f"{folder / 'header'} is truncated or damaged; copy it again")
    dtype, width, sizes = np.dtype(start[1]), int(start[2]), {}
    for name, rows in files:
        file, needed = folder / name, int(rows) * width * dtype.itemsize
        if not file.is_file():
            raise InputError(f"{file} is missing; copy the whole directory")
        if (size := file.stat().st_size) != needed:
            raise InputError(
                f"{file} is truncated or damaged: its {int(rows):,} rows need {needed:,} bytes, "
                f"and it has {size:,}; copy it again"
            )
        sizes[file] = size
    length = sum(int(rows) for _, rows in files)
    return RawRows(sizes, dtype, (length,) if width == 1 else (length, width))


def _open_floats(folder: Location, *row_shape: int) -> RawRows:
    block = _open_block(folder)
    if block.dtype.kind != "f" or block.shape[1:] != row_shape:
        raise InputError(
            f"{folder / 'header'} does not describe rows of {math.prod(row_shape)} floats"
        )
    return block


def _stated_facts(attrs: dict[str, np.ndarray]) -> dict[str, Any]:
    def number(*names: str) -> float | None:
        return next((finite(attrs[name][0]) for name in names if name in attrs), None)

    centimetres = positive(number("UnitLength_in_cm"))
    omega_m = positive(number("OmegaM", "Omega0"))
    of_fastpm = MPC_H if "ScalingFactor" in attrs else None
    return {
        "box": box_of(attrs.get("BoxSize")),
        "redshift": redshift_at(number("ScalingFactor", "Time")),
        "omega_m": omega_m,
        "omega_lambda": number("OmegaLambda") if omega_m else None,
        "hubble": positive(number("HubbleParam")),
        "unit": unit_from_cm(centimetres, per_h=True) if centimetres else of_fastpm,
    }


def _attributes(path: Location) -> dict[str, np.ndarray]:
    files = (path / name / "attr-v2" for name in ("Header", "header"))
    text = next((file.read_text("latin-1") for file in files if file.is_file()), "")
    return {
        name: np.frombuffer(bytes.fromhex(digits), dtype)
        for name, dtype, digits in _NUMBERS.findall(text)
    }
