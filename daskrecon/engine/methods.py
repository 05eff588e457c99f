"""The ways in which a run can go, with what each was measured to take. See docs/scaling.md."""

from enum import Enum
from typing import Literal, NamedTuple

Tiles = Literal["auto", "on", "off"]


class Exchange(Enum):
    """How the pieces of a transform travel."""

    TASKS = "a task for each piece"
    P2P_IN_MEMORY = "P2P, in memory"
    P2P_ON_DISK = "P2P, through the disk"


class Needs(NamedTuple):
    """Meshes alive at the peak and in a checkpoint; global convolutions in a typical run."""

    on_threads: float
    on_workers: float
    checkpoint: float
    convolutions: int


class Method(Enum):
    """For counts with a completeness. A checkpoint has two states while one replaces another."""

    NEWTON = Needs(14.0, 14.5, 8, 135)
    SWEEPS = Needs(9.0, 9.0, 4, 6)
    # Newton's method under a b(k) or a beam.
    COUPLED = Needs(20.0, 20.0, 6, 650)
    SAMPLE = Needs(20.0, 20.0, 20, 10_000)
