"""What every format of snapshots or haloes tells of one file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.grid import Triple
from daskrecon.core.units import LengthUnit
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import Stamp


@dataclass(frozen=True, kw_only=True)
class Header:
    """One file's header, checked against what the file holds. None stands for "not stated".

    `counts`, `totals` and `masses` have an entry for each type of row. `totals` is what the whole
    set claims, of which only the low 32 bits can be trusted. A mass of 0 means that each particle
    has its own. `files` is 0 if not stated. Lengths and masses are in the file's units.
    """

    path: Location
    format: str
    counts: tuple[int, ...] = ()
    totals: tuple[int, ...] = ()
    masses: tuple[float, ...] = ()
    files: int = 0
    box: Triple | None = None
    time: float | None = None
    redshift: float | None = None
    omega_m: float | None = None
    omega_lambda: float | None = None
    hubble: float | None = None
    unit: LengthUnit | None = None
    # Whether the file only points to the real pieces.
    is_index: bool = False

    @property
    def cosmology(self) -> dict[str, float]:
        """Those of `redshift`, `omega_m`, `omega_lambda` and `hubble` that are stated."""
        names = ("redshift", "omega_m", "omega_lambda", "hubble")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def rows_of(self, kind: int) -> str:
        """What the rows of one type are called in messages."""
        return f"particles of type {kind}"


class Rows(Protocol):
    """An array in a file, of which a slice of rows is read at a time."""

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


@dataclass(frozen=True, kw_only=True)
class Piece(Header):
    """One file of a snapshot: by type, its (n, 3) positions, and the (n,) masses that it lists."""

    positions: Mapping[int, Rows]
    own_masses: Mapping[int, Rows]
    # Why the positions of a type cannot be read. It matters only if that type is asked for.
    faults: Mapping[int, str] = field(default_factory=dict)
    # Whether positions run from -1/2 to 1/2 in units of the box.
    in_box_units: bool = False
    # Reads that start at multiples of this many rows decompress nothing twice.
    row_step: int = 1
    stamp: Stamp = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stamp", Stamp(self.path))

    @property
    def dtype(self) -> np.dtype:
        """The type that holds all its positions."""
        return np.result_type(np.float32, *(rows.dtype for rows in self.positions.values()))


class Population(NamedTuple):
    """One type of row: what it is called, and the columns of its positions."""

    noun: str
    columns: str


@dataclass(frozen=True, kw_only=True)
class HaloPiece(Header):
    """One file of a halo catalogue. Its rows are read as any table's.

    `populations` goes with `counts`, and the first that has rows is the default. Text cannot tell
    its rows without being read, and counts 1 for any. `labels` are its names for the columns.
    """

    populations: tuple[Population, ...]
    labels: tuple[str, ...] = ()
    # The volume within its bounds, if it is one process's share of the box.
    volume: float | None = None

    def rows_of(self, kind: int) -> str:
        return self.populations[kind].noun


def positive(value: float | None) -> float | None:
    """A header's number, or None where it holds zero or junk in its place."""
    return float(value) if value is not None and 0 < value < math.inf else None


def finite(value: float | None) -> float | None:
    """A header's number, or None where it is not finite."""
    return float(value) if value is not None and math.isfinite(value) else None


def per_type(values: ArrayLike, types: int) -> list[float]:
    """A header's list, cut or filled with zeros to a number for each type."""
    return [*np.ravel(values).tolist(), *[0] * types][:types]


def mass_table(values: ArrayLike, types: int) -> tuple[float, ...]:
    """A header's masses as `Header.masses`."""
    return tuple(positive(mass) or 0.0 for mass in per_type(values, types))


def box_of(sides: object) -> Triple | None:
    """A header's one or three sides, or None unless all are positive numbers."""
    values = np.ravel(np.asarray(sides))
    if (
        values.dtype.kind not in "fiu"
        or values.size not in (1, 3)
        or not all(map(positive, values))
    ):
        return None
    x, y, z = map(float, np.broadcast_to(values, 3))
    return x, y, z


def redshift_at(scale_factor: float | None) -> float | None:
    """1/a − 1, or None for a number that is no scale factor."""
    return finite(1 / scale_factor - 1) if scale_factor and 0 < scale_factor < math.inf else None
