"""What every snapshot format tells of one file."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daskrecon.core.grid import Triple
from daskrecon.core.units import LengthUnit


@dataclass(frozen=True, kw_only=True)
class Piece(ABC):
    """One file's header, checked against what the file holds. None stands for "not stated".

    `counts`, `totals` and `masses` have an entry for each particle type. `totals` is what the whole
    snapshot claims, of which only the low 32 bits can be trusted. A mass of 0 means that each
    particle has its own. `files` is 0 if not stated. Lengths and masses are in the file's units.
    """

    path: Path
    format: str
    counts: tuple[int, ...]
    totals: tuple[int, ...]
    masses: tuple[float, ...]
    files: int
    box: Triple | None
    dtype: np.dtype
    time: float | None = None
    redshift: float | None = None
    omega_m: float | None = None
    omega_lambda: float | None = None
    hubble: float | None = None
    unit: LengthUnit | None = None
    # Whether the file only points to the real pieces.
    is_index: bool = False
    # Reads that start at multiples of this many rows decompress nothing twice.
    row_step: int = 1

    @abstractmethod
    def read_positions(self, kind: int, rows: slice) -> np.ndarray:
        """(m, 3) positions of particles of one type."""

    @abstractmethod
    def has_masses(self, kind: int) -> bool:
        """Whether the file holds a mass for each particle of this type."""

    @abstractmethod
    def read_masses(self, kind: int, rows: slice) -> np.ndarray:
        """(m,) masses of particles of one type."""


def positive(value: float | None) -> float | None:
    """A header's number, or None where it holds zero or junk in its place."""
    return float(value) if value is not None and 0 < value < math.inf else None


def finite(value: float | None) -> float | None:
    """A header's number, or None where it is not finite."""
    return float(value) if value is not None and math.isfinite(value) else None
