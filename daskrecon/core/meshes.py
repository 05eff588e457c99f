"""Named meshes on one grid, with attributes: what flows from file to picture."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid


@dataclass(frozen=True)
class Meshes:
    """The content of a mesh file: its grid, its lazy arrays by name, and its other attributes."""

    grid: Grid
    arrays: Mapping[str, da.Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    source: str = "the meshes"

    def __getitem__(self, name: str) -> da.Array:
        """The array `name`. Raises InputError if there is none."""
        if name not in self.arrays:
            raise InputError(f"{self.source} has no '{name}'; it holds {', '.join(self.arrays)}")
        return self.arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays
