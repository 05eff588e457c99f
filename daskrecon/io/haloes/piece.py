"""What every halo finder's format tells of one file."""

from dataclasses import dataclass
from typing import NamedTuple

from daskrecon.io.snapshots.piece import Header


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

    def rows_of(self, kind: int) -> str:
        return self.populations[kind].noun
