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
    """Meshes alive at the peak and in a checkpoint; and a typical run's work."""

    on_threads: float
    on_workers: float
    checkpoint: float
    convolutions: int
    tile_convolutions: int = 0
    splits: bool = False
    passes: int = 0


class Method(Enum):
    """For counts with a completeness. A checkpoint has two states while one replaces another."""

    # Splitting holds ten meshes, but Newton's method must have room to take over from it.
    MODE = Needs(14.5, 14.5, 9.25, 24, splits=True)
    MODE_IN_SWEEPS = Needs(7.0, 6.0, 3.25, 5, 26, splits=True)
    MEAN = Needs(16.5, 16.5, 11.25, 28, splits=True, passes=5)
    MEAN_IN_SWEEPS = Needs(10.0, 10.0, 5.25, 9, 40, splits=True, passes=5)
    # Newton's method alone, for a likelihood that has an edge or is not convex.
    NEWTON = Needs(14.5, 14.5, 7.25, 135)
    NEWTON_IN_SWEEPS = Needs(7.0, 6.0, 3.25, 6, 110)
    # Newton's method under a b(k) or a beam.
    COUPLED = Needs(20.0, 20.0, 5.25, 650)
    SAMPLE = Needs(20.0, 20.0, 20, 10_000)

    @property
    def sweeps(self) -> bool:
        return self.value.tile_convolutions > 0

    @property
    def in_sweeps(self) -> "Method | None":
        """The same job done in sweeps, if it can be."""
        return Method.__members__.get(f"{self.name}_IN_SWEEPS")


def method_for(estimate: str = "mode", *, coupled: bool, splits: bool = True) -> Method:
    """That of a filter without sweeps. Its likelihood may link cells, or allow splitting."""
    if coupled or not splits:
        return Method.COUPLED if coupled else Method.NEWTON
    return Method.MEAN if estimate == "mean" else Method.MODE
