"""bigfile snapshots, as FastPM, MP-Gadget and nbodykit write them.

A snapshot is a directory with one block for each column, such as `1/Position`. A block's text file
`header` gives its type, its width, and the rows in each of the files 000000, 000001, … beside it.
The `attr-v2` of the block `Header` has one attribute a line, with its bytes in hexadecimal.
"""

import re
from dataclasses import dataclass

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.units import MPC_H, unit_from_cm
from daskrecon.io.locations.paths import Location, StorageError
from daskrecon.io.locations.reading import read_values
from daskrecon.io.snapshots.piece import Piece, box_of, finite, positive, redshift_at

_TYPES, _DARK_MATTER = range(6), 1
_BLOCK = re.compile(r"DTYPE:\s*([<>=]?f[48])\s+NMEMB:\s*(\d+)\s+NFILE:\s*(\d+)\s")
_FILE = re.compile(r"^([0-9A-F]{6}):\s*(\d+)\s*:", re.MULTILINE)
_NUMBERS = re.compile(r"^(\S+) ([<>=]?[fiu][48]) \d+ ([0-9A-F]+) ", re.MULTILINE)


@dataclass(frozen=True)
class _Block:
    folder: Location
    dtype: np.dtype
    width: int
    rows: tuple[int, ...]

    def read(self, rows: slice) -> np.ndarray:
        runs, first = [], 0
        for number, count in enumerate(self.rows):
            start, stop = max(rows.start - first, 0), min(rows.stop - first, count)
            if start < stop:
                offset = start * self.width * self.dtype.itemsize
                values = (stop - start) * self.width
                runs.append(read_values(self.folder / f"{number:06X}", self.dtype, offset, values))
            first += count
        return np.concatenate(runs, dtype=self.dtype.newbyteorder("="))


@dataclass(frozen=True, kw_only=True)
class _BigfilePiece(Piece):
    positions: dict[int, _Block]
    mass_blocks: dict[int, _Block]

    def read_positions(self, kind: int, rows: slice) -> np.ndarray:
        return self.positions[kind].read(rows).reshape(-1, 3)

    def has_masses(self, kind: int) -> bool:
        return kind in self.mass_blocks

    def read_masses(self, kind: int, rows: slice) -> np.ndarray:
        return self.mass_blocks[kind].read(rows)


def recognises(path: Location) -> bool:
    """Whether this is a directory with a block of positions."""
    return path.is_dir() and bool(_folders(path))


def read_piece(path: Location) -> Piece:
    """Read the headers, and check them against the sizes of the files. No particle is read."""
    folders, positions, masses, faults = _folders(path), {}, {}, {}
    for kind, folder in folders.items():
        try:
            positions[kind] = _open_block(folder / "Position", 3)
            if (folder / "Mass" / "header").is_file():
                masses[kind] = _open_block(folder / "Mass", 1)
                if sum(masses[kind].rows) != sum(positions[kind].rows):
                    raise InputError(f"{folder} is incomplete: Mass and Position differ in length")
        except StorageError:
            raise
        except InputError as error:
            faults[kind] = str(error)
    if not positions:
        raise InputError(next(iter(faults.values())))
    counts = tuple(sum(positions[kind].rows) if kind in positions else 0 for kind in _TYPES)
    # A set of columns such as FastPM's haloes, `LL-0.200`, has its header one level up.
    own = _attributes(path)
    attrs = own or _attributes(path.parent)
    table = attrs.get("MassTable", ()) if own or path.name.isdigit() else ()

    def number(*names: str) -> float | None:
        return next((finite(attrs[name][0]) for name in names if name in attrs), None)

    centimetres = positive(number("UnitLength_in_cm"))
    omega_m = positive(number("OmegaM", "Omega0"))
    of_fastpm = MPC_H if "ScalingFactor" in attrs else None
    return _BigfilePiece(
        path=path,
        format="bigfile",
        counts=counts,
        totals=counts,
        masses=tuple(positive(mass) or 0.0 for mass in [*table, *[0] * len(_TYPES)][: len(_TYPES)]),
        files=1,
        box=box_of(attrs.get("BoxSize")),
        dtype=np.result_type(np.float32, *(block.dtype for block in positions.values())),
        redshift=redshift_at(number("ScalingFactor", "Time")),
        omega_m=omega_m,
        omega_lambda=number("OmegaLambda") if omega_m else None,
        hubble=positive(number("HubbleParam")),
        unit=unit_from_cm(centimetres, per_h=True) if centimetres else of_fastpm,
        faults=faults,
        positions=positions,
        mass_blocks=masses,
    )


def _folders(path: Location) -> dict[int, Location]:
    """Where each type keeps its blocks."""
    if (path / "Position" / "header").is_file():
        return {int(path.name) if path.name in map(str, _TYPES) else _DARK_MATTER: path}
    folders = {kind: path / str(kind) for kind in _TYPES}
    return {
        k: folder for k, folder in folders.items() if (folder / "Position" / "header").is_file()
    }


def _open_block(folder: Location, width: int) -> _Block:
    text = (folder / "header").read_text("latin-1")
    start, files = _BLOCK.match(text), _FILE.findall(text)
    if not start or int(start[2]) != width:
        raise InputError(f"{folder / 'header'} does not describe rows of {width} floats")
    if len(files) != int(start[3]) or any(int(name, 16) != i for i, (name, _) in enumerate(files)):
        raise InputError(f"{folder / 'header'} is truncated or damaged; copy it again")
    block = _Block(folder, np.dtype(start[1]), width, tuple(int(rows) for _, rows in files))
    for (name, _), rows in zip(files, block.rows, strict=True):
        file, needed = folder / name, rows * width * block.dtype.itemsize
        if not file.is_file():
            raise InputError(f"{file} is missing; copy the whole directory")
        if (size := file.stat().st_size) != needed:
            raise InputError(
                f"{file} is truncated or damaged: its {rows:,} rows need {needed:,} bytes, and it "
                f"has {size:,}; copy it again"
            )
    return block


def _attributes(path: Location) -> dict[str, np.ndarray]:
    files = (path / name / "attr-v2" for name in ("Header", "header"))
    text = next((file.read_text("latin-1") for file in files if file.is_file()), "")
    return {
        name: np.frombuffer(bytes.fromhex(digits), dtype)
        for name, dtype, digits in _NUMBERS.findall(text)
    }
