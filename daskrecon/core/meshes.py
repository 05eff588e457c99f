"""Named meshes on one grid, with attributes: what flows from file to picture."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import dask.array as da
import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, positive, warn
from daskrecon.core.grid import Grid

if TYPE_CHECKING:
    import xarray

# One value for each cell of a grid.
Mesh: TypeAlias = np.ndarray | da.Array
DIMENSIONS = ("x", "y", "z")


@dataclass(frozen=True)
class Meshes:
    """The content of a mesh file: its grid, its lazy arrays by name, and its other attributes.

    From `grid_survey`, `rows` holds the galaxies that passed its cuts, lazily, at the x, y and z
    that their redshifts give. A mesh file does not store them.
    """

    grid: Grid
    arrays: Mapping[str, da.Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    source: str = "the meshes"
    rows: Catalog | None = field(default=None, repr=False, compare=False)

    def __getitem__(self, name: str) -> da.Array:
        """The array `name`. Raises InputError if there is none."""
        if name not in self.arrays:
            raise InputError(f"{self.source} has no '{name}'; it holds {', '.join(self.arrays)}")
        return self.arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def to_xarray(self) -> "xarray.Dataset":
        """A lazy Dataset, whose coordinates x, y and z are the cell centres in Mpc/h.

        Raises ImportError if xarray is not installed.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: pip install 'daskrecon[xarray]'") from error
        grid = self.grid
        return xarray.Dataset(
            {name: (DIMENSIONS, array) for name, array in self.arrays.items()},
            {
                name: (name, grid.centres(i), {"units": "Mpc/h"})
                for i, name in enumerate(DIMENSIONS)
            },
            {**self.attrs, "box_size": list(grid.box), "origin": list(grid.origin)},
        )


def stored_nbar(meshes: Meshes) -> float | None:
    """The attribute `nbar`, if there is one. Raises InputError unless it is a positive number."""
    if (stored := meshes.attrs.get("nbar")) is None:
        return None
    # Fortran, IDL and MATLAB store a scalar as an array of one.
    stored = stored[0] if isinstance(stored, list) and len(stored) == 1 else stored
    try:
        return positive(stored, "the attribute nbar")
    except InputError as error:
        raise InputError(f"{meshes.source}: {error}; mend it or remove it") from None


def warn_if_partial(meshes: Meshes) -> None:
    """Warn if the solve, the chains or the move to real space behind a field stopped short."""
    attrs, source = meshes.attrs, meshes.source
    if not (attrs.get("converged", True) and attrs.get("real_space_converged", True)):
        warn(f"{source} did not converge, so these values are those of a partial result")
    if not attrs.get("mixed", True):
        warn(f"the chains of {source} have not mixed, so do not trust these values yet")
